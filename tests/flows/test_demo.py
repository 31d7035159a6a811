import os
import re
import subprocess
import sys
from dataclasses import replace

import pytest

from reelwright.media import open_film
from reelwright_flows import launch


@pytest.mark.parametrize("engine", ["inline", pytest.param("ray", marks=pytest.mark.soak)])
def test_the_demo_restores_its_reel_and_says_where_everything_is(tmp_path, prefect_home, command, monkeypatch, engine):
    monkeypatch.chdir(tmp_path)
    if engine == "ray":
        words = [sys.executable, "-m", "reelwright_flows", "demo"]
        done = subprocess.run(words, env=os.environ | prefect_home, capture_output=True, text=True)
    else:
        restore = launch.restore_with_progress
        monkeypatch.setattr(
            launch, "restore_with_progress", lambda asked: restore(replace(asked, engine=engine, workers=1))
        )
        done = command("demo")

    assert not done.returncode, done.stderr
    assert "120 frames in 3 shots" in done.stdout
    before, after = map(float, re.findall(r"([\d.]+) dB", done.stdout))
    assert after > before + 6
    named = re.findall(r"demo/\S+", done.stdout)
    assert len(named) == 5
    assert all((tmp_path / path).exists() for path in named)
    assert open_film(tmp_path / "demo" / "side-by-side.mp4")[1].count == 120
