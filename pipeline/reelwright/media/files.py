"""Short clips as arrays, to and from local files."""

from collections.abc import Iterable
from fractions import Fraction
from itertools import chain
from pathlib import Path

import numpy as np

from reelwright.errors import FilmError
from reelwright.media.info import FULL_RANGE, RGB_MATRIX, UNSPECIFIED, Colour, FilmInfo, Video
from reelwright.media.listing.films import find_films
from reelwright.media.output import plan_output
from reelwright.media.read.probing import probe
from reelwright.media.read.reading import read_frames
from reelwright.media.source import FilmSource
from reelwright.media.write.conversion import Converter
from reelwright.media.write.movie import MUXERS, write_movie
from reelwright.media.write.segments import MovieWriter
from reelwright.pixels import PixelFormat, Planes
from reelwright.store import open_store


def open_film(path: Path | str, frame_rate: Fraction | None = None) -> tuple[FilmSource, FilmInfo]:
    """The video, or the one sequence in the folder, at a local path."""
    path = Path(path).absolute()
    if not path.exists():
        raise FilmError(f"{path}: there is no such file or folder")
    films = find_films(open_store(str(path.parent)), path.name)
    if len(films) != 1:
        raise FilmError(f"{path}: it holds {len(films)} films; name one")
    return films[0], probe(films[0], frame_rate)


def read_video(path: Path | str, frames: range | None = None) -> np.ndarray:
    """(N, H, W) of a grey film and (N, H, W, 3) RGB of any other, in the film's own sample type."""
    source, info = open_film(path)
    return np.stack([to_array(planes, info.video) for planes in read_frames(source, info, frames)])


def to_array(planes: Planes, video: Video) -> np.ndarray:
    """(H, W) grey or (H, W, 3) RGB, by the film's own matrix and range."""
    if video.format.family == "yuv":
        planes = Converter(video, Video(video.width, video.height, PixelFormat("rgb", video.format.bits)))(planes)
    return planes[0] if video.format.family == "grey" else np.stack(planes[:3], axis=-1)


def write_video(path: Path | str, frames: Iterable[np.ndarray], rate: Fraction | int = 24, threads: int = 1) -> Path:
    """(H, W) or (H, W, 3) frames of uint8, uint16 or floats in 0..1, as FFV1 (.mkv) or H.264 (.mp4)."""
    path, planes = Path(path), map(_planes_of, frames)
    first = next(planes)
    format = PixelFormat("grey" if len(first) == 1 else "rgb", 8 * first[0].itemsize)
    colour = Colour(FULL_RANGE, RGB_MATRIX if format.family == "rgb" else UNSPECIFIED)
    video = Video(first[0].shape[1], first[0].shape[0], format, Fraction(rate), colour=colour)
    output = plan_output("h264" if path.suffix == ".mp4" else "ffv1", video)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as sink, write_movie(sink, MUXERS[output.suffix], output.video) as movie:
        writer = MovieWriter(movie, output, threads, tick=1 / video.rate)
        for frame in chain([first], planes):
            writer.write(frame)
        writer.flush()
    return path


def _planes_of(frame: np.ndarray) -> Planes:
    if frame.dtype.kind == "f":
        frame = np.clip(frame * 255 + 0.5, 0, 255).astype(np.uint8)
    return (frame,) if frame.ndim == 2 else tuple(np.ascontiguousarray(frame.transpose(2, 0, 1)))
