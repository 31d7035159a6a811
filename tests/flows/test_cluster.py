"""The Ray engine, with real Prefect and Ray."""

import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

import httpx
import psutil
import pytest
import torch

import reelwright
from reelwright.settings.cluster import ClusterSettings
from reelwright.store import open_store
from reelwright_flows.cluster.pools import open_pools
from reelwright_flows.orchestration import embedded
from reelwright_flows.orchestration.server import PrefectServer
from tests.flows.local_cluster import LocalCluster
from tests.flows.runs import CHUNK_FRAMES, FILES_PER_CHUNK, FRAMES, assert_whole, make_film, master_frames
from tests.flows.waiting import wait_until
from tests.s3_server import ACCESS_KEY, SECRET_KEY

CHUNKS = FRAMES // CHUNK_FRAMES
ON_CPU = "--set", "cluster.device=cpu"
EARLY = ("chunks", FILES_PER_CHUNK + 1)


def recorded(server, kind):
    login = tuple(server.environment["PREFECT_API_AUTH_STRING"].split(":"))
    return httpx.post(f"{server.url}/{kind}/filter", json={}, auth=login, timeout=60).raise_for_status().json()


def answers(server):
    with suppress(httpx.TransportError):
        return httpx.get(f"{server.url}/health").is_success


def attempts_to_route_outside():
    """In a network of loopback alone, the kernel counts every try to reach another address."""
    if {name for name, link in psutil.net_if_stats().items() if link.isup} != {"lo"}:
        return None
    names, values = (line.split() for line in Path("/proc/net/snmp").read_text().splitlines()[:2])
    return int(values[names.index("OutNoRoutes")])


@pytest.mark.alone
def test_the_embedded_engine_stays_on_loopback_and_ctrl_c_leaves_no_process(
    start, film, undisturbed, tmp_path, prefect_home
):
    before = attempts_to_route_outside()
    options = "--engine", "ray", "--workers", 2
    run = start("restore", film, "-o", tmp_path / "out", *options, trap=EARLY, environment=prefect_home)
    run.trapped()
    wait_until(lambda: len({task["pid"] for task in run.tasks()}) == 2 and len(run.tasks("chunks")) > 3)
    listening = {
        connection.laddr.ip
        for process in run.survivors()
        for connection in process.net_connections()
        if connection.status == psutil.CONN_LISTEN and connection.family != socket.AF_UNIX
    }
    run.press_ctrl_c()
    run.finish(130)
    assert run.survivors() == []
    assert run.stderr.splitlines()[-1] == "Interrupted. The same command resumes."
    assert listening <= {"127.0.0.1", "::ffff:127.0.0.1"}
    assert attempts_to_route_outside() == before
    (result,) = reelwright.restore(film, tmp_path / "out")
    assert result.frames_reused >= CHUNK_FRAMES
    assert_whole(tmp_path / "out", {"a.mkv": undisturbed})


@pytest.mark.soak
def test_a_killed_worker_is_replaced_even_under_uv_run(start, film, undisturbed, tmp_path, prefect_home):
    (tmp_path / "run").write_text('"$@"\nexit $?')
    like_uv = ["env", "--chdir", tmp_path, "bash", "-c", 'exec -a uv bash run "$@"', "bash"]
    arguments = "restore", film, "-o", tmp_path / "out", "--engine", "ray", "--workers", 1
    run = start(*arguments, trap=EARLY, environment=prefect_home, prefix=like_uv)
    victim = run.trapped()
    assert psutil.Process(run.process.pid).cmdline()[:2] == ["uv", "run"]
    victim.kill()
    run.finish()
    assert run.survivors() == []
    assert (len({task["pid"] for task in run.tasks()}), len({task["parent"] for task in run.tasks()})) == (2, 1)
    assert_whole(tmp_path / "out", {"a.mkv": undisturbed})


@pytest.mark.soak
def test_sigterm_keeps_its_meaning_once_ray_has_started():
    program = (
        "import signal\n"
        "from reelwright_flows.cluster.connection import ray_session\n"
        "signal.signal(signal.SIGTERM, lambda *_: print('caught', end=''))\n"
        "with ray_session(None, 1): signal.raise_signal(signal.SIGTERM)\n"
    )
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert ended.stderr == "caught"


@pytest.mark.soak
@pytest.mark.parametrize("awaited", ["-m prefect", "gcs_server", "raylet", "ray::Restorer"])
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda sent: sent.name)
def test_a_signal_during_start_up_leaves_no_process(start, film, tmp_path, prefect_home, awaited, sent):
    run = start("restore", film, "-o", tmp_path / "out", "--engine", "ray", environment=prefect_home)

    def has_started():
        try:
            return any(awaited in " ".join(process.cmdline()[:4]) for process in run.survivors())
        except psutil.NoSuchProcess:
            return False

    wait_until(has_started, every_s=0.02)
    run.process.send_signal(sent)
    run.finish(-sent if sent == signal.SIGKILL else 130)
    wait_until(lambda: not run.survivors(), patience_s=120 if sent == signal.SIGKILL else 1, every_s=0.5)


class TestTwoGpus:
    """Ray is told that there are two. torch has none."""

    @pytest.fixture(scope="class")
    @classmethod
    def cluster(cls, s3_server, prefect_server):
        with LocalCluster(num_cpus=2, num_gpus=2) as cluster:
            yield cluster

    def test_an_archive_goes_from_bucket_to_bucket_past_a_bad_file_and_a_killed_actor(
        self, start, film, undisturbed, bucket, cluster, prefect_server
    ):
        odd = "b {0} [red] #1.mkv"
        for name, content in (("a.mkv", film.read_bytes()), (odd, film.read_bytes()), ("bad.mov", b"no film")):
            open_store(bucket).write(f"in/{name}", content)
        run = start(
            "restore", f"{bucket}/in", "-o", f"{bucket}/out", "--ray-address", cluster.address, *ON_CPU, trap=EARLY
        )
        victim = run.trapped()
        wait_until(lambda: len({task["pid"] for task in run.tasks()}) == 2)
        victim.kill()
        films = run.finish(1)

        assert [film["status"] for film in films.values()] == ["restored", "restored", "failed"]
        assert len(run.tasks("chunks")) == 2 * CHUNKS + 1
        (spool,) = {task["spool"] for task in run.tasks()}
        assert Path(spool).parent.is_dir() and not Path(spool).exists()
        assert run.process.pid not in {task["pid"] for task in run.tasks()}
        assert f"{odd}: restored" in run.stderr
        assert_whole(f"{bucket}/out", {"a.mkv": undisturbed, odd: undisturbed})

        flows = {
            flow["name"]: flow for flow in recorded(prefect_server, "flow_runs") if bucket in str(flow["parameters"])
        }
        assert [flows[name]["state_type"] for name in films] == ["COMPLETED", "COMPLETED", "FAILED"]
        assert all(flows[name]["parent_task_run_id"] for name in films)

        def steps():
            tasks = recorded(prefect_server, "task_runs")
            return {task["name"].split("-")[0] for task in tasks if task["flow_run_id"] == flows[odd]["id"]}

        wait_until(lambda: steps() >= {"scan", "chunks", "join", "publish"}, every_s=0.5)
        (summary,) = (each["data"] for each in recorded(prefect_server, "artifacts") if "bad.mov" in each["data"])
        assert summary.startswith("3 films: 2 restored, 1 failed.")
        store = open_store(f"{bucket}/out")
        written = [store.read(entry.key)[0].decode(errors="replace") for entry in store.list()]
        for text in (str(flows), summary, run.stdout, run.stderr, *written):
            assert not any(secret in text for secret in (ACCESS_KEY, SECRET_KEY, "X-Amz-"))

    @pytest.mark.soak
    @pytest.mark.skipif(torch.cuda.is_available(), reason="needs a torch that has no GPU")
    def test_gpus_that_torch_cannot_use_end_the_run_with_the_cause(self, start, film, tmp_path, cluster):
        run = start("restore", film, "-o", tmp_path / "out", "--ray-address", cluster.address, trap=("chunks", 0))
        result = run.finish(1)["a.mkv"]
        assert result["status"] == "failed"
        assert f"its GPU cannot be used: torch {torch.__version__}" in result["reason"]
        assert run.tasks("chunks") == []

    @pytest.mark.soak
    def test_a_dest_that_a_node_does_not_share_is_refused_before_starting(self, start, film, tmp_path, cluster):
        # The same path, and another folder for each process that has another working folder.
        inside = ["env", "--chdir", tmp_path]
        run = start("restore", film, "-o", "/proc/self/cwd/out", "--ray-address", cluster.address, prefix=inside)
        run.finish(2)
        (line,) = run.stderr.splitlines()
        assert "does not share /proc/self/cwd/out" in line
        assert not (tmp_path / "out/a.mkv").exists()

    @pytest.mark.soak
    def test_doctor_asks_every_node(self, start, film, bucket, cluster):
        run = start("doctor", film, "-o", bucket, "--ray-address", cluster.address)
        assert run.process.wait() == 0, run.stdout
        assert "1 node with room for 2 workers" in run.stdout
        assert "accepts the credentials" in run.stdout


@pytest.mark.soak
def test_workers_spread_over_three_nodes_outlive_one_and_use_a_new_one(start, tmp_path, prefect_server):
    film = make_film(tmp_path / "a.mkv", frames=4 * FRAMES)
    reelwright.restore(film, tmp_path / "undisturbed")
    with LocalCluster(num_cpus=1) as cluster:
        nodes = [cluster.head, cluster.add_node(num_cpus=1), cluster.add_node(num_cpus=1)]
        run = start("restore", film, "-o", tmp_path / "out", "--ray-address", cluster.address, trap=("chunks", 0))

        def has_worked(node):
            return cluster.processes(node)[0].pid in {task["parent"] for task in run.tasks("chunks")}

        wait_until(lambda: all(map(has_worked, nodes)), every_s=0.2)
        doomed = cluster.processes(nodes[1])[0].pid
        others = {psutil.Process(task["pid"]) for task in run.tasks("chunks") if task["parent"] != doomed}
        for worker in others:  # or they might finish the film before a new worker has started
            worker.suspend()
        try:
            cluster.kill_node(nodes[1])
            newcomer = cluster.add_node(num_cpus=1)
            wait_until(lambda: has_worked(newcomer), every_s=0.2)
        finally:
            for worker in others:
                worker.resume()
        run.finish()
    assert len(run.tasks("chunks")) <= 4 * CHUNKS + 1
    assert "died" in run.stderr
    assert_whole(tmp_path / "out", {"a.mkv": master_frames(tmp_path / "undisturbed", "a.mkv")})


@pytest.mark.soak
def test_gpus_that_come_on_demand_get_the_chunks_and_their_nodes_cores_and_no_other_step(tmp_path, monkeypatch):
    def with_a_working_gpu():
        from reelwright_flows.cluster import actor

        actor.cuda_fault = lambda: None

    def where(worker):
        import ray

        return worker.device, worker.cores, len(ray.get_gpu_ids())

    with_a_working_gpu.release = ""
    monkeypatch.setattr("reelwright_flows.cluster.node_check.NodeCheck", lambda *_: with_a_working_gpu)
    with (
        LocalCluster(num_cpus=1) as cluster,
        open_pools(cluster.address, None, ClusterSettings(device="cuda"), open_store(tmp_path), []) as pools,
    ):
        assert pools.for_step("scan").run([where]) == [("cpu", 1, 0)]
        cluster.add_node(num_cpus=4, num_gpus=1)
        assert set(pools.for_step("chunks").run([where] * 2)) == {("cuda", 2, 1)}
        wait_until(lambda: pools.chunks.size == 2 and pools.cpu.size == 5)
        assert pools.for_step("join").run([where]) == [("cpu", 1, 0)]


@pytest.mark.soak
def test_a_hung_chunk_is_tried_on_another_node(start, film, undisturbed, tmp_path, prefect_server):
    with LocalCluster(num_cpus=1) as cluster:
        cluster.add_node(num_cpus=1)
        options = "--ray-address", cluster.address, "--set", "cluster.stall_s=40"
        run = start("restore", film, "-o", tmp_path / "out", *options, trap=EARLY)
        hung = run.trapped()
        its_node = hung.ppid()
        run.finish()
        assert not hung.is_running()
    assert len(run.tasks("chunks")) == CHUNKS + 1
    assert run.tasks("chunks")[-1]["parent"] != its_node
    assert_whole(tmp_path / "out", {"a.mkv": undisturbed})


@pytest.mark.soak
@pytest.mark.parametrize("victim", ["ray::DashboardAgent", "gcs_server"])
def test_a_lost_embedded_cluster_ends_the_run_loudly_with_a_state_that_resumes(
    start, film, undisturbed, tmp_path, prefect_server, inbox, victim
):
    options = "--engine", "ray", "--workers", 1, "--notify", inbox.url
    run = start("restore", film, "-o", tmp_path / "out", *options, trap=("scan", 1))
    run.trapped()
    (agent,) = (process for process in run.survivors() if victim in process.cmdline()[0])
    (raylet,) = (process for process in run.survivors() if process.name() == "raylet")
    folder = Path(next(word for word in raylet.cmdline() if word.startswith("--temp_dir=")).partition("=")[2])
    logs = [path.read_bytes() for path in folder.rglob("*") if path.is_file()]
    agent.kill()
    assert "The Ray cluster was lost" in run.finish(1)["a.mkv"]["reason"]
    assert run.stderr.splitlines()[-1] == "1 film: 1 failed."
    assert [message["type"] for message in inbox.messages] == ["failure"]
    assert logs and not any(inbox.secret.encode() in log for log in logs)
    assert not folder.exists()
    assert run.survivors() == []
    reelwright.restore(film, tmp_path / "out")
    assert_whole(tmp_path / "out", {"a.mkv": undisturbed})


@pytest.mark.soak
def test_films_are_finished_and_recorded_though_prefect_dies(start, film, undisturbed, tmp_path, prefect_home):
    names = [f"{letter}.mkv" for letter in "abcde"]
    (tmp_path / "in").mkdir()
    for name in names:
        shutil.copy(film, tmp_path / "in" / name)
    options = "--engine", "ray", "--workers", 1
    run = start("restore", tmp_path / "in", "-o", tmp_path / "out", *options, trap=EARLY, environment=prefect_home)
    run.trapped()
    (server,) = (process for process in run.survivors() if process.cmdline()[2:4] == ["-m", "prefect"])
    server.kill()
    run.release()
    run.finish()
    assert "is started again" in run.stderr
    assert "record" not in run.stderr
    assert_whole(tmp_path / "out", dict.fromkeys(names, undisturbed))
    if len(os.sched_getaffinity(0)) > 1:
        assert {len(task["cores"]) for task in run.tasks()} == {1}


@pytest.mark.soak
def test_a_prefect_server_that_dies_is_started_again_unless_it_keeps_dying(prefect_home, monkeypatch):
    monkeypatch.setattr(embedded, "MOST_QUICK_DEATHS", 2)
    with mock.patch.dict(os.environ, prefect_home), PrefectServer() as server:
        server.start()
        server.wait()
        before, first = recorded(server, "flows"), server._embedded.process
        first.kill()
        first.wait()
        wait_until(lambda: answers(server), every_s=0.5)
        assert recorded(server, "flows") == before
        assert httpx.post(f"{server.url}/flows/filter", json={}).status_code == 401
        server._embedded.process.kill()
        wait_until(lambda: not server._embedded.serving)
        with pytest.raises(reelwright.ReelwrightError, match="does not run"):
            server.wait()


@pytest.mark.soak
def test_a_prefect_server_that_cannot_start_is_explained(tmp_path, monkeypatch):
    (tmp_path / "prefect.db").write_text("no database" * 100)
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path))
    monkeypatch.delenv("PREFECT_API_URL", raising=False)
    with PrefectServer() as server, pytest.raises(reelwright.ReelwrightError, match="not a database"):
        server.start()
        server.wait()
