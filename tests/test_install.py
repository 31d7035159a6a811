import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from reelwright.media import read_video, write_video
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene

ROOT = Path(__file__).parents[1]


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def built_wheel(folder):
    python("-m", "build", "--no-isolation", "--wheel", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


def git_url(_):
    if not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("package", [built_wheel, pytest.param(git_url, marks=pytest.mark.soak)])
def test_an_installed_copy_restores_a_clip(package, tmp_path):
    site = tmp_path / "site"
    python("-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "-t", site, package(tmp_path))
    shot = damage_shot(render_scene(1, 12, 72, 96, pace=0.2), 1)
    write_video(tmp_path / "clip.mkv", shot.frames)
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}

    assert str(site) in python("-c", "import reelwright; print(reelwright.__file__)", **outside)
    python(site / "bin" / "reelwright", "restore", "clip.mkv", "-o", "out", "--preset", "full", **outside)

    restored = read_video(tmp_path / "out" / "clip.mkv") / 255
    assert np.mean((restored - shot.truth) ** 2) < np.mean((shot.frames - shot.truth) ** 2) / 2
    assert (site / "reelwright_flows" / "dashboard" / "templates" / "base.html").exists()
