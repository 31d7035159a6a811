"""Faults that strike a real process. Those of a cluster are in `test_cluster.py`."""

import shutil
import subprocess
import time
from datetime import datetime, timedelta

import pytest

import reelwright
from reelwright.job.disk import SCAN_BYTES
from reelwright.store import open_store
from tests.flows.runs import (
    CHUNK_FRAMES,
    FILES_PER_CHUNK,
    FRAMES,
    assert_nothing_half_written,
    assert_whole,
    make_film,
)
from tests.flows.waiting import wait_until
from tests.s3_server import S3Server

THIRD_CHUNK = ("chunks", 2 * FILES_PER_CHUNK + 1)
KILL_POINTS = {
    "scan": (("scan", 1), 0),
    "restore": (THIRD_CHUNK, 2 * CHUNK_FRAMES),
    "join": (("join", 1), FRAMES),
    "publish": (("publish", 4), FRAMES),
}


@pytest.fixture(params=["inline", pytest.param("ray", marks=pytest.mark.soak)])
def engine(request):
    if request.param == "ray":
        request.getfixturevalue("prefect_server")
    return "--engine", request.param, "--workers", 1


@pytest.fixture(params=["folder", pytest.param("s3", marks=pytest.mark.soak)])
def dest(request, tmp_path):
    return str(tmp_path / "out") if request.param == "folder" else request.getfixturevalue("bucket")


@pytest.mark.parametrize(
    "moment", [pytest.param(name, marks=() if name == "restore" else pytest.mark.soak) for name in KILL_POINTS]
)
def test_after_a_killed_driver_only_unfinished_chunks_are_redone(start, film, undisturbed, dest, engine, moment):
    trap, finished = KILL_POINTS[moment]
    run = start("restore", film, "-o", dest, *engine, trap=trap)
    run.trapped()
    run.kill()
    wait_until(lambda: not run.survivors(), every_s=0.5)
    assert_nothing_half_written(dest, {"a.mkv": undisturbed})
    (result,) = reelwright.restore(film, dest)
    assert (result.status, result.frames_reused) == ("restored", finished)
    assert_whole(dest, {"a.mkv": undisturbed})


@pytest.mark.soak
@pytest.mark.parametrize("damage", [lambda data: data[: len(data) // 2], lambda data: data[:-4000] + bytes(4000)])
def test_a_damaged_checkpoint_is_made_again(start, film, undisturbed, tmp_path, engine, damage):
    run = start("restore", film, "-o", tmp_path / "out", *engine, trap=THIRD_CHUNK)
    run.trapped()
    checkpoint = max((tmp_path / "out").glob("reelwright/work/**/0-*"), key=lambda path: path.stat().st_size)
    checkpoint.write_bytes(damage(checkpoint.read_bytes()))
    run.release()
    run.finish()
    assert len(run.tasks("chunks")) == FRAMES // CHUNK_FRAMES + 1
    assert_whole(tmp_path / "out", {"a.mkv": undisturbed})


@pytest.mark.soak
def test_a_source_replaced_in_mid_run_is_never_mixed_with_the_new_one(start, film, undisturbed, tmp_path, dest, engine):
    source = open_store(f"{dest}/in")
    source.write("a.mkv", make_film(tmp_path / "old.mkv", seed=2).read_bytes())
    run = start("restore", source.url, "-o", f"{dest}/out", *engine, trap=THIRD_CHUNK)
    run.trapped()
    source.write("a.mkv", film.read_bytes())
    run.release()
    assert "changed" in run.finish(1)["a.mkv"]["reason"]
    assert not open_store(dest).stat("out/a.mkv")
    (result,) = reelwright.restore(source.url, f"{dest}/out")
    assert result.frames_reused == 0
    assert_whole(f"{dest}/out", {"a.mkv": undisturbed})


@pytest.mark.soak
def test_two_runs_at_once_publish_each_film_once(start, film, undisturbed, tmp_path, dest, engine):
    (tmp_path / "in").mkdir()
    shutil.copy(film, tmp_path / "in/a.mkv")
    first = start("restore", tmp_path / "in", "-o", dest, *engine, trap=THIRD_CHUNK)
    first.trapped()
    shutil.copy(film, tmp_path / "in/b.mkv")
    second = start("restore", tmp_path / "in", "-o", dest, *engine)
    wait_until(lambda: "b.mkv: restored" in second.stderr)
    first.release()
    assert first.finish()["a.mkv"]["status"] == "restored"
    assert {name: film["status"] for name, film in second.finish().items()} == {"a.mkv": "skipped", "b.mkv": "restored"}
    assert_whole(dest, {"a.mkv": undisturbed, "b.mkv": undisturbed})


@pytest.mark.soak
def test_a_run_that_slept_past_its_lease_does_not_publish_again(start, film, undisturbed, dest):
    arguments = "restore", film, "-o", dest, "--engine", "inline", "--set", "storage.lease_s=3"
    sleeper = start(*arguments, trap=THIRD_CHUNK)
    (process := sleeper.trapped()).suspend()
    assert start(*arguments).finish()["a.mkv"]["status"] == "restored"
    published = open_store(dest).stat("a.mkv")
    process.resume()
    sleeper.release()
    assert sleeper.finish()["a.mkv"]["status"] == "skipped"
    assert open_store(dest).stat("a.mkv") == published
    assert_whole(dest, {"a.mkv": undisturbed})


@pytest.mark.soak
def test_a_full_disk_is_foretold_and_explained_and_finished_work_is_kept(start, film, undisturbed, tmp_path):
    disk, out = tmp_path / "disk", tmp_path / "out"
    disk.mkdir()
    if subprocess.run(["unshare", "--mount", "mount", "-t", "tmpfs", "none", disk], capture_output=True).returncode:
        pytest.skip("a small disk needs a mount namespace")
    # The disk exists only for that one process tree, so what it holds is copied out at the end.
    size = film.stat().st_size // 2 + SCAN_BYTES
    script = f'mount -t tmpfs -o size={size} none "$DISK" && "$@"; status=$?; cp -a "$DISK" "$OUT"; exit $status'
    prefix, places = ["unshare", "--mount", "sh", "-c", script, "sh"], {"DISK": str(disk), "OUT": str(out)}
    run = start("restore", film, "-o", disk, "--workers", 1, prefix=prefix, environment=places)
    assert "No space left" in run.finish(1)["a.mkv"]["reason"]
    assert "this run needs about" in run.stderr.splitlines()[0]
    assert_nothing_half_written(out, {"a.mkv": undisturbed})
    (result,) = reelwright.restore(film, out)
    assert 0 < result.frames_reused < FRAMES
    assert_whole(out, {"a.mkv": undisturbed})


@pytest.mark.soak
@pytest.mark.parametrize("engine_name", ["inline", "ray"])
def test_a_run_outlasts_half_a_minute_without_s3(start, film, undisturbed, tmp_path, prefect_home, engine_name):
    (tmp_path / "s3").mkdir()
    with S3Server(tmp_path / "s3") as server, pytest.MonkeyPatch.context() as patch:
        for name, value in (server.environment | prefect_home).items():
            patch.setenv(name, value)
        bucket = server.new_bucket()
        open_store(bucket).write("in/a.mkv", film.read_bytes())
        run = start("restore", f"{bucket}/in", "-o", f"{bucket}/out", "--engine", engine_name, trap=THIRD_CHUNK)
        run.trapped()
        server.kill()
        run.release()
        time.sleep(30)
        assert run.process.poll() is None
        server.start()
        assert run.finish()["a.mkv"]["status"] == "restored"
        assert_whole(f"{bucket}/out", {"a.mkv": undisturbed})


@pytest.mark.soak
@pytest.mark.parametrize("engine_name", ["inline", "ray"])
def test_until_lets_the_chunk_in_hand_finish_and_starts_no_other(
    start, film, undisturbed, tmp_path, prefect_server, engine_name
):
    until = datetime.now() + timedelta(seconds=90)
    options = "--engine", engine_name, "--workers", 1, "--until", f"{until:%H:%M:%S}"
    run = start("restore", film, "-o", tmp_path / "out", *options, trap=THIRD_CHUNK)
    run.trapped()
    wait_until(lambda: datetime.now() > until, every_s=1)
    run.release()
    assert run.finish(3)["a.mkv"]["status"] == "stopped"
    (result,) = reelwright.restore(film, tmp_path / "out")
    assert result.frames_reused == 3 * CHUNK_FRAMES
    assert_whole(tmp_path / "out", {"a.mkv": undisturbed})
