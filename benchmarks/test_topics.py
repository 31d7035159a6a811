"""The benchmarks reach into the code, and are too slow to run here. These keep them from going stale."""

import importlib

import numpy as np
import pytest

from benchmarks.__main__ import TOPICS
from benchmarks.quality import methods
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene


@pytest.mark.parametrize("topic", TOPICS)
def test_every_topic_can_be_imported(topic):
    assert callable(importlib.import_module(f"benchmarks.{topic}").run)


def test_every_method_of_the_quality_table_runs():
    frames = damage_shot(render_scene(1, 6, 64, 96), 1).frames
    for name, restore in methods().items():
        restored = restore(frames)
        assert restored.shape == frames.shape, name
        assert np.array_equal(restored, frames) == (name == "damaged"), name
