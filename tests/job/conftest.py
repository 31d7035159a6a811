import pytest
import torch

from reelwright.job.plan.method import STAGES
from reelwright.stages.stage import Pass, Stage
from tests.job.reels import write_reel


class Lift(Stage):
    """Adds a number of codes, and marks the top left pixel as repaired."""

    def __init__(self, codes):
        self.codes = codes

    def passes(self):
        return [Pass(self._lift, reach=2)]

    def _lift(self, window):
        batch = window.batch
        mask = torch.zeros(len(batch), *batch.size, dtype=torch.bool)
        mask[:, 0, 0] = True
        return batch.with_units(0, batch.units(0) + self.codes / 255).with_repairs(mask)


@pytest.fixture
def lifting(monkeypatch):
    """In place of the restoration, frames get brighter by ten times `flicker.strength`: quick, and easy to predict."""
    monkeypatch.setitem(
        STAGES,
        "master",
        lambda settings: [Lift(round(10 * settings.flicker.strength))] if settings.flicker.strength else [],
    )


@pytest.fixture
def reel(tmp_path, lifting):
    return write_reel(tmp_path / "reels" / "reel.mkv")


@pytest.fixture
def dest(tmp_path):
    return tmp_path / "restored"
