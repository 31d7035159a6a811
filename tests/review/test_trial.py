import numpy as np
import pytest

import reelwright
from reelwright.media import read_video, write_video
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene
from reelwright_flows.cli import main


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    frames = damage_shot(render_scene(1, 16, 72, 96, pace=0.2), 1).frames
    source = write_video(tmp_path_factory.mktemp("trial") / "<b>.mkv", frames)
    source.with_suffix(".toml").write_text("cuts = [9]\n[[protect]]\nleft = 0\ntop = 0\nwidth = 20\nheight = 20")
    return source


@pytest.fixture
def trial(source, tmp_path, capsys):
    def trial(*words, source=source):
        with pytest.raises(SystemExit) as ended:
            main(["trial", str(source), "-o", str(tmp_path / "out"), *map(str, words)])
        return ended.value.code, capsys.readouterr().err

    return trial


def test_each_variant_has_the_pixels_that_a_whole_run_would_give(trial, source, tmp_path):
    (config := tmp_path / "my copy.toml").write_text("preset = 'copy'")
    status, said = trial("--frames", "6:11", "--preset", "archive", "--config", config)
    assert status == 0, said
    reelwright.restore(source, tmp_path / "night", workers=1)
    out, night = tmp_path / "out", read_video(tmp_path / "night" / source.name)[6:11]
    assert np.array_equal(read_video(out / "trial-archive.mkv"), night)
    assert np.array_equal(read_video(out / "trial-my-copy.mkv"), read_video(source)[6:11])
    assert not np.array_equal(night, read_video(source)[6:11])
    assert read_video(out / "trial.mp4").shape[::2] == (5, 3 * 96)
    page = (out / "index.html").read_text()
    assert "<bdi>&lt;b&gt;</bdi> <small>frames 6 to 10" in page
    assert trial("--frames", "00:00:00:14:00:00:00:16", "--preset", "copy")[0] == 0
    assert "frames 14 to 15" in (out / "index.html").read_text()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--frames", "six"], "such as 100:148"),
        (["--frames", "9:3"], "no frame lies there"),
        (["--frames", "16:20"], "the film has 16"),
        (["--frames", "0:2", "--preset", "best"], "best"),
    ],
)
def test_a_wrong_command_writes_nothing(trial, tmp_path, words, cause):
    status, said = trial(*words)
    assert (status, cause in said, (tmp_path / "out").exists()) == (2, True, False)


def test_anothers_page_is_not_overwritten(trial, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/index.html").write_text("mine")
    assert trial("--frames", "0:2", "--preset", "copy")[0] == 2
    assert (tmp_path / "out/index.html").read_text() == "mine"
