"""TIFF frames, through tifffile. FFmpeg gives black or wrong values, and no error, for layouts it does not know."""

import io
import logging
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import cv2
import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, SAMPLEFORMAT

from reelwright.media import orientation
from reelwright.media.formats.still import DamagedImageError, Still, UnsupportedImageError, check_size, unsupported
from reelwright.media.info import FULL_RANGE, RGB_MATRIX, UNSPECIFIED, Colour, Video
from reelwright.pixels import PixelFormat, Planes

MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
ORIENTATION = 274
_COLOURS = {PHOTOMETRIC.MINISWHITE: 1, PHOTOMETRIC.MINISBLACK: 1, PHOTOMETRIC.PALETTE: 1, PHOTOMETRIC.RGB: 3}
_JPEG = (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)

# It logs every odd tag of every frame. What matters is raised.
logging.getLogger("tifffile").addHandler(logging.NullHandler())
logging.getLogger("tifffile").propagate = False


def read(data: bytes, read_yuv: Callable[[], Still]) -> Still:
    """tifffile leaves subsampled YCbCr to `read_yuv`."""
    try:
        with tifffile.TiffFile(io.BytesIO(data)) as file:
            page = _picture_page(file, len(data))
            if page.photometric == PHOTOMETRIC.YCBCR and page.compression not in _JPEG:
                if page.is_tiled or page.bitspersample != 8 or page.planarconfig != 1:
                    raise unsupported("YCbCr in tiles, in planes or above 8 bits")
                still = read_yuv()
            else:
                still = _decode(page)
            matrix = orientation.matrix_of(int(page.tags.valueof(ORIENTATION, 1)))
            return replace(still, video=replace(still.video, sample_aspect=_aspect(page), display_matrix=matrix))
    except (UnsupportedImageError, DamagedImageError, MemoryError):
        raise
    except NotImplementedError as error:
        raise unsupported(f"a rare TIFF layout ({error})") from error
    except Exception as error:  # The library and its codecs raise errors of many types for bytes that make no sense.
        raise DamagedImageError("it is damaged or cut short") from error


def encode(planes: Planes, video: Video) -> bytes:
    aspect, file = video.sample_aspect or Fraction(1), io.BytesIO()
    tifffile.imwrite(
        file,
        cv2.merge(planes),
        photometric="minisblack" if len(planes) == 1 else "rgb",
        extrasamples=["unassalpha"] if video.format.alpha else None,
        resolution=((72, 1), (72 * aspect).limit_denominator(10**6).as_integer_ratio()),
        extratags=[(ORIENTATION, "H", 1, orientation.code_of(video.display_matrix), True)],
        rowsperstrip=64,
        software="Reelwright",
        metadata=None,
    )
    return file.getvalue()


def _picture_page(file: tifffile.TiffFile, size: int) -> tifffile.TiffPage:
    if file.is_dng:
        raise unsupported("raw sensor data (DNG)", "develop it to 16-bit TIFF or to DPX first")
    pages = [page.aspage() for page in file.pages]
    page, *others = [page for page in pages if not page.is_reduced and not page.is_mask]
    # A scanner's preview is smaller, and its infrared page has fewer channels.
    if page.imagedepth > 1 or any(other.shape == page.shape for other in others):
        raise unsupported("several pictures", "save each as a numbered file")
    check_size(page.imagewidth, page.imagelength)
    blocks = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    # tifffile leaves black what is not there.
    if len(blocks) < np.prod(page.chunked) or any(not 0 < start < start + count <= size for start, count in blocks):
        raise DamagedImageError("it is cut short")
    return page


def _decode(page: tifffile.TiffPage) -> Still:
    colours = _check_samples(page)
    samples = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    bits, notices = page.bitspersample, []
    if page.sampleformat == SAMPLEFORMAT.IEEEFP:
        samples, bits = samples.astype(np.float32, copy=False), 32
    elif bits < 8:
        samples = samples.astype(np.uint8)
    planes = [plane for part in samples for plane in cv2.split(part)]
    picture, alpha = planes[:colours], planes[colours:]
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        picture = [(1 if bits == 32 else 2**bits - 1) - picture[0]]
    if page.photometric == PHOTOMETRIC.PALETTE:
        picture, bits = _looked_up(picture[0], np.asarray(page.colormap))
        notices.append("its palette colours are stored as RGB")
    elif bits < 8:
        picture, bits = [plane * np.uint8(255 // (2**bits - 1)) for plane in picture], 8
    if alpha and len(picture) == 1 and bits > 8:
        picture = [picture[0].copy() for _ in range(3)]
        notices.append("grey with alpha above 8 bits is stored as RGB with alpha, with the same values")
    if alpha and page.extrasamples[:1] != (EXTRASAMPLE.UNASSALPHA,):
        notices.append("its extra channel (infrared, or premultiplied alpha) is stored unchanged, as plain alpha")
    if page.iccprofile:
        notices.append("the ICC profile is not kept")
    if sum(not other.aspage().is_reduced for other in page.parent.pages) > 1:
        notices.append("only the first page of each TIFF file is kept")
    format = PixelFormat("grey" if len(picture) == 1 else "rgb", bits, alpha=bool(alpha), linear=bits == 32)
    colour = Colour(FULL_RANGE, RGB_MATRIX if format.family == "rgb" else UNSPECIFIED)
    half = format.floating and page.bitspersample == 16
    video = Video(page.imagewidth, page.imagelength, format, colour=colour, half_float=half)
    return Still((*picture, *alpha), video, "tiff", tuple(notices))


def _check_samples(page: tifffile.TiffPage) -> int:
    """How many of its channels hold colour."""
    colours = 3 if page.photometric == PHOTOMETRIC.YCBCR else _COLOURS.get(page.photometric)  # type: ignore[call-overload]
    if colours is None:
        name = getattr(page.photometric, "name", page.photometric)
        raise unsupported(f"{'CMYK' if page.photometric == PHOTOMETRIC.SEPARATED else name} colours")
    extra, bits = page.samplesperpixel - colours, page.bitspersample
    if not 0 <= extra <= (page.photometric in _COLOURS and page.photometric != PHOTOMETRIC.PALETTE):
        raise unsupported(f"{page.samplesperpixel} channels")
    if page.sampleformat == SAMPLEFORMAT.IEEEFP:
        if bits not in (16, 24, 32):
            raise unsupported(f"{bits}-bit floating-point samples", "convert it to 32-bit float or to EXR first")
    elif page.sampleformat not in (SAMPLEFORMAT.UINT, SAMPLEFORMAT.VOID):
        raise unsupported("signed or complex samples")
    elif bits not in (8, 10, 12, 14, 16) and (extra or bits not in (1, 2, 4)):
        raise unsupported(f"integer samples of {bits} bits")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise unsupported(f"TIFF compression {getattr(page.compression, 'name', page.compression)}")
    return int(colours)


def _looked_up(indices: np.ndarray, palette: np.ndarray) -> tuple[list[np.ndarray], int]:
    """A palette has 16 bits, which mostly stand for 8."""
    if not (palette % 257).any() or not (palette % 256).any():
        return [(row >> 8).astype(np.uint8)[indices] for row in palette], 8
    return [row[indices] for row in palette], 16


def _aspect(page: tifffile.TiffPage) -> Fraction | None:
    across, down = (page.tags.valueof(name, ()) for name in ("XResolution", "YResolution"))
    if not all(isinstance(value, tuple) and len(value) == 2 and all(value) for value in (across, down)):
        return None
    return (Fraction(*down) / Fraction(*across)).limit_denominator(10_000) or None
