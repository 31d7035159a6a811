"""Holds `METHOD_VERSION` to the pixels that it stands for.

After a change that is meant to alter pixels, raise the version and run `python -m tests.stages.test_golden`.
"""

from pathlib import Path

import numpy as np
import pytest

from reelwright.job.plan.method import METHOD_VERSION
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene
from tests.stages.shots import stages_of
from tests.stages_on_clips import restored

GOLDEN = Path(__file__).with_name(f"golden-{METHOD_VERSION}.npz")
PRESETS, KEPT = ("archive", "full", "local"), slice(1, None, 4)


@pytest.mark.parametrize("preset", PRESETS)
def test_the_method_gives_the_frames_of_its_version(preset):
    with np.load(GOLDEN) as golden:
        apart = np.abs(restored(stages_of(preset), golden["source"])[KEPT].astype(int) - golden[preset])
    # Processors of different kinds round differently, which now and then turns a sample or a small repair.
    assert np.mean(apart > 0) < 0.02
    assert np.mean(apart > 2) < 0.001


if __name__ == "__main__":
    if GOLDEN.exists():
        raise SystemExit(f"{GOLDEN} exists. Other pixels need a higher METHOD_VERSION.")
    for earlier in GOLDEN.parent.glob("golden-*.npz"):
        earlier.unlink()
    source = np.rint(255 * damage_shot(render_scene(3, 12, 72, 96, pace=0.4), 3, dirt=8).frames).astype(np.uint8)
    np.savez_compressed(GOLDEN, source=source, **{name: restored(stages_of(name), source)[KEPT] for name in PRESETS})
