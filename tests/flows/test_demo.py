import os
import re
import subprocess
import sys

import pytest

from reelwright.media import open_film


@pytest.mark.soak
def test_the_demo_restores_its_reel_and_says_where_everything_is(tmp_path, prefect_home):
    environment = os.environ | prefect_home
    command = [sys.executable, "-m", "reelwright_flows", "demo"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    assert done.returncode == 0, done.stderr
    assert "120 frames in 3 shots" in done.stdout
    before, after = map(float, re.findall(r"([\d.]+) dB", done.stdout))
    assert after > before + 6
    named = re.findall(r"demo/\S+", done.stdout)
    assert len(named) == 5
    assert all((tmp_path / path).exists() for path in named)
    assert open_film(tmp_path / "demo" / "side-by-side.mp4")[1].count == 120
