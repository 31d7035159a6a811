"""Reads from a decoded frame how a film is stored and meant to be shown."""

import struct
from dataclasses import replace
from fractions import Fraction

import av

from reelwright.media.filters import FilterChain
from reelwright.media.info import (
    FULL_RANGE,
    LIMITED_RANGE,
    LINEAR_TRANSFER,
    RGB_MATRIX,
    UNSPECIFIED,
    Colour,
    FieldOrder,
    Video,
)
from reelwright.media.planes import palette, pixel_format

XYZ_PRIMARIES, CINEMA_TRANSFER = 10, 17
# FFmpeg's AVFieldOrder. Its decoders and its command go by the first letter of TB and BT.
_STREAM_FIELD_ORDER: dict[int, FieldOrder] = {2: "top_first", 3: "bottom_first", 4: "top_first", 5: "bottom_first"}
_NOT_KEPT = {
    "A53_CC": "closed captions inside the picture stream are not kept",
    "DOVI_RPU_BUFFER": "Dolby Vision's dynamic metadata is not kept; the base picture and its colour tags are",
    "DYNAMIC_HDR_PLUS": "HDR10+ dynamic metadata is not kept; the static HDR metadata is",
    "ICC_PROFILE": "the ICC profile is not kept",
}


def describe(frame: av.VideoFrame, decoder: av.VideoCodecContext, rate: Fraction, aspect: Fraction | None) -> Video:
    side_data = _side_data(frame)
    colour = _colour(frame, side_data)
    format = pixel_format(frame.format)
    if format.family == "rgb":
        colour = replace(colour, matrix=RGB_MATRIX, range=colour.range or FULL_RANGE)
    elif frame.format.name.startswith("yuvj"):
        colour = replace(colour, range=FULL_RANGE)
    if frame.format.name.startswith("xyz"):
        colour = replace(colour, primaries=XYZ_PRIMARIES, transfer=CINEMA_TRANSFER)
    if format.family != "rgb" and colour.matrix == RGB_MATRIX:
        colour = replace(colour, matrix=UNSPECIFIED)
    if frame.format.has_palette:
        format = replace(format, alpha=bool((palette(frame)[:, 3] < 255).any()))
    format = replace(
        format,
        full_range=colour.range == FULL_RANGE if format.family == "yuv" else colour.range != LIMITED_RANGE,
        # Fewer bits cannot hold linear light: there the tag is some writer's default.
        linear=format.floating or (colour.transfer == LINEAR_TRANSFER and format.bits == 16 and format.family != "yuv"),
    )
    matrix = struct.unpack("=9i", side_data["DISPLAYMATRIX"]) if "DISPLAYMATRIX" in side_data else ()
    order = FieldOrders()(frame, _STREAM_FIELD_ORDER.get(decoder.field_order, "progressive"))
    return Video(
        frame.width, frame.height, format, rate, order, aspect or None, colour, matrix, "f16" in frame.format.name
    )


def frame_notices(frame: av.VideoFrame) -> list[str]:
    notices = [notice for name, notice in _NOT_KEPT.items() if name in _side_data(frame)]
    if frame.format.has_palette:
        notices.append("its palette colours are stored as RGB")
    elif len(frame.format.components) == 2 and pixel_format(frame.format).family == "rgb":
        notices.append("grey with alpha above 8 bits is stored as RGB with alpha, with the same values")
    return notices


def _side_data(frame: av.VideoFrame) -> dict[str, bytes]:
    return {kind.name: bytes(data) for kind, data in frame.side_data.items()}


def _colour(frame: av.VideoFrame, side_data: dict[str, bytes]) -> Colour:
    colour = Colour(int(frame.color_range), int(frame.colorspace), int(frame.color_primaries), int(frame.color_trc))
    if mastering := side_data.get("MASTERING_DISPLAY_METADATA"):
        *terms, has_primaries, has_luminance = struct.unpack_from("=22i", mastering)
        values = tuple(top / (bottom or 1) for top, bottom in zip(terms[::2], terms[1::2], strict=True))
        colour = replace(
            colour,
            mastering_primaries=values[:8] if has_primaries else (),
            mastering_luminance=values[8:] if has_luminance else (),
        )
    if light := side_data.get("CONTENT_LIGHT_LEVEL"):
        colour = replace(colour, light_level=struct.unpack_from("=2I", light))
    return colour


class FieldOrders:
    """PyAV does not show which field of a frame is first, but FFmpeg's select filter can ask."""

    def __init__(self) -> None:
        self._top_first = FilterChain([("select", "eq(interlace_type,TOPFIRST)")])

    def __call__(self, frame: av.VideoFrame, unflagged: FieldOrder = "progressive") -> FieldOrder:
        if not frame.interlaced_frame:
            return unflagged
        return "top_first" if self._top_first.apply(frame) else "bottom_first"
