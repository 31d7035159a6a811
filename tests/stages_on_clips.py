"""Runs stages over frames in memory, and checks what every stage owes the runner."""

from unittest import mock

import numpy as np

from reelwright.kernels import as_on_a_gpu
from reelwright.pixels import PixelFormat
from reelwright.stages.runner import restore_pictures
from reelwright.stages.stage import ShotFacts, total_reach

GREY = PixelFormat("grey")


def as_planes(frames):
    """A frame is a tuple of planes, or one grey plane."""
    return [frame if isinstance(frame, tuple) else (frame,) for frame in frames]


def results(stages, frames, format=GREY, wanted=None, shot=None, **options):
    """The runner's `Restored` for each wanted picture."""
    frames, shot = as_planes(frames), shot or ShotFacts(len(frames))
    wanted = range(len(frames)) if wanted is None else wanted
    given = [frames[index] for index in shot.around(wanted, total_reach(stages))]
    return list(restore_pictures(stages, given, format, shot, wanted, **options))


def restored(stages, frames, format=GREY, **options):
    """(N, H, W) for grey frames, and otherwise each picture's planes."""
    planes = as_planes(frames)
    after = [result.over(planes[result.index]) for result in results(stages, frames, format, **options)]
    return after if isinstance(frames[0], tuple) else np.stack([plane for (plane,) in after])


def as_a_gpu_restores(stages, frames, format=GREY, **options):
    """In small groups, which a CPU gets through in a fraction of the time."""
    with as_on_a_gpu(), mock.patch("reelwright.stages.batch.DEVICE_GROUP", 16):
        return restored(stages, frames, format, **options)


def assert_the_plan_changes_no_bit(stages, frames, format=GREY, **options):
    """Neither where a part begins and ends, nor the size of the batches."""
    frames, cut = as_planes(frames), len(frames) // 2 | 1
    whole = results(stages, frames, format, **options)
    first = results(stages, frames, format, wanted=range(cut), batch_size=1, **options)
    second = results(stages, frames, format, wanted=range(cut, len(frames)), **options)
    for frame, one, other in zip(frames, whole, first + second, strict=True):
        assert [plane.tobytes() for plane in one.over(frame)] == [plane.tobytes() for plane in other.over(frame)]
        assert (one.index, one.notes, one.repairs) == (other.index, other.notes, other.repairs)
