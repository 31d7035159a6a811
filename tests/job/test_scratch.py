import subprocess
import sys

from reelwright.job.process.scratch import scratch_folder, shared_folder

KILLED = """
import os, sys
from reelwright.job.process.scratch import scratch_folder

with scratch_folder(sys.argv[1]) as folder:
    (folder / "log").touch()
    os.kill(os.getpid(), 9)
"""


def test_a_killed_runs_folder_is_removed_and_no_other(tmp_path):
    (foreign := tmp_path / "rw-films").mkdir()
    with scratch_folder(str(tmp_path)) as live:
        subprocess.run([sys.executable, "-c", KILLED, tmp_path])
        assert len(list(tmp_path.glob("*/log"))) == 1
        with scratch_folder(str(tmp_path)) as new:
            assert set(tmp_path.iterdir()) == {foreign, live, new}
    assert list(tmp_path.iterdir()) == [foreign]


def test_a_shared_folder_is_swept_only_once_all_have_left(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with shared_folder("run") as first:
        with shared_folder("run") as second:
            (second / "frames").touch()
        with shared_folder("other") as other:
            assert (first / "frames").exists()
    with scratch_folder():
        assert not first.exists() and not other.exists()
