"""Reads any range of a film's frames, exactly."""

from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from reelwright.errors import FilmError
from reelwright.media import limits, orientation
from reelwright.media.info import FilmInfo
from reelwright.media.planes import same_samples, to_planes
from reelwright.media.read.decoding import undecodable
from reelwright.media.read.describe import FieldOrders
from reelwright.media.read.remarks import CONCEALED, Remark
from reelwright.media.read.seeking import decode_range
from reelwright.media.read.sequence import read_frame
from reelwright.media.source import FilmSource
from reelwright.media.threads import in_order, transfers
from reelwright.pixels import Planes


@dataclass(frozen=True)
class _Frame:
    planes: Planes
    shown: Mapping[str, object]
    """What describes it, and may change in mid-film."""


_Attempts = Generator[_Frame | FilmError, None, None]


def read_frames(
    source: FilmSource,
    info: FilmInfo,
    frames: range | None = None,
    threads: int = 1,
    remarks: list[Remark] | None = None,
) -> Iterator[Planes]:
    """The native planes of `frames`, or of all that `info` indexes. `remarks` is added to, for `with_remarks`."""
    held = info.index.frames
    frames = held if frames is None else frames
    if not frames:
        return
    if frames.step != 1 or frames.start not in held or frames[-1] not in held:
        raise ValueError(f"{frames} is no run of frames within {held}")
    reach = limits.MAX_CONCEALED_FILES if source.is_sequence else limits.MAX_CONCEALED
    remarks, shown = [] if remarks is None else remarks, dict[str, object]()
    whole: tuple[int, Planes] | None = None
    with closing(_attempts(source, info, frames, threads)) as attempts:
        for number, frame in zip(frames, attempts, strict=False):
            if isinstance(frame, FilmError):
                if not info.conceals:
                    raise frame
                whole = whole or _stand_in(source, info, number, reach)
                if whole is None or number - whole[0] > reach:
                    raise source.fault(
                        f"more than {reach} frames in a row are damaged at frame {number}; split it there"
                    )
                remarks.append((number, CONCEALED, ""))
                yield tuple(plane.copy() for plane in whole[1])
                continue
            changed = {kind: value for kind, value in frame.shown.items() if value and value != shown.get(kind)}
            remarks += [(number, kind, str(value)) for kind, value in changed.items()]
            shown |= changed
            whole = (number, frame.planes) if info.conceals else None
            yield frame.planes


def _stand_in(source: FilmSource, info: FilmInfo, damaged: int, reach: int) -> tuple[int, Planes] | None:
    """The last whole frame before it, or else the film's first."""

    def whole(frames: range) -> Iterator[tuple[int, Planes]]:
        with closing(_attempts(source, info, frames, 1)) as attempts:
            for number, frame in zip(frames, attempts, strict=False):
                if not isinstance(frame, FilmError):
                    yield number, frame.planes

    held, found = info.index.frames, None
    for back in (2, reach):
        for found in whole(range(max(damaged - back, held.start), damaged)):  # noqa: B007
            pass
        if found:
            return found
    return next(whole(range(damaged, min(reach + 1, held.stop))), None)


def _attempts(source: FilmSource, info: FilmInfo, frames: range, threads: int) -> _Attempts:
    return (_from_files if source.is_sequence else _from_video)(source, info, frames, threads)


def _from_files(source: FilmSource, info: FilmInfo, frames: range, threads: int) -> _Attempts:
    read = partial(read_frame, source, film=info.video)
    for number, still in enumerate(in_order(read, frames, transfers(source.store, threads)), frames.start):
        if isinstance(still, FilmError):
            yield still
            continue
        video, own, film = still.video, still.video.format, info.format
        alike = (own.family, own.bits, own.chroma_step, own.alpha) == (
            film.family,
            film.bits,
            film.chroma_step,
            film.alpha,
        )
        if change := _change(
            info, number, video.width, video.height, alike and video.half_float >= info.video.half_float
        ):
            raise source.fault(change, source.frame_file(number))
        shown = {"pixel aspect": video.sample_aspect, "Exif orientation": orientation.code_of(video.display_matrix)}
        yield _Frame(still.planes, shown)


def _from_video(source: FilmSource, info: FilmInfo, frames: range, threads: int) -> _Attempts:
    field_order = FieldOrders()
    with closing(decode_range(source, info, frames, threads)) as decoded:
        for number, (frame, aspect) in zip(frames, decoded, strict=False):
            if isinstance(frame, str):
                yield source.fault(undecodable(number, frame or "its data is damaged"))
            elif change := _change(info, number, frame.width, frame.height, same_samples(frame.format, info.format)):
                # Each DV frame says of itself what it is, and a dropout can alter that.
                if info.codec != "dvvideo" or (frame.width, frame.height) != (info.width, info.height):
                    raise source.fault(change)
                yield source.fault(undecodable(number, "its header names another kind of DV"))
            else:
                shown = {"pixel aspect": aspect, "field order": field_order(frame).replace("_", " field ")}
                yield _Frame(to_planes(frame, info.format), shown)


def _change(info: FilmInfo, number: int, width: int, height: int, alike: bool) -> str | None:
    if (width, height) != (info.width, info.height):
        change = f"is {width}×{height}, but the film is {info.width}×{info.height}"
    elif not alike:
        change = "has another kind of samples than the first"
    else:
        return None
    return f"frame {number} {change}; split the film there, or replace the frame"
