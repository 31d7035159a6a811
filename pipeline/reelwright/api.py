"""Restoring from Python, in this process."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from fractions import Fraction
from threading import Lock
from typing import Any

import numpy as np
import torch

from reelwright.errors import UsageError
from reelwright.job.discovery.finding import find_jobs
from reelwright.job.inline import run_inline
from reelwright.job.jobs import FilmResult, Options
from reelwright.job.local import single_threaded_kernels
from reelwright.job.process.devices import cuda_fault, local_device
from reelwright.job.progress import Progress
from reelwright.media.read.probing import parse_rate
from reelwright.pixels import PixelFormat, Planes
from reelwright.settings import DEFAULT_PRESET, load_settings
from reelwright.shots.finding import find_shots
from reelwright.shots.plan import part_of
from reelwright.shots.survey import survey
from reelwright.stages.order import master_stages
from reelwright.stages.part import restore_part

__all__ = ["FilmResult", "restore", "restore_frames"]

Url = str | os.PathLike[str]

# Floats that span 0..255 would be taken for highlights far above white.
BRIGHTEST_FLOAT = 16


def restore(
    source: Url | Iterable[Url],
    dest: Url,
    *,
    preset: str | None = None,
    config: Url | None = None,
    settings: Mapping[str, Any] | None = None,
    workers: int | None = None,
    chunk_frames: int | None = None,
    frame_rate: Fraction | float | str | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    replace: bool = False,
) -> list[FilmResult]:
    """Restore the films at `source` into `dest`, as `reelwright restore` does, and return a result for each.

    `settings` holds values by key, such as `{"dirt.strength": 0.5}`. `progress` is called from the workers' threads
    with a film, its frames done and its frames in all. A film that fails does not raise: see its result.
    `replace` allows published pixels to be overwritten that would otherwise be kept.
    """
    for name, value in (("workers", workers), ("chunk_frames", chunk_frames)):
        if value is not None and (not isinstance(value, int | np.integer) or value < 1):
            raise UsageError(f"{name} must be a whole number of at least 1, not {value!r}.")
    sources = list(source) if isinstance(source, Iterable) and not isinstance(source, str | bytes) else [source]
    for name, place in (*(("source", each) for each in sources), ("dest", dest)):
        if not isinstance(place, str | os.PathLike) or not isinstance(os.fspath(place), str) or "\0" in str(place):
            raise UsageError(f"{name} must be a path or an s3:// address, not {place!r}.")
    if progress is not None and not callable(progress):
        raise UsageError(f"progress must be a function, not {progress!r}.")
    if not isinstance(replace, bool | np.bool_):
        raise UsageError(f"replace must be True or False, not {replace!r}.")
    chosen = load_settings(preset, config, settings)
    device = local_device(chosen.cluster.device)
    rate = None if frame_rate is None else _rate(frame_rate)
    options = Options(
        chosen, chunk_frames, rate, preset=preset or (None if config else DEFAULT_PRESET), replace=replace
    )
    jobs = find_jobs(sources, dest, options)
    return run_inline(jobs, workers, device, progress=_Counting(progress) if progress else None)


def restore_frames(
    frames: np.ndarray,
    *,
    preset: str | None = None,
    config: Url | None = None,
    settings: Mapping[str, Any] | None = None,
    frame_rate: Fraction | float | str = 24,
    device: str | None = None,
) -> np.ndarray:
    """Restore grey (N, H, W) or RGB (N, H, W, 3) frames of uint8, uint16 or floats in 0..1.

    Returns a new array of the same shape and type, with the pixels that a master of these frames would have.
    """
    try:
        frames = np.asarray(frames)
    except (ValueError, TypeError) as error:
        raise UsageError(f"frames must be one array: {error}") from error
    format = _format_of(frames)
    chosen = load_settings(preset, config, settings)
    device, rate = _usable(device) if device is not None else local_device(chosen.cluster.device), _rate(frame_rate)
    restored = frames.copy()
    if not len(frames):
        return restored
    channels = restored if frames.ndim == 4 else restored[..., None]
    with single_threaded_kernels():
        taken = survey(_planes(frames, format), format)
        for shot in find_shots(taken, format, rate, settings=chosen.scan):
            own = _planes(frames[shot.frames.start : shot.frames.stop], format)
            for frame in restore_part(part_of(shot, shot.frames, 0), own, format, master_stages(chosen), device):
                for channel, (plane, before) in enumerate(zip(frame.planes, frame.source, strict=True)):
                    # What did not change keeps the caller's own value, which float32 may not hold.
                    np.copyto(channels[frame.index, ..., channel], plane, "unsafe", where=plane != before)
    return restored


def _rate(value: Fraction | float | str) -> Fraction:
    try:
        return parse_rate(value)
    except TypeError:
        raise UsageError(f"frame_rate must be a number or text such as '24000/1001', not {value!r}.") from None


def _usable(name: str) -> str:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError, AssertionError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise UsageError(f"device must be 'cpu', 'cuda' or a GPU such as 'cuda:1', not {name!r}.")
    if device.type == "cuda":
        if fault := cuda_fault():
            raise UsageError(f"device {name!r} cannot be used: {fault}")
        if (device.index or 0) >= (count := torch.cuda.device_count()):
            raise UsageError(f"device {name!r} is not there: torch sees the GPUs 0 to {count - 1}.")
    return str(device)


def _format_of(frames: np.ndarray) -> PixelFormat:
    channels = frames.shape[3] if frames.ndim == 4 else 1
    if frames.ndim not in (3, 4) or channels not in (1, 3, 4) or 0 in frames.shape[1:]:
        raise UsageError(f"frames must be (N, H, W), or (N, H, W, C) with C of 1, 3 or 4, not {frames.shape}.")
    if frames.ndim == 3 and frames.shape[2] in (3, 4):
        raise UsageError(f"frames of {frames.shape} look like one colour picture; pass picture[None].")
    floating = frames.dtype.kind == "f"
    if not floating and (frames.dtype.kind != "u" or frames.itemsize > 2):
        raise UsageError(f"frames must be uint8, uint16 or floats in 0..1, not {frames.dtype}.")
    if floating and frames.size and np.median(frames[len(frames) // 2]) > BRIGHTEST_FLOAT:
        raise UsageError("float frames must have white at 1; divide them by their peak value.")
    return PixelFormat("grey" if channels == 1 else "rgb", 32 if floating else 8 * frames.itemsize, alpha=channels == 4)


def _planes(frames: np.ndarray, format: PixelFormat) -> Iterator[Planes]:
    for frame in frames:
        yield tuple(np.ascontiguousarray(np.atleast_3d(frame).transpose(2, 0, 1), format.dtype))


class _Counting(Progress):
    def __init__(self, report: Callable[[str, int, int], None]) -> None:
        self._report, self._lock = report, Lock()
        self._counts: dict[str, tuple[int, int]] = {}

    def planned(self, film: str, frames: int, finished: int) -> None:
        self._add(film, finished, frames)

    def advanced(self, film: str, frames: int) -> None:
        self._add(film, frames, 0)

    def _add(self, film: str, done: int, total: int) -> None:
        with self._lock:
            before = self._counts.get(film, (0, 0))
            self._counts[film] = before[0] + done, before[1] + total
            self._report(film, *self._counts[film])
