import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from reelwright.errors import FilmError
from reelwright.job.runner import Stopped
from reelwright_flows.cluster import pool as pool_module
from reelwright_flows.cluster.batch import Placement
from reelwright_flows.cluster.locality import ScannedFrames
from reelwright_flows.cluster.pool import TRIES, ClusterError, Pool
from tests.flows.simulated_fleet import Crash, SimulatedFleet
from tests.flows.waiting import wait_until


@pytest.fixture(autouse=True)
def quick_clock(monkeypatch):
    monkeypatch.setattr(pool_module, "TICK_S", 0.01)


@pytest.fixture
def background():
    with ThreadPoolExecutor() as threads:
        yield threads.submit


def meeting(count):
    """Tasks that end only if all of them run at once."""
    barrier = threading.Barrier(count, timeout=60)
    return [lambda worker: (barrier.wait(), worker.device)[1]] * count


def test_one_film_fills_every_worker_and_results_keep_their_order():
    with Pool(SimulatedFleet(a=2, b=2)) as pool:
        assert sorted(pool.run(meeting(4))) == ["a", "a", "b", "b"]
        assert pool.run([lambda worker, index=index: index for index in range(50)]) == list(range(50))
        assert pool.run([]) == []


def test_the_earlier_film_goes_first(background):
    fleet, order = SimulatedFleet(elastic=True), []
    with Pool(fleet, limit=1) as pool:
        runs = [background(pool.run, [lambda worker, rank=rank: order.append(rank)] * 2, rank) for rank in (2, 0, 1)]
        wait_until(lambda: len(pool._batches) == 3)
        fleet.add(a=4)
        for run in runs:
            run.result()
        assert len(pool.started_workers()) == 1
    assert order == [0, 0, 1, 1, 2, 2]


def spanning(start, stop, work=lambda worker: worker.device):
    task = partial(work)
    task.span = range(start, stop)
    return task


def test_a_chunk_follows_its_scan_unless_a_worker_would_idle():
    scanned = ScannedFrames()
    with Pool(SimulatedFleet(a=2, b=2)) as pool:
        scan = [spanning(100 * at, 100 * at + 100, task) for at, task in enumerate(meeting(4))]
        nodes = pool.run(scan, places=(places := Placement()))
        scanned.note(scan, places)
        for at, node in enumerate(nodes):
            chunk = [spanning(max(100 * at - 20, 0), 100 * at + 70)]
            assert pool.run(chunk, places=scanned.placement(chunk)) == [node]
        crowd = [spanning(0, 10, task) for task in meeting(4)]
        assert sorted(pool.run(crowd, places=scanned.placement(crowd))) == ["a", "a", "b", "b"]


def test_a_tasks_own_error_ends_its_film_alone_and_is_not_retried():
    calls = []

    def bad(worker):
        calls.append(1)
        raise FilmError("frame 3 is damaged")

    with Pool(SimulatedFleet(a=1)) as pool:
        with pytest.raises(FilmError, match="frame 3"):
            pool.run([bad] * 5)
        assert pool.run([lambda worker: "next"]) == ["next"]
    assert len(calls) == 1


@pytest.mark.parametrize("fate", ["dies", "hangs"])
def test_a_lost_task_is_tried_on_another_node_and_its_frames_count_once(fate):
    nodes, frames, over = [], [], threading.Event()

    def task(worker):
        nodes.append(worker.device)
        worker.on_frames(4)
        if len(nodes) == 1:
            wait_until(lambda: frames)
            if fate == "hangs":
                over.wait()
            raise Crash
        worker.on_frames(6)
        return "done"

    with Pool(SimulatedFleet(a=2, b=2), stall_s=1) as pool:
        assert pool.run([task], on_frames=frames.append) == ["done"]
    over.set()
    assert sorted(nodes) == ["a", "b"]
    assert sum(frames) == 10


def test_a_slow_task_that_shows_signs_of_life_is_left_alone():
    starts = []

    def slow(worker):
        starts.append(1)
        for _ in range(30):
            worker.on_frames(0)
            time.sleep(0.05)

    with Pool(SimulatedFleet(a=1), stall_s=1) as pool:
        pool.run([slow])
    assert len(starts) == 1


def test_a_task_that_kills_every_worker_fails_its_film_and_the_pool_goes_on():
    def poison(worker):
        raise Crash

    with Pool(SimulatedFleet(a=1)) as pool:
        with pytest.raises(ClusterError, match=f"{TRIES} workers in turn"):
            pool.run([poison])
        assert pool.run([lambda worker: 1]) == [1]


def test_a_backlog_asks_for_more_machines_and_uses_those_that_join(background):
    fleet = SimulatedFleet(elastic=True, a=1)
    with Pool(fleet) as pool:
        run = background(pool.run, meeting(3))
        wait_until(lambda: fleet.pending)
        fleet.add(b=2)
        assert sorted(run.result()) == ["a", "b", "b"]


def test_idle_workers_are_given_back_to_a_shared_cluster(monkeypatch):
    monkeypatch.setattr(pool_module, "IDLE_S", 0.2)
    fleet = SimulatedFleet(elastic=True, a=2)
    with Pool(fleet) as pool:
        pool.run(meeting(2))
        wait_until(lambda: len(fleet.free) == 2)
        assert pool.run(meeting(2)) == ["a", "a"]


def test_an_unfit_node_gets_no_work():
    with Pool(SimulatedFleet(elastic=True, unfit={"a"}, a=2, b=1)) as pool:
        assert set(pool.run([lambda worker: worker.device] * 5)) == {"b"}


def test_a_cluster_of_unfit_nodes_stops_the_run_with_their_reason():
    with Pool(SimulatedFleet(elastic=True, unfit={"a"}, a=2)) as pool, pytest.raises(Stopped):
        pool.run([lambda worker: 1])
    assert "On a it is unfit" in str(pool.failure)


@pytest.mark.parametrize(("slots", "cause"), [(0, "no node that is up"), (1, "none started")])
@pytest.mark.parametrize("limits", [{"stall_s": 0.1}, {"until": 0}])
def test_a_worker_that_never_starts_is_not_waited_for_past_the_stall_or_stop_time(monkeypatch, slots, cause, limits):
    monkeypatch.setattr(pool_module, "SHORTEST_START_WAIT_S", 0.05)
    fleet = SimulatedFleet(elastic=True)
    fleet.slots = slots
    with Pool(fleet, **limits) as pool, pytest.raises(Stopped):
        pool.run([lambda worker: 1], closing=True)
    assert cause in str(pool.failure)


def test_a_cluster_that_other_runs_fill_is_waited_for(monkeypatch, background):
    monkeypatch.setattr(pool_module, "SHORTEST_START_WAIT_S", 0.05)
    fleet, asked = SimulatedFleet(elastic=True), []
    fleet.occupied = lambda: not asked.append(1)
    with Pool(fleet, stall_s=0.1) as pool:
        run = background(pool.run, [lambda worker: worker.device])
        wait_until(lambda: len(asked) > 1)
        fleet.add(a=1)
        assert run.result() == ["a"]


def test_a_lost_task_is_not_tried_again_after_the_stop_time():
    def crash_late(worker):
        pool._until = 0
        raise Crash

    with Pool(SimulatedFleet(a=1)) as pool, pytest.raises(Stopped):
        pool.run([crash_late])
    assert pool.losses == 1


def test_a_head_that_does_not_answer_stops_the_run(monkeypatch):
    monkeypatch.setattr(pool_module, "HEAD_PATIENCE_S", 1)
    fleet, over = SimulatedFleet(a=1), threading.Event()
    fleet.request_worker = over.wait
    with Pool(fleet) as pool:
        with pytest.raises(Stopped):
            pool.run([lambda worker: 1])
        over.set()
    assert "does not answer" in str(pool.failure)


def test_after_the_stop_time_only_closing_tasks_start():
    with Pool(SimulatedFleet(a=1), until=time.time() - 1) as pool:
        with pytest.raises(Stopped):
            pool.run([lambda worker: 1])
        assert pool.run([lambda worker: 1], closing=True) == [1]


def test_stopping_frees_waiting_films_and_all_workers(background):
    fleet, running, over = SimulatedFleet(a=1), threading.Event(), threading.Event()
    with Pool(fleet) as pool:
        runs = [background(pool.run, [lambda worker: (running.set(), over.wait())] * 2) for _ in range(2)]
        running.wait()
    assert [type(run.exception()) for run in runs] == [Stopped, Stopped]
    assert fleet.free == ["a"]
    over.set()


def test_a_lost_cluster_stops_the_run_with_a_reason():
    fleet = SimulatedFleet(a=1)
    fleet.request_worker = lambda: 1 / 0
    with Pool(fleet) as pool, pytest.raises(Stopped):
        pool.run([lambda worker: 1])
    assert "cluster was lost" in str(pool.failure)
