import numpy as np
import pytest
import torch

from benchmarks.stage_runs import restored_shot
from reelwright.motion.stage import Motion, MotionSettings
from reelwright.restoration.dirt.caution import CLEAN_ODDS, caution
from reelwright.restoration.dirt.evidence import CELL, Evidence, View
from reelwright.synthetic.textures import texture


@pytest.mark.parametrize(("arm", "specks", "doubt"), [(True, 0, CLEAN_ODDS), (False, 0, 0), (True, 4, 0)])
def test_a_mark_is_doubted_beside_something_odd_in_a_picture_that_is_otherwise_clean(arm, specks, doubt):
    frames = np.stack([0.2 + 0.3 * texture(3, False)[:192, :256]] * 5)
    frames[2, 80:96, 120:136] = 0.95
    if arm:
        frames[2, 84:92, 136:184] = 0.8
    pictures = restored_shot([Motion(MotionSettings(pixels=3000), "patch")], frames)
    evidence = Evidence.gather({picture.index - 2: View.of(picture) for picture in pictures})
    judged = torch.zeros(1, 192 // CELL, 256 // CELL)
    judged[0, 20:24, 30:34] = 1
    judged[0, 4, 4 : 4 + 14 * specks : 14] = 0.25
    assert caution(evidence, judged, judged)[0, 22, 32] == pytest.approx(doubt, abs=0.2)
