"""Moves samples between FFmpeg's many layouts and plain planes, without changing a value."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import replace

import av
import cv2
import numpy as np
from av.video.plane import VideoPlane

from reelwright.media.filters import FilterChain
from reelwright.pixels import PixelFormat, Planes

_SUBSAMPLING = {(1, 1): "444", (1, 2): "422", (2, 2): "420", (2, 1): "440", (1, 4): "411", (4, 4): "410"}
_PLANAR = re.compile(r"(gray|yuv[aj]?4[0-9]{2}p|gbra?p)(f?[0-9]+[lb]e)?")
_INTERLEAVED = re.compile(r"([rgba0]{3,4}|ya|xyz)(8|12|16|24|48|64|f16|f32)?([lb]e)?")
_GBR_ORDER = (1, 2, 0, 3)


def why_unreadable(layout: av.VideoFormat) -> str | None:
    if layout.is_bayer:
        return "it holds raw sensor data; develop it to RGB first"
    if layout.components[0].bits > 16 and "f32" not in layout.name:
        return "its samples are integers of more than 16 bits; convert it to 16 bits or to EXR first"
    return None


def pixel_format(layout: av.VideoFormat) -> PixelFormat:
    """The planes that hold the samples of `layout`, in a form that FFV1 or EXR can store."""
    components = layout.components
    if layout.has_palette:
        return PixelFormat("rgb")
    alpha = len(components) in (2, 4)
    floating = re.search("f(16|32)", layout.name) is not None
    bits = 32 if floating else min(max(8, *(component.bits for component in components)), 16)
    if len(components) <= 2 and not (alpha and bits > 8):
        return PixelFormat("grey", bits, alpha=alpha)
    if layout.is_rgb or len(components) == 2 or layout.name.startswith("xyz"):
        return PixelFormat("rgb", bits, alpha=alpha)
    step = 16 // layout.chroma_height(16), 16 // layout.chroma_width(16)
    return PixelFormat("yuv", bits, step, alpha, full_range=layout.name.startswith("yuvj"))


def layout_name(format: PixelFormat) -> str:
    """FFmpeg's name for the layout that an FFV1 master of this format decodes to."""
    alpha = "a" if format.alpha else ""
    depth = "f32le" if format.floating else "" if format.bits == 8 else f"{format.bits}le"
    if format.family == "yuv":
        return f"yuv{alpha}{_SUBSAMPLING[format.chroma_step]}p{depth}"
    if format.family == "grey":
        return "ya8" if format.alpha else f"gray{depth}"
    return f"gbr{alpha}p{depth}" if depth else f"bgr{alpha or 0}"


def to_planes(frame: av.VideoFrame, format: PixelFormat) -> Planes:
    """Fresh, contiguous arrays: the decoder may go on using the frame."""
    if frame.planes[0].line_size < 0:  # Stored bottom row first, as in uncompressed AVI.
        frame = FilterChain([("copy", "")]).apply(frame) or frame
    layout, name = frame.format, frame.format.name
    bits = layout.components[0].bits
    kind = "f" if format.floating else "u"
    stored = np.dtype(f"{'>' if layout.is_big_endian else '<'}{kind}{-(-bits // 8)}")
    if _PLANAR.fullmatch(name):
        planes = [_samples(plane, stored).astype(format.dtype, order="C") for plane in frame.planes]
        return (planes[2], planes[0], planes[1], *planes[3:]) if format.family == "rgb" else tuple(planes)
    if (match := _INTERLEAVED.fullmatch(name)) and bits >= 8:
        return _split(frame, match[1], stored, format)
    if name == "pal8":
        colours, indices = palette(frame), _samples(frame.planes[0], stored)
        return tuple(colours[:, channel][indices] for channel in (2, 1, 0, 3)[: 3 + format.alpha])
    if name in ("monob", "monow"):
        packed = _samples(frame.planes[0], stored, -(-frame.width // 8))
        return (np.unpackbits(packed if name == "monob" else ~packed, axis=1, count=frame.width) * np.uint8(255),)
    # What is left is packed and semi-planar YUV and RGB of few bits, which the scaler only rearranges.
    return to_planes(frame.reformat(format=layout_name(format), threads=1), format)


def to_frame(planes: Planes, format: PixelFormat, name: str | None = None) -> av.VideoFrame:
    """A frame in `layout_name(format)`, or in the interleaved layout `name` of the same depth."""
    height, width = planes[0].shape
    frame = av.VideoFrame(width, height, name or layout_name(format))
    for plane, samples in zip(frame.planes, _stored(planes, format, frame.format.name), strict=True):
        _samples(plane, format.dtype, samples.shape[1])[...] = samples
    return frame


def palette(frame: av.VideoFrame) -> np.ndarray:
    """(256, 4): blue, green, red and alpha."""
    return np.frombuffer(bytes(frame.planes[1]), np.uint8).reshape(256, 4)


def frame_md5(planes: Planes, format: PixelFormat) -> str:
    """What `ffmpeg -f framemd5` gives for this frame in the layout `layout_name(format)`."""
    digest = hashlib.md5(usedforsecurity=False)
    for samples in _stored(planes, format, layout_name(format)):
        digest.update(np.ascontiguousarray(samples, format.dtype).data)
    return digest.hexdigest()


def same_samples(layout: av.VideoFormat, format: PixelFormat) -> bool:
    """Whether frames in `layout` can belong to a film of `format`."""
    found = pixel_format(layout)
    alpha = format.alpha if layout.has_palette else found.alpha
    return replace(found, full_range=format.full_range, linear=format.linear, alpha=alpha) == format


def _stored(planes: Planes, format: PixelFormat, name: str) -> Iterator[np.ndarray]:
    if match := _INTERLEAVED.fullmatch(name):
        named = dict(zip("ya" if format.family == "grey" else "rgba", planes, strict=False))
        channels = [named[letter] if letter in named else np.zeros_like(planes[0]) for letter in match[1]]
        yield cv2.merge(channels).reshape(len(planes[0]), -1)
    elif format.family == "rgb":
        yield from (planes[plane] for plane in _GBR_ORDER[: len(planes)])
    else:
        yield from planes


def _split(frame: av.VideoFrame, order: str, stored: np.dtype, format: PixelFormat) -> Planes:
    pixels = _samples(frame.planes[0], stored, frame.width * len(order)).astype(format.dtype, copy=False)
    channels = dict(zip(order, cv2.split(pixels.reshape(frame.height, frame.width, len(order))), strict=True))
    if order == "xyz":
        return tuple(channel >> 4 for channel in channels.values())
    if order == "ya":
        return (*[channels["y"]] * format.colour_planes, channels["a"])
    return tuple(channels[letter] for letter in "rgba" if letter in channels)


def _samples(plane: VideoPlane, dtype: np.dtype, columns: int | None = None) -> np.ndarray:
    """A view of the plane without the padding of its rows."""
    shape = plane.height, columns or plane.width
    return np.ndarray(shape, dtype, plane, strides=(plane.line_size, dtype.itemsize))  # type: ignore[arg-type]
