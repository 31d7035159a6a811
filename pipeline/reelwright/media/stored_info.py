"""A probe's result as bytes, so that a resumed run need not read the film again."""

import io
import zipfile
import zlib
from dataclasses import dataclass, field, fields
from fractions import Fraction

import numpy as np
from pydantic import TypeAdapter

from reelwright.media.info import FilmInfo, FrameIndex, SoundTiming, Video

FORMAT_VERSION = 2
_ARRAYS = ("timestamps", "packets", "entry_points")


@dataclass(frozen=True)
class _Header:
    video: Video
    count: int
    duration: float
    codec: str
    stream: int
    timecode: str | None
    notices: tuple[str, ...]
    time_base: Fraction
    last_duration: int
    first: int
    tags: dict[str, str] = field(default_factory=dict)
    sound: SoundTiming = field(default_factory=SoundTiming)
    conceals: bool = False
    concealed: tuple[int, ...] = ()


def info_to_bytes(info: FilmInfo) -> bytes:
    values = vars(info) | vars(info.index)
    header = TypeAdapter(_Header).dump_json(_Header(**{field.name: values[field.name] for field in fields(_Header)}))
    buffer = io.BytesIO()
    np.savez_compressed(buffer, version=FORMAT_VERSION, header=header, **{name: values[name] for name in _ARRAYS})
    return buffer.getvalue()


def info_from_bytes(data: bytes) -> FilmInfo:
    """Raises `ValueError` if the bytes are damaged or of a later version: probe again."""
    try:
        with np.load(io.BytesIO(data)) as stored:
            if stored["version"] > FORMAT_VERSION:
                raise ValueError(f"the probe has format version {stored['version']}, not {FORMAT_VERSION}")
            values = vars(TypeAdapter(_Header).validate_json(stored["header"].item()))
            values |= {name: stored[name] for name in _ARRAYS}
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, NotImplementedError) as error:
        raise ValueError("the probe is damaged") from error
    index = FrameIndex(**{field.name: values.pop(field.name) for field in fields(FrameIndex)})
    return FilmInfo(index=index, **values)
