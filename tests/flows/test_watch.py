import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from reelwright.store import open_store, s3_requests
from reelwright.store.lease import BusyError
from reelwright_flows.cli.watch import ATTEMPTS
from reelwright_flows.orchestration.server import NO_TELEMETRY
from reelwright_flows.request import RunRequest
from tests.flows.runs import assert_whole, make_film, master_frames
from tests.flows.waiting import wait_until
from tests.media.clips import ffmpeg
from tests.s3_server import free_ports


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
    assert one_pass(bucket, "--replace") == {"a.mkv": "skipped", "b.mkv": "restored"}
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
        pytest.param(("--every", "20s"), id="interval", marks=pytest.mark.soak),
        pytest.param(("--cron", "* * * * *", "--engine", "ray"), id="cron", marks=pytest.mark.soak),
    ],
)
def test_a_served_deployment_makes_passes_until_ctrl_c(start, film, undisturbed, tmp_path, prefect_home, schedule):
    (tmp_path / "in").mkdir()
    names = ["a.mkv", "b.mkv"]
    run = start("watch", tmp_path / "in", "-o", tmp_path / "out", "--settle", "0s", *schedule, environment=prefect_home)
    for name in names:
        ffmpeg("-i", film, "-c", "copy", "-metadata", f"title={name}", tmp_path / name)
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


def outcomes(run):
    assert run.process.poll() is None, run.stderr
    return re.findall(r"^\d{4}-[\d-]+ [\d:]+ (.*)", run.stderr, re.M)


def in_mid_pass(start, tmp_path, *options, **named):
    """`watch`, with a pass that is suspended while it holds a film. Returns both."""
    make_film(tmp_path / "in/a.mkv", frames=300)
    options = "--settle", "0s", "--preset", "copy", *options
    arguments = "watch", tmp_path / "in", "-o", tmp_path / "out", *options
    run = start(*arguments, **named)
    (lease,) = wait_until(lambda: outcomes(run) or list(tmp_path.glob("out/reelwright/work/leases/*.json")), 480, 0.01)
    (process := psutil.Process(json.loads(lease.read_text())["pid"])).suspend()
    return run, process, arguments


@pytest.mark.soak
@pytest.mark.parametrize(
    "schedule", [("--every", "15s"), ("--cron", "0 0 1 1 *", "--retry-failed")], ids=["interval", "cron"]
)
def test_after_a_power_cut_watch_finishes_the_pass_that_it_was_in(start, tmp_path, prefect_home, inbox, schedule):
    run, _, arguments = in_mid_pass(start, tmp_path, "--notify", inbox.url, *schedule, environment=prefect_home)
    for process in run.survivors():
        with suppress(psutil.NoSuchProcess):
            process.kill()
    run = start(*(word for word in arguments if word != "--retry-failed"), environment=prefect_home)
    assert wait_until(lambda: outcomes(run), 480, 0.5)[0] == "1 film: 1 restored."
    assert wait_until(lambda: inbox.messages)[0]["type"] == "success"
    run.press_ctrl_c()
    run.finish(130)
    wait_until(lambda: not run.survivors(), patience_s=10, every_s=0.5)
    assert_whole(tmp_path / "out", {"a.mkv": master_frames(tmp_path / "in", "a.mkv")})
    records = [path.read_bytes() for path in Path(prefect_home["PREFECT_HOME"]).glob("prefect.db*")]
    assert any(str(tmp_path).encode() in record for record in records)
    assert not any(inbox.secret.encode() in record for record in (*records, run.stderr.encode()))


@pytest.mark.soak
def test_a_killed_pass_is_reported_and_the_next_one_goes_on(start, tmp_path, prefect_home, inbox):
    run, process, _ = in_mid_pass(start, tmp_path, "--every", "10s", "--notify", inbox.url, environment=prefect_home)
    process.kill()
    wait_until(lambda: len(outcomes(run)) > 2, 480, 0.5)
    assert outcomes(run)[0].startswith("The pass was cut short")
    assert outcomes(run)[1:3] == ["1 film: 1 restored.", "1 film: 1 done earlier."]
    assert [message["type"] for message in inbox.messages] == ["failure", "success"]


@pytest.mark.soak
def test_a_long_outage_of_prefect_ends_neither_the_pass_nor_watch(start, tmp_path, prefect_home):
    port = free_ports(1)[0]
    serving = [
        sys.executable,
        "-m",
        "prefect",
        "server",
        "start",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "--no-ui",
    ]
    settings = prefect_home | NO_TELEMETRY | {"PREFECT_API_URL": f"http://127.0.0.1:{port}/api"}

    @contextmanager
    def server():
        with subprocess.Popen(serving, env=os.environ | settings) as process:
            try:
                wait_until(
                    lambda: any(each.status == "LISTEN" for each in psutil.Process(process.pid).net_connections())
                )
                yield
            finally:
                process.kill()

    impatient = settings | {"PREFECT_CLIENT_MAX_RETRIES": "2"}
    with server():
        run, process, _ = in_mid_pass(start, tmp_path, "--every", "10s", environment=impatient)
    time.sleep(60)  # the runner gives up after three polls
    process.resume()
    wait_until(lambda: len(outcomes(run)) > 1, 480, 0.5)
    with server():
        wait_until(lambda: len(outcomes(run)) > 3, 480, 0.5)
    assert outcomes(run)[:4] == [
        "1 film: 1 restored.",
        "The Prefect server does not answer. No pass starts until it is back.",
        "The Prefect server is back.",
        "1 film: 1 done earlier.",
    ]


def test_a_pass_gives_way_to_a_live_one_and_outwaits_one_that_a_power_cut_ended(tmp_path):
    from reelwright_flows.orchestration.schedule import _only_pass

    request = RunRequest(["in"], str(tmp_path), overrides=["storage.lease_s=1"])
    with _only_pass(request):
        (lease,) = tmp_path.glob("reelwright/work/passes/*.json")
        left = json.loads(lease.read_text()) | {"process_table": "before the reboot"}
        with pytest.raises(BusyError), _only_pass(request):
            pass
    open_store(lease).write("", json.dumps(left | {"expires": time.time() + 0.5}).encode())
    with _only_pass(request):
        assert json.loads(lease.read_text())["token"] != left["token"]


@pytest.mark.parametrize(("hours_ago", "until_in_hours", "made_up"), [(3, None, True), (3, 2, True), (3, -1, False)])
def test_a_missed_pass_is_made_up_for_only_before_its_stop_time(hours_ago, until_in_hours, made_up):
    from reelwright_flows.orchestration.watching import _still_in_time

    until = until_in_hours and f"{datetime.now() + timedelta(hours=until_in_hours):%H:%M}"
    missed = SimpleNamespace(expected_start_time=datetime.now(UTC) - timedelta(hours=hours_ago))
    assert _still_in_time(RunRequest([], "out", until=until), missed) == made_up
