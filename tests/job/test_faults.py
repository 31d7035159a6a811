import itertools
import os
import shutil
import threading
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import av
import pytest

from reelwright.errors import StoreError
from reelwright.job.film import restore_film
from reelwright.job.inline import run_inline
from reelwright.job.plan.method import STAGES
from reelwright.job.records.state import list_states
from reelwright.job.runner import Stopped, Worker
from reelwright.job.steps import chunk
from reelwright.media import read_video, write_video
from reelwright.review.verify import verify
from reelwright.settings import load_settings
from reelwright.store import open_store
from reelwright.store.folder import FolderStore
from reelwright.store.layout import Layout
from reelwright.store.lease import Lease
from tests.job.reels import (
    FRAMES,
    Steps,
    files_in,
    find,
    flip_byte,
    manifest_of,
    reel_frames,
    rows,
    run,
    run_all,
    write_film_file,
    write_reel,
    write_scan,
)

LAYOUT = Layout("reel.mkv")


class Killed(BaseException):
    pass


class Failing(FolderStore):
    """After so many changes, every further one raises `error`. Renewing the lease does not count."""

    def __init__(self, root, changes, error=Killed):
        super().__init__(str(root))
        self.left, self.error = changes, error

    def change(self, key):
        self.left -= key != LAYOUT.lease
        if self.left < 0:
            raise self.error

    def write(self, key, data, expected=None):
        self.change(key)
        return super().write(key, data, expected)

    @contextmanager
    def create(self, key):
        with super().create(key) as sink:
            yield sink
            self.change(key)

    def delete(self, keys):
        if keys := list(keys):
            self.change(keys[0])
        super().delete(keys)


def stop():
    raise Stopped


def assert_sound(dest, lifts=10):
    run_id = manifest_of(dest).run_id
    assert (lifts == (read_video(dest / "reel.mkv") - reel_frames()).T).all()
    assert [(row["frame"], row["run_id"]) for row in rows(dest, "frames")] == [(n, run_id) for n in range(FRAMES)]
    assert [row["run_id"] for row in rows(dest, "shots") + rows(dest, "films")] == [run_id] * 4
    assert not next(verify(open_store(dest))).faults
    assert not (dest / "reelwright/work").exists()


@pytest.mark.parametrize(
    "again", [pytest.param(False, marks=pytest.mark.soak), True], ids=["first", "over an old master"]
)
def test_a_kill_at_any_point_costs_only_unfinished_chunks(reel, tmp_path, again):
    (start := tmp_path / "start").mkdir()
    needed, lifts = set(range(FRAMES)), 10
    if again:
        run(reel, start)
        write_film_file(reel, "[[shot]]\nframe = 9\nflicker.strength = 0.5")
        needed, lifts = set(range(8, 18)), [10] * 8 + [5] * 10 + [10] * 6
    for changes in itertools.count():
        dest = shutil.copytree(start, tmp_path / str(changes))
        (job,), first = find(reel, dest, chunk_frames=8 if again else 12), Steps()
        try:
            restore_film(replace(job, dest=Failing(dest, changes)), first)
            break
        except Killed:
            (dest / LAYOUT.lease).unlink(missing_ok=True)  # as if this process had died
        assert run(reel, dest, second := Steps()).done
        assert second.frames == sorted(needed - set(first.frames))
        assert_sound(dest, lifts)
    assert changes > 15


def test_an_old_master_that_a_killed_run_replaced_is_not_taken_for_the_old_one(reel, dest):
    run(reel, dest)
    assert run(reel, dest, Steps(publish=stop), settings={"flicker.strength": 0.5}).status == "stopped"
    assert run(reel, dest).status == "restored"
    assert_sound(dest)


@pytest.mark.parametrize("touched", [False, True], ids=["untouched", "damaged since"])
def test_a_movie_that_was_joined_before_an_interruption_is_not_written_again(reel, dest, touched):
    assert run(reel, dest, Steps(publish=stop)).status == "stopped"
    if touched:
        flip_byte(dest / "reel.mkv", 5000)
    written = (dest / "reel.mkv").stat().st_ctime_ns
    assert run(reel, dest).status == "restored"
    assert ((dest / "reel.mkv").stat().st_ctime_ns != written) == touched
    assert_sound(dest)


@pytest.mark.parametrize("suffix", [chunk.PICTURE, chunk.MASK, chunk.LEDGER])
@pytest.mark.parametrize("damage", ["flipped", "cut short", "deleted"])
def test_a_damaged_checkpoint_alone_is_redone(reel, dest, suffix, damage):
    run(reel, dest, Steps(join=stop), chunk_frames=12)
    (path,) = (dest / LAYOUT.checkpoints).glob(f"12-24-*{suffix}")
    if damage == "flipped":
        flip_byte(path, path.stat().st_size // 2 if suffix != chunk.MASK else last_packet_position(path))
    elif damage == "cut short":
        path.write_bytes(path.read_bytes()[:-300])
    else:
        path.unlink()
    assert run(reel, dest, steps := Steps()).status == "restored"
    assert steps.chunks == [range(12, 24)]
    assert_sound(dest)


@pytest.mark.parametrize("damage", [lambda path: flip_byte(path, 3000), Path.unlink], ids=["flipped", "deleted"])
def test_no_frame_of_a_folder_appears_before_all_are_read_back(reel, dest, damage):
    class Looking(Steps):
        def run(self, step, tasks):
            assert step != "chunks" or not (dest / "reel").exists()
            return super().run(step, tasks)

    dpx = {"output.format": "dpx"}
    run(reel, dest, Steps(join=stop), settings=dpx, chunk_frames=12)
    damage(next((dest / LAYOUT.checkpoints).parent.glob("*/12-24-*/23")))
    assert run(reel, dest, steps := Looking(workers=3), settings=dpx).status == "restored"
    assert steps.chunks == [range(12, 24)] and not (dest / "reelwright/work").exists()
    assert (read_video(dest / "reel") == reel_frames() + 10).all() and not next(verify(open_store(dest))).faults


def last_packet_position(path):
    with av.open(path, format="matroska") as container:
        packet = [packet for packet in container.demux() if packet.size][-1]
        return packet.pos + packet.size // 2


def test_a_damaged_scan_is_redone(reel, dest):
    def damage():
        flip_byte(next((dest / LAYOUT.checkpoints).glob("*survey*")), 200)

    assert run(reel, dest, steps := Steps(plan=damage)).status == "restored"
    assert steps.ran.count("scan") == 2
    assert_sound(dest)


def test_damage_in_an_old_master_is_not_carried_into_the_new_one(reel, dest):
    run(reel, dest)
    flip_byte(dest / "reel.mkv", 2000)
    write_film_file(reel, "[[shot]]\nframe = 9\nflicker.strength = 0.5")
    assert run(reel, dest).status == "restored"
    assert_sound(dest, [10] * 8 + [5] * 10 + [10] * 6)


@pytest.mark.parametrize("step", ["scan", "chunks", "join", "publish"])
def test_a_source_replaced_in_mid_run_is_not_marked_done(reel, dest, step):
    write_reel(reel, seed=1)

    def swap():
        write_video(reel.with_name("new.mkv"), reel_frames()).replace(reel)

    result = run(reel, dest, Steps(**{step: swap}))
    assert result.status == "failed" and "changed while it was being restored" in result.reason
    assert manifest_of(dest) is None
    assert run(reel, dest).status == "restored"
    assert_sound(dest)


def test_weights_replaced_in_mid_run_leave_no_checkpoint_under_the_old_ones_key(reel, dest, tmp_path, monkeypatch):
    (weights := tmp_path / "mine.safetensors").write_text("old")
    os.utime(weights, (1e9, 1e9))
    monkeypatch.setattr(type(STAGES["master"](load_settings())[0]), "weights", (weights,))
    assert "mine.safetensors" in run(reel, dest, Steps(chunks=lambda: weights.write_text("new"))).reason
    weights.write_text("old")
    result = run(reel, dest)
    assert (result.status, result.frames_reused) == ("restored", 0)


def test_a_sequence_that_gains_frames_is_not_marked_done(tmp_path, dest, lifting):
    scan = write_scan(tmp_path / "scan", reel_frames()[:6])
    result = run(scan, dest, Steps(join=lambda: write_scan(scan, reel_frames()[6:8], first=7)))
    assert result.status == "failed" and not (dest / "scan.mkv").exists()
    result = run(scan, dest)
    assert (result.film, result.frames) == ("scan.mkv", 8)


def test_a_full_disk_fails_the_film_and_keeps_its_chunks(reel, dest):
    (job,) = find(reel, dest, chunk_frames=12)
    full = Failing(dest, 9, StoreError("No space left on device"))
    result = restore_film(replace(job, dest=full), Steps())
    assert (result.status, result.reason) == ("failed", "No space left on device")
    assert not (dest / "reel.mkv").exists()
    (dest / LAYOUT.lease).unlink(missing_ok=True)
    assert run(reel, dest).frames_reused == 12
    assert_sound(dest)


def test_a_film_that_another_run_holds_is_left_alone(reel, dest):
    with Lease(open_store(dest), LAYOUT.lease, 60):
        assert run(reel, dest).status == "busy"
        assert files_in(dest) == [LAYOUT.lease]


def test_a_run_that_lost_its_lease_writes_no_master(reel, dest):
    usurper = Lease(open_store(dest), LAYOUT.lease, 60)

    def take_over():
        (dest / LAYOUT.lease).unlink()
        usurper.acquire()

    assert run(reel, dest, Steps(join=take_over)).status == "busy"
    assert not (dest / "reel.mkv").exists()
    assert [state.status for state in list_states(open_store(dest))] == ["running"]
    usurper.release()


def test_two_runs_at_once_publish_a_film_once(reel, dest):
    runs, results = [find(reel, dest, chunk_frames=size) for size in (5, 9)], []
    threads = [threading.Thread(target=lambda jobs=jobs: results.extend(run_inline(jobs, 1))) for jobs in runs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sorted(result.status for result in results) == ["restored", "skipped"]
    assert_sound(dest)


def test_a_bad_file_fails_alone_is_counted_and_set_aside_until_it_changes(reel, dest):
    (bad := reel.with_name("bad.mov")).write_bytes(b"not a film")
    passes = [run_all(reel.parent, dest, max_attempts=2) for _ in range(3)]
    assert [[result.status for result in results] for results in passes] == [
        ["failed", "restored"],
        ["failed", "skipped"],
        ["set_aside", "skipped"],
    ]
    (state,) = list_states(open_store(dest))
    assert (state.film, state.attempts, state.reason) == ("bad.mkv", 2, passes[2][0].reason)
    assert str(bad) in state.reason
    assert {row["film"]: row["status"] for row in rows(dest, "films")} == {"bad.mkv": "failed", "reel.mkv": "done"}
    assert run_all(reel.parent, dest)[0].status == "failed"
    write_video(reel.with_name("mended.mkv"), reel_frames(seed=1)).replace(bad)
    assert run_all(reel.parent, dest, max_attempts=2)[0].status == "restored"
    assert not list_states(open_store(dest))


def test_a_mistake_in_the_film_file_fails_that_film_with_a_record(reel, dest):
    write_film_file(reel, "flicker.strenght = 1")
    assert "strength" in run(reel, dest).reason
    assert run(reel, dest, max_attempts=1).status == "set_aside"


def test_a_stopped_film_shows_how_far_it_got(reel, dest):
    class Counting(Steps):
        def frames_done(self):
            return len(self.frames)

    run(reel, dest, Counting(join=stop))
    (state,) = list_states(open_store(dest))
    assert (state.status, state.step, state.frames_done, state.frames) == ("stopped", "join", FRAMES, FRAMES)


@pytest.mark.parametrize("step", ["probe", "scan", "chunks", "join"])
def test_a_stop_in_the_middle_of_a_read_is_no_fault_of_the_film(reel, tmp_path, capfd, step):
    class Impatient(Steps):
        def run(self, now, tasks):
            calls = itertools.count()
            worker = Worker(on_frames=lambda frames: now == step and next(calls) >= self.patience and stop())
            return [task(worker) for task in tasks]

    for patience in (0, 1, 2, 3, 5, 8, 13, 21):
        runner = Impatient()
        runner.patience = patience
        result = run(reel, tmp_path / "restored", runner)
        assert result.status == "stopped" or (patience and result.done), result.reason
        if result.done:
            break
    assert not capfd.readouterr().err


def test_a_fault_after_the_lease_was_taken_over_is_not_the_films(reel, dest):
    def take_over():
        (dest / LAYOUT.lease).write_text("another run's")
        raise StoreError("the checkpoints are gone")

    assert run(reel, dest, Steps(join=take_over)).status == "busy"
