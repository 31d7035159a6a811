"""What the default's stages ask of a GPU, counted without one."""

import numpy as np
import pytest

from reelwright.pixels import PixelFormat
from reelwright.stages.runner import batch_size_within
from reelwright.stages.stage import Pass, Stage
from tests.device_work import count_at_scale, count_device_work
from tests.stages.shots import dirty_scan, stages_of


def test_a_dirty_2k_scan_stays_within_its_launches_waits_and_bytes():
    format = PixelFormat("rgb", 10)
    work = count_at_scale(stages_of(), dirty_scan(format, 1556, 2048), format, frames=64)
    assert work.launches <= 100
    assert work.waits + 1 <= 2
    assert work.moved <= 5e9


@pytest.mark.soak
def test_4k_at_16_bits_fits_a_card_of_24_gb():
    format, stages = PixelFormat("rgb", 16), stages_of()
    sample = dirty_scan(format, 3112, 4096, count=3)
    size = batch_size_within(23e9, sample[0], [one for stage in stages for one in stage.passes()], 32)
    assert count_at_scale(stages, sample, format, frames=60, batch_size=size).peak < 20e9


@pytest.mark.parametrize(
    "waiting", [lambda x: x.sum().item(), lambda x: x.nonzero(), lambda x: x[x > 0], lambda x: x.numpy()]
)
def test_each_way_of_waiting_for_the_device_is_counted(waiting):
    class Waiting(Stage):
        def passes(self):
            return [Pass(lambda window: (waiting(window.batch.planes[0]), window.batch)[1])]

    assert count_device_work([Waiting()], [(np.ones((4, 4), np.uint8),)] * 3, PixelFormat("grey")).waits == 1
