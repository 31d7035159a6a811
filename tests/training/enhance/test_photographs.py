import cv2
import numpy as np
import pytest

from reelwright.errors import UsageError
from reelwright.training.enhance.photographs import PhotographClips
from reelwright.training.enhance.recipe import load_recipe
from tests.training.enhance.tiny import tiny_config


def write_picture(path, shape, dtype=np.uint8):
    picture = np.random.default_rng(0).integers(np.iinfo(dtype).max, size=shape, dtype=dtype)
    path.write_bytes(cv2.imencode(path.suffix.lower(), picture)[1])


def test_photographs_as_people_keep_them_make_moving_clips(tmp_path):
    write_picture(tmp_path / "Été 1.JPG", (1500, 900, 3))
    write_picture(tmp_path / "scan.tif", (40, 60), np.uint16)
    for stray in ("._scan.tif", "notes.txt"):
        (tmp_path / stray).write_text("no picture")
    clips = PhotographClips.read(tmp_path)
    assert len(clips.pictures) == 2
    made = np.stack([clips(np.random.default_rng(seed), 3, 96, 1) for seed in range(8)])
    assert made.shape == (8, 3, 96, 96) and made.min() >= 0 and made.max() <= 1
    assert np.diff(made, axis=1).std() > 0.01


@pytest.mark.parametrize("content", [b"", b"no picture"])
def test_a_broken_photograph_is_named(content, tmp_path):
    (tmp_path / "bad.png").write_bytes(content)
    with pytest.raises(UsageError, match=r"bad\.png: cannot read"):
        PhotographClips.read(tmp_path)


def test_a_missing_folder_is_looked_for_beside_the_config_and_named(tmp_path):
    recipe = load_recipe("denoise", tiny_config(tmp_path, "denoise", photographs='"stills"'))[1]
    assert recipe.photographs == tmp_path / "stills"
    with pytest.raises(UsageError, match="stills: no photographs"):
        PhotographClips.read(recipe.photographs)
