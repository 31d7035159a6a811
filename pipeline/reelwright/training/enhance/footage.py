"""The user's clean footage as clips to train on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator

from reelwright.errors import UsageError
from reelwright.media import FilmInfo, FilmSource, find_films, probe, read_frames
from reelwright.stages.transfers import uploaded
from reelwright.store import open_store

# One part in this many is kept for validation.
HELD_OUT = 10
# Decoding is the cost, so a run of this many frames is read at a time, and this many clips are cut from it.
RUN_FRAMES, CLIPS_PER_RUN = 24, 8


@dataclass(frozen=True)
class Stretch:
    source: FilmSource
    info: FilmInfo
    frames: range


@dataclass
class FootageClips:
    stretches: list[Stretch]
    _run: np.ndarray | None = None
    _cut: int = 0

    def __call__(self, rng: Generator, count: int, side: int, speed: float) -> np.ndarray:
        if self._run is None or self._cut == CLIPS_PER_RUN or len(self._run) < count:
            self._run, self._cut = self._read(rng, count, side), 0
        self._cut += 1
        first, top, left = (
            rng.integers(length - needed + 1)
            for length, needed in zip(self._run.shape, (count, side, side), strict=True)
        )
        time, rows, columns = rng.choice([-1, 1], 3)
        return self._run[first : first + count, top : top + side, left : left + side][::time, ::rows, ::columns].copy()

    def _read(self, rng: Generator, count: int, side: int) -> np.ndarray:
        usable = [
            one for one in self.stretches if len(one.frames) >= count and min(one.info.height, one.info.width) >= side
        ]
        if not usable:
            name = self.stretches[0].source.url
            need = f"{side}×{side} pixels and {2 * count} frames, as some are kept for validation"
            raise UsageError(f"{name}: too small to train this model on; give footage of at least {need}")
        lengths = np.array([len(one.frames) for one in usable])
        chosen = usable[rng.choice(len(usable), p=lengths / lengths.sum())]
        length = min(max(count, RUN_FRAMES), len(chosen.frames))
        frames = chosen.frames[rng.integers(len(chosen.frames) - length + 1) :][:length]
        pictures = list(read_frames(chosen.source, chosen.info, frames))
        return uploaded(pictures, frames, chosen.info.format, torch.device("cpu")).luma().numpy()


def split_footage(paths: Sequence[Path]) -> tuple[FootageClips, FootageClips]:
    """For training and for validation: every tenth film is held out, or the end of each if there are fewer."""
    films = [film for path in paths for film in _films(Path(path))]
    if len(films) >= HELD_OUT:
        return FootageClips([film for at, film in enumerate(films) if at % HELD_OUT]), FootageClips(films[::HELD_OUT])
    training, validation = [], []
    for film in films:
        count = len(film.frames)
        held = min(max(count // HELD_OUT, 2 * RUN_FRAMES), count // 2)
        training.append(replace(film, frames=range(count - held)))
        validation.append(replace(film, frames=range(count - held, count)))
    return FootageClips(training), FootageClips(validation)


def _films(path: Path) -> list[Stretch]:
    path = path.resolve()
    sources = find_films(open_store(path.parent), path.name) if path.exists() else []
    if not sources:
        raise UsageError(f"{path}: no footage there; name a video, or a folder of videos or numbered frames")
    films = []
    for source in sources:
        info = probe(source)
        if info.field_order != "progressive":
            raise UsageError(f"{source.url}: it is interlaced; train on clean, progressive footage")
        films.append(Stretch(source, info, range(info.count)))
    return films
