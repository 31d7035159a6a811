"""The formats that can be written, and what each makes of a film's samples."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from typing import Literal

import av
import numpy as np
from pydantic import Field

from reelwright.errors import FilmError
from reelwright.media import limits, orientation, timecode
from reelwright.media.formats import dpx
from reelwright.media.info import FULL_RANGE, LIMITED_RANGE, RGB_MATRIX, UNSPECIFIED, Colour, FilmInfo, Video
from reelwright.media.planes import layout_name
from reelwright.media.rates import fixed_rate
from reelwright.pixels import PixelFormat
from reelwright.section import Section

MasterKind = Literal["ffv1", "prores-422-hq", "prores-4444", "dpx", "tiff", "exr"]
Kind = MasterKind | Literal["h264", "mask"]

_SUFFIXES = {"ffv1": ".mkv", "mask": ".mkv", "prores-422-hq": ".mov", "prores-4444": ".mov", "h264": ".mp4"}
# FFmpeg 5.1 cannot decode FFV1 in these. Widening them to 16 bits loses nothing.
_NEW_TO_FFV1 = frozenset({"yuva420p12le", "yuva422p12le", "yuva444p12le", "gbrap14le", "gray14le"})
BT709, BT601, BT2020_MATRIX, BT2020_PRIMARIES, SRGB_TRANSFER = 1, 6, 9, 9, 13
# What players assume of untagged video: standard definition ends here.
MAX_SD_LINES = 576
NTSC_LINES, PAL_PRIMARIES = (480, 486), 5
# Files for each frame, and to spare. More is a slide show or a broken clock, and would fill the disk.
MOST_HELD, SPARE_HELD = 10, 5000


class OutputSettings(Section):
    format: MasterKind = "ffv1"
    """The master's format. ProRes is lossy; dpx, tiff and exr give a folder of frames."""
    access_crf: int = Field(default=20, ge=1, le=51)
    """The H.264 copy's quality: lower is better and larger."""


@dataclass(frozen=True)
class Output:
    kind: Kind
    given: Video
    """The frames that a segment writer takes."""
    video: Video
    """The frames as they are stored."""
    crf: int
    notices: tuple[str, ...] = ()
    turned: bool = False
    """The pixels are stored upright, where the source has a flag for rotation or mirroring."""
    keeps_headers: bool = False
    """Each image file takes the header that the frame had in that same format."""
    timecode: str | None = None
    """Of the first image file."""
    holds: tuple[tuple[int, int], ...] = ()
    """In a folder of frames: from each of these frames on, so many files before it are held frames."""

    def slot(self, frame: int) -> int:
        """The frame's place among the image files."""
        passed = bisect_right(self.holds, frame, key=lambda hold: hold[0])
        return frame + (self.holds[passed - 1][1] if passed else 0)

    def timecode_at(self, slot: int) -> int | None:
        rate = self.video.rate
        return timecode.to_word(timecode.later(self.timecode, slot, rate), rate) if self.timecode else None

    @property
    def suffix(self) -> str:
        """Empty for a folder of frames."""
        return _SUFFIXES.get(self.kind, "")

    @property
    def lossy(self) -> bool:
        return self.suffix in (".mov", ".mp4")


def plan_output(
    kind: Kind,
    film: FilmInfo | Video,
    settings: OutputSettings | None = None,
    scale: int = 1,
    progressive: bool = False,
) -> Output:
    """How to store the film's frames, once they are `scale` times as large and, if `progressive`, deinterlaced."""
    given = film.video if isinstance(film, FilmInfo) else film
    given = replace(
        given, width=given.width * scale, height=given.height * scale, crop=tuple(side * scale for side in given.crop)
    )
    if not limits.fits(given.width, given.height):
        raise FilmError(f"the result would be {given.width}×{given.height}, but {limits.TOO_LARGE}")
    crf = (settings or OutputSettings()).access_crf
    if progressive or kind == "mask":
        given = replace(given, field_order="progressive")
    if kind == "mask":
        mask = replace(given, format=PixelFormat("grey"), colour=Colour(FULL_RANGE), half_float=False)
        return Output(kind, mask, mask, crf)
    notices = []
    if kind == "ffv1" and given.format.floating:
        kind = "exr"
        notices.append("FFV1 cannot hold floating-point samples, so the master is a folder of EXR frames")
    video = _stored_video(kind, given)
    if _SUFFIXES.get(kind) in (".mov", ".mp4"):
        video = replace(video, colour=_stated_colour(video, is_log(film)))
    if kind != "h264":
        notices += _losses(kind, given, video)
    output = Output(kind, given, video, crf, tuple(notices))
    if not isinstance(film, FilmInfo):
        return output if output.suffix else _as_images(output)
    if not output.suffix:
        output = _as_images(replace(output, keeps_headers=kind == film.codec or (kind == "dpx" and bool(film.tags))))
        output = _on_fixed_clock(output, film)
    return replace(output, notices=(*output.notices, *_lost_headers(kind, film)))


def _as_images(output: Output) -> Output:
    """Most programs overlook an image's flag for orientation, so only a frame that had one gets one."""
    video, notices = output.video, list(output.notices)
    turned = orientation.code_of(video.display_matrix) != 1 and not output.keeps_headers
    if orientation.is_oblique(video.display_matrix):
        notices.append("image files cannot record a rotation that is no right angle")
    if video.crop and (output.kind != "exr" or turned):
        top, left, bottom, right = video.crop
        size = f"{video.width - left - right}×{video.height - top - bottom} pixels, {left} from the left and {top} down"
        notices.append(f"{output.kind.upper()} frames cannot record the crop to its clean aperture of {size}")
        video = replace(video, crop=())
    if turned and orientation.on_its_side(video.display_matrix):
        aspect = video.sample_aspect and 1 / video.sample_aspect
        video = replace(video, width=video.height, height=video.width, sample_aspect=aspect)
    if turned:
        video = replace(video, display_matrix=())
        notices.append("its frames are stored upright, instead of with a flag for their orientation")
    return replace(output, video=video, notices=tuple(notices), turned=turned)


def _on_fixed_clock(output: Output, film: FilmInfo) -> Output:
    rate, slots = fixed_rate(film.index, film.rate)
    held, notices = slots - np.arange(len(slots)), list(output.notices)
    if held[-1] > MOST_HELD * film.count + SPARE_HELD:
        raise FilmError(
            f'its frames come too unevenly for a fixed rate ({held[-1]:,} would be held); set output.format = "ffv1"'
        )
    holds = tuple((int(frame), int(held[frame])) for frame in np.flatnonzero(np.diff(held)) + 1)
    if holds:
        notices.append(
            f"its timing has gaps or varies, so frames are held to keep it at {rate} a second: "
            f"{held[-1]} copies, the first of frame {holds[0][0] - 1}, which held-frames.txt lists"
        )
    start = film.timecode if film.timecode and timecode.PATTERN.fullmatch(film.timecode) else None
    if output.kind == "tiff" or round(rate) > timecode.FASTEST_RATE:
        start = None
    if film.timecode and not start and not output.keeps_headers:
        notices.append(f"{output.kind.upper()} frames cannot record its timecode, which starts at {film.timecode}")
    if output.kind == "tiff" and film.codec != "tiff":
        notices.append(f"TIFF frames cannot record its rate of {rate} frames a second")
    return replace(output, video=replace(output.video, rate=rate), notices=tuple(notices), timecode=start, holds=holds)


def _lost_headers(kind: Kind, film: FilmInfo) -> list[str]:
    if kind == "ffv1" and "DPX_USER_DATA_BYTES" in film.tags:
        return ["the DPX headers are kept, but not the user data that follows them"]
    if kind in ("tiff", "exr") and film.tags:
        return [f"{kind.upper()} frames cannot record the DPX headers' transfer, reference codes and keycodes"]
    if kind.startswith("prores") and film.tags:
        return ["of the DPX headers, only the first frame's transfer, reference codes and keycode are kept, as tags"]
    if kind not in ("exr", "h264") and film.codec == "exr":
        return ["the EXR attributes, such as chromaticities and keycodes, are not kept"]
    return []


def assumed_matrix(video: Video) -> int:
    if video.colour.matrix not in (UNSPECIFIED, RGB_MATRIX):
        return video.colour.matrix
    if video.colour.primaries == BT2020_PRIMARIES:
        return BT2020_MATRIX
    return BT601 if video.format.family == "yuv" and video.height <= MAX_SD_LINES else BT709


def is_log(film: FilmInfo | Video) -> bool:
    """Whether DPX headers say that its samples stand for density."""
    return isinstance(film, FilmInfo) and film.tags.get("DPX_TRANSFER", "").startswith(("1 ", "3 ", "13 "))


def _stated_colour(video: Video, log: bool) -> Colour:
    """Players guess differently at untagged ProRes and H.264. Density has no tag, so it gets none."""
    colour = replace(video.colour, matrix=assumed_matrix(video), range=video.colour.range or LIMITED_RANGE)
    primaries = {BT709: BT709, BT2020_MATRIX: BT2020_PRIMARIES}.get(colour.matrix, BT601)
    if primaries == BT601 and video.height not in NTSC_LINES:
        primaries = PAL_PRIMARIES if video.height == MAX_SD_LINES else BT709
    if colour.primaries == UNSPECIFIED:
        colour = replace(colour, primaries=primaries)
    return replace(colour, transfer=BT709) if colour.transfer == UNSPECIFIED and not log else colour


def _stored_video(kind: Kind, given: Video) -> Video:
    format = _stored_format(kind, given.format)
    if kind == "ffv1" or format == given.format:
        video = replace(given, format=format)
    else:
        matrix = {"rgb": RGB_MATRIX, "yuv": assumed_matrix(given), "grey": UNSPECIFIED}[format.family]
        colour = replace(given.colour, matrix=matrix, range=FULL_RANGE if format.full_range else LIMITED_RANGE)
        if given.format.linear and not format.linear:
            colour = replace(colour, transfer=SRGB_TRANSFER)
        video = replace(given, format=format, colour=colour, half_float=given.half_float and format.floating)
    if kind == "h264":
        rows = 2 if given.field_order == "progressive" else 4
        return replace(video, width=given.width + given.width % 2, height=given.height + -given.height % rows)
    return video


def _stored_format(kind: Kind, given: PixelFormat) -> PixelFormat:
    if kind == "ffv1":
        if layout_name(given) in _NEW_TO_FFV1:
            return replace(given, bits=16)
        held = {layout.name for layout in av.Codec("ffv1", "w").video_formats or ()}
        if layout_name(given) not in held:
            raise FilmError(f'FFV1 cannot hold {layout_name(given)} samples; set output.format = "tiff"')
        return given
    if kind == "h264":
        return PixelFormat("yuv", 8, (2, 2), full_range=False)
    if kind == "prores-422-hq":
        return PixelFormat("yuv", 10, (1, 2), full_range=False)
    if kind == "prores-4444":
        return PixelFormat("yuv", 10, alpha=given.alpha, full_range=False)
    family: Literal["grey", "rgb"] = "grey" if given.family == "grey" and not given.alpha else "rgb"
    if kind == "exr":
        return PixelFormat(family, 32, alpha=given.alpha, linear=given.linear)
    # Turning YUV into RGB rounds, which spare bits make harmless.
    exact = given.family != "yuv" and given.full_range
    needed = min(given.bits + (0 if exact else 2), 16)
    bits = min(depth for depth in (dpx.DEPTHS if kind == "dpx" else (8, 16)) if depth >= needed)
    return PixelFormat(family, bits, alpha=given.alpha, linear=given.linear and not given.floating)


def _losses(kind: Kind, given: Video, stored: Video) -> list[str]:
    losses = []
    if kind.startswith("prores"):
        losses.append("ProRes is lossy: only an FFV1 master keeps every sample")
    if layout_name(given.format) != layout_name(stored.format) or given.format.full_range != stored.format.full_range:
        before, after = (
            f"{layout_name(format)} ({'full' if format.full_range else 'limited'} range)"
            for format in (given.format, stored.format)
        )
        losses.append(f"its samples are converted from {before} to {after}")
    if kind == "exr" and not given.format.linear:
        losses.append("the EXR frames keep the source's gamma or log encoding; they are not linear")
    if kind not in _SUFFIXES and (given.field_order != "progressive" or given.colour.mastering_primaries):
        losses.append("image files record neither field order nor HDR metadata")
    return losses
