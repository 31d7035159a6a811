"""The command as a real process, and what must hold of DEST afterwards."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from reelwright.store import open_store
from reelwright.store.layout import METRICS, WORK
from tests.flows.waiting import PATIENCE_S, wait_until
from tests.media.clips import ffmpeg, framemd5

ROOT = Path(__file__).parents[2]
IMPORT_PATH = os.pathsep.join(map(str, [ROOT, ROOT / "pipeline", ROOT / "flows"]))
FRAMES, CHUNK_FRAMES = 20, 4
FILES_PER_CHUNK = 3


def make_film(path, seed=1, frames=FRAMES):
    """Flickering, grainy, and with sound."""
    path.parent.mkdir(parents=True, exist_ok=True)
    damage = f"eq=brightness='0.06*sin(n*n)':eval=frame,noise=alls=8:allf=t:all_seed={seed}"
    picture, sound = f"testsrc2=s=96x64:r=24:d={frames / 24},{damage}", f"sine=d={frames / 24}"
    ffmpeg("-f", "lavfi", "-i", picture, "-f", "lavfi", "-i", sound, "-c:v", "ffv1", "-c:a", "flac", path)
    return path


class Run:
    """With `trap=(step, count)` a worker stops before that file of that step; see `tests.flows.trap`."""

    def __init__(self, folder, arguments, trap=None, environment=None, prefix=()):
        self.folder = Path(tempfile.mkdtemp(prefix="run-", dir=folder))
        program = ["tests.flows.trap", self.folder, *trap] if trap else ["reelwright_flows"]
        options = ["--json", "--chunk-frames", CHUNK_FRAMES] if arguments[0] != "doctor" else []
        with (self.folder / "stdout").open("w") as stdout, (self.folder / "stderr").open("w") as stderr:
            self.process = subprocess.Popen(
                list(map(str, [*prefix, sys.executable, "-m", *program, *arguments, *options])),
                env=os.environ | {"PYTHONPATH": IMPORT_PATH, "TEST_RUN": str(self.folder)} | (environment or {}),
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
                # A shell starts its background jobs with Ctrl-C ignored, and children inherit that.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )

    def _read(self, name):
        return (self.folder / name).read_text() if (self.folder / name).exists() else ""

    stdout = property(lambda self: self._read("stdout"))
    stderr = property(lambda self: self._read("stderr"))

    def tasks(self, step=None):
        return [task for task in map(json.loads, self._read("tasks").splitlines()) if step in (None, task["step"])]

    def trapped(self):
        """The process that waits in the trap, once one does."""
        wait_until(lambda: self._read("sprung") or self.process.poll() is not None)
        assert self._read("sprung"), self.stderr
        return psutil.Process(int(self._read("sprung")))

    def release(self):
        (self.folder / "go").touch()

    def finish(self, status=0):
        """Each film's result by name."""
        assert self.process.wait(2 * PATIENCE_S) == status, self.stderr
        assert "Traceback" not in self.stderr, self.stderr
        return {film["film"]: film for line in self.stdout.splitlines() for film in json.loads(line)["films"]}

    def kill(self):
        self.process.kill()
        self.process.wait()

    def press_ctrl_c(self):
        os.killpg(self.process.pid, signal.SIGINT)

    def survivors(self):
        """The processes that it started, directly or not, and that still live."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                # Ray's workers write their title over their environment, but stay in the session.
                marked = process.environ().get("TEST_RUN") == str(self.folder)
                if process.status() != psutil.STATUS_ZOMBIE and (marked or os.getsid(process.pid) == self.process.pid):
                    found.append(process)
        return found


def master_frames(dest, film):
    with tempfile.NamedTemporaryFile(suffix=".mkv") as copy:
        copy.write(open_store(dest).read(film)[0])
        copy.flush()
        return framemd5(copy.name)


def assert_whole(dest, expected):
    """Each master has the frames of an undisturbed run and each row once, and nothing is left over."""
    store = open_store(dest)
    for film, frames in expected.items():
        assert master_frames(dest, film) == frames

    def rows(table, *columns):
        tables = [pq.read_table(pa.py_buffer(store.read(entry.key)[0])) for entry in store.list(f"{METRICS}/{table}")]
        return sorted(tuple(row[name] for name in columns) for table in tables for row in table.to_pylist())

    assert rows("frames", "film", "frame") == [
        (film, n) for film in sorted(expected) for n in range(len(expected[film]))
    ]
    assert [film for film, status in rows("films", "film", "status") if status == "done"] == sorted(expected)
    shots = rows("shots", "film", "shot", "frame_count")
    assert sum(count for _, _, count in shots) == sum(map(len, expected.values()))
    assert sorted(entry.key for entry in store.list() if "/" not in entry.key) == sorted(expected)
    assert [entry.key for entry in store.list(WORK) if "bad" not in entry.key] == []
    assert store.discard_unfinished("") == 0


def assert_nothing_half_written(dest, expected):
    """In mid-run, whatever has a final name is complete."""
    store = open_store(dest)
    for entry in store.list():
        if entry.key in expected:
            assert master_frames(dest, entry.key) == expected[entry.key]
        elif entry.key.endswith(".parquet"):
            pq.read_table(pa.py_buffer(store.read(entry.key)[0]))
        elif entry.key.endswith(".json"):
            json.loads(store.read(entry.key)[0])
