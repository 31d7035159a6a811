import pickle

import numpy as np
import pytest

from reelwright.job.disk import disk_warning
from reelwright.job.estimate import estimate
from reelwright.job.runner import Stopped
from reelwright.media import write_video
from reelwright.store.folder import FolderStore
from tests.job.reels import FRAMES, Steps, files_in, find, run, run_all, write_reel


class Planning(Steps):
    """Stops at the chunks, and keeps the tasks of every step."""

    def run(self, step, tasks):
        self.tasks = getattr(self, "tasks", {}) | {step: tasks}
        if step == "chunks":
            raise Stopped
        return super().run(step, pickle.loads(pickle.dumps(tasks)))


@pytest.fixture(scope="module")
def minute(tmp_path_factory):
    noise = np.random.default_rng(0).integers(60, 200, (1440, 16, 16), np.uint8)
    return write_video(tmp_path_factory.mktemp("minute") / "minute.mkv", noise)


@pytest.mark.soak
def test_a_minute_keeps_two_workers_even_with_halos_under_a_tenth(minute, dest):
    run(minute, dest, planning := Planning(workers=2), settings={"scan.find_cuts": False})
    chunks = [task.chunk for task in planning.tasks["chunks"]]
    assert len(chunks) % 2 == 0 and len({len(chunk.frames) for chunk in chunks}) == 1
    assert 1440 < sum(len(chunk.read) for chunk in chunks) < 1.1 * 1440


@pytest.mark.soak
def test_one_film_gives_every_worker_a_small_task_in_scan_and_restoration(minute, dest):
    run(minute, dest, planning := Planning(workers=12), settings={"scan.find_cuts": False})
    assert len(planning.tasks["scan"]) == 12 and len(planning.tasks["chunks"]) == 12
    assert max(len(pickle.dumps(task)) for task in planning.tasks["chunks"]) < 25_000


def test_a_film_among_many_is_not_split_for_workers_that_the_others_keep_busy(reel, dest):
    write_reel(reel, (64,))
    run(reel, dest, alone := Planning(workers=2))
    write_reel(reel.with_name("second.mkv"), (64,))
    run_all(reel.parent, dest, together := Planning(workers=2))
    assert (len(alone.tasks["chunks"]), len(together.tasks["chunks"])) == (2, 1)


def test_a_dry_run_gives_the_plan_and_the_size_and_writes_nothing(reel, dest):
    reel.with_name("bad.mov").write_bytes(b"no film")
    guess = estimate(find(reel.parent, dest, chunk_frames=12, dry_run=True), workers=1)
    bad, film = guess.films
    assert not dest.exists() and "bad.mov" in bad.reason
    assert (film.frames, film.cuts) == (FRAMES, (8, 18))
    assert [(chunk.first_frame, chunk.frame_count, chunk.halo_frames) for chunk in film.chunks] == [
        (0, 12, 3),
        (12, 12, 3),
    ]
    run(reel, dest)
    assert guess.hours > 0
    growing = [name for name in files_in(dest) if name.endswith((".mkv", "ledger.zip"))]
    assert guess.storage_bytes == pytest.approx(sum((dest / name).stat().st_size for name in growing), rel=0.1)


def test_films_beyond_the_scanned_ones_are_judged_by_their_size(reel, dest, monkeypatch):
    alone = estimate(find(reel, dest))
    for name in "ab":
        write_reel(reel.with_name(f"{name}.mkv"))
    monkeypatch.setattr("reelwright.job.estimate.SCANNED_BYTES", 0)
    monkeypatch.setattr("reelwright.job.estimate.SAMPLED_FILMS", 1)
    guess = estimate(find(reel.parent, dest))
    assert [film.frames for film in guess.films] == [FRAMES, None, None]
    assert guess.storage_bytes == pytest.approx(3 * alone.storage_bytes, rel=0.01)


def test_the_disk_warning_goes_by_the_masters_size_and_not_the_sources(tmp_path, dest, monkeypatch):
    source = write_video(tmp_path / "small.mp4", np.full((48, 96, 128), 99, np.uint8))
    assert disk_warning(find(source, dest)) is None
    monkeypatch.setattr(FolderStore, "free_bytes", lambda self: 10 * source.stat().st_size)
    assert "needs about" in disk_warning(find(source, dest))
