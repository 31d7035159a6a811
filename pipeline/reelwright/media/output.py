"""The formats that can be written, and what each makes of a film's samples."""

from dataclasses import dataclass, replace
from typing import Literal

import av
from pydantic import Field

from reelwright.errors import FilmError
from reelwright.media import limits
from reelwright.media.formats import dpx
from reelwright.media.info import FULL_RANGE, LIMITED_RANGE, RGB_MATRIX, UNSPECIFIED, Colour, FilmInfo, Video
from reelwright.media.planes import layout_name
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
    given = replace(given, width=given.width * scale, height=given.height * scale)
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
    if kind != "h264":
        notices += _losses(kind, given, video)
    return Output(kind, given, video, crf, tuple(notices))


def assumed_matrix(video: Video) -> int:
    if video.colour.matrix not in (UNSPECIFIED, RGB_MATRIX):
        return video.colour.matrix
    if video.colour.primaries == BT2020_PRIMARIES:
        return BT2020_MATRIX
    return BT601 if video.format.family == "yuv" and video.height <= MAX_SD_LINES else BT709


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
