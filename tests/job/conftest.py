import pytest
import torch

from reelwright.job.plan.method import STAGES
from reelwright.stages.stage import Stage, windows
from tests.job.reels import write_reel


class Lift(Stage):
    """Adds a number of codes, and marks the top left pixel as repaired."""

    reach = 2

    def __init__(self, codes):
        self.codes = codes

    def run(self, pictures, shot, wanted):
        for _, window in windows(pictures, shot, wanted, self.reach):
            picture = window[0]
            mask = torch.zeros(picture.size, dtype=torch.bool)
            mask[0, 0] = True
            yield picture.with_units(0, picture.units(0) + self.codes / 255).with_repairs(mask)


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
