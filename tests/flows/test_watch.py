import json
import os
import shutil
import signal

import pytest

from reelwright.store import open_store, s3_requests
from reelwright_flows.cli.watch import ATTEMPTS
from tests.flows.runs import assert_whole, make_film
from tests.flows.waiting import wait_until


@pytest.fixture
def one_pass(command):
    def one_pass(root, *options):
        ended = command("watch", f"{root}/in", "-o", f"{root}/out", "--once", "--preset", "copy", "--json", *options)
        return {film["film"]: film["status"] for film in json.loads(ended.stdout)["films"]}

    return one_pass


def test_a_pass_restores_what_is_new_or_changed_and_downloads_nothing_else(one_pass, bucket, tmp_path):
    store = open_store(bucket)
    first, second = (make_film(tmp_path / f"{seed}.mkv", seed, frames=6).read_bytes() for seed in (1, 2))
    assert one_pass(bucket) == {}
    store.write("in/a.mkv", first)
    store.write("in/b.mkv", first)
    assert one_pass(bucket) == {"a.mkv": "restored", "b.mkv": "restored"}
    store.write("in/b.mkv", second)
    fetched, events = set(), s3_requests.client().meta.events
    events.register("provide-client-params.s3.GetObject", note := lambda params, **_: fetched.add(params["Key"]))
    assert one_pass(bucket) == {"a.mkv": "skipped", "b.mkv": "restored"}
    events.unregister("provide-client-params.s3.GetObject", note)
    assert {key for key in fetched if key.startswith("in/")} == {"in/b.mkv"}
    assert set(one_pass(bucket, "--set", "flicker.strength=1").values()) == {"restored"}


def test_a_file_that_is_still_arriving_waits(one_pass, tmp_path):
    film = make_film(tmp_path / "in/a.mkv", frames=6)
    assert one_pass(tmp_path, "--settle", "1h") == {"a.mkv": "arriving"}
    os.utime(film, (1e9, 1e9))
    assert one_pass(tmp_path, "--settle", "1h") == {"a.mkv": "restored"}


def test_a_film_that_keeps_failing_is_set_aside_until_asked_for_or_changed(one_pass, bucket, tmp_path):
    open_store(bucket).write("in/a.mkv", b"no film")
    assert [one_pass(bucket)["a.mkv"] for _ in range(ATTEMPTS + 1)] == ["failed"] * ATTEMPTS + ["set_aside"]
    assert one_pass(bucket, "--retry-failed") == {"a.mkv": "failed"}
    assert one_pass(bucket) == {"a.mkv": "set_aside"}
    open_store(bucket).write("in/a.mkv", make_film(tmp_path / "a.mkv", frames=6).read_bytes())
    assert one_pass(bucket) == {"a.mkv": "restored"}


def test_a_cold_object_is_reported(command, s3_server, bucket, film):
    s3_server.client.put_object(Bucket=bucket[5:], Key="in/a.mkv", Body=film.read_bytes(), StorageClass="GLACIER")
    ended = command("watch", f"{bucket}/in", "-o", f"{bucket}/out", "--once")
    assert ended.returncode == 1
    assert "cold storage" in ended.stderr


@pytest.mark.parametrize(
    "schedule",
    [
        pytest.param(("--every", "1h"), id="first-pass"),
        pytest.param(("--every", "20s"), id="interval", marks=pytest.mark.soak),
        pytest.param(("--cron", "* * * * *", "--engine", "ray"), id="cron", marks=pytest.mark.soak),
    ],
)
def test_a_served_deployment_makes_passes_until_ctrl_c(start, film, undisturbed, tmp_path, prefect_home, schedule):
    (tmp_path / "in").mkdir()
    names = ["a.mkv"] if "1h" in schedule else ["a.mkv", "b.mkv"]
    run = start("watch", tmp_path / "in", "-o", tmp_path / "out", "--settle", "0s", *schedule, environment=prefect_home)
    for name in names:
        shutil.copy(film, tmp_path / name)
        (tmp_path / name).rename(tmp_path / "in" / name)
        wait_until(lambda name=name: f'"{name}"' in run.stdout or run.process.poll() is not None, 480, every_s=0.5)
    run.press_ctrl_c()
    run.finish(130)
    wait_until(lambda: not run.survivors(), patience_s=2, every_s=0.5)
    assert_whole(tmp_path / "out", dict.fromkeys(names, undisturbed))


@pytest.mark.soak
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM], ids=lambda sent: sent.name)
def test_stopping_watch_stops_its_pass(start, tmp_path, prefect_home, sent):
    make_film(tmp_path / "in/a.mkv", frames=3000)
    options = "--settle", "0s", "--every", "1h", "--engine", "ray"
    run = start("watch", tmp_path / "in", "-o", tmp_path / "out", *options, environment=prefect_home)
    wait_until(lambda: list(tmp_path.glob("out/reelwright/work/checkpoints/*/*")), 480, every_s=0.5)
    run.process.send_signal(sent)
    run.finish(130)
    wait_until(lambda: not run.survivors(), patience_s=2, every_s=0.5)
    assert not (tmp_path / "out/a.mkv").exists()
    assert not list(tmp_path.glob("out/reelwright/work/leases/*"))
