"""What is decided before any process starts: times, the engine, and each worker's share of a machine."""

from datetime import datetime
from fractions import Fraction

import pytest

from reelwright.settings.cluster import ClusterSettings
from reelwright_flows import engine_choice
from reelwright_flows.cluster.sizing import gpu_worker_cores, workers_per_gpu
from reelwright_flows.launch import find_work
from reelwright_flows.orchestration.server import configured_api
from reelwright_flows.request import RunRequest, parse_duration


@pytest.mark.parametrize(("until", "day"), [("07:00", 1), ("7:00", 1), ("23:30", 31), ("2031-01-05T07:00", 5)])
def test_a_time_of_day_means_its_next_occurrence(until, day):
    assert RunRequest([], "out", until=until).deadline(datetime(2030, 12, 31, 20)).day == day


@pytest.mark.parametrize(("text", "seconds"), [("90s", 90), ("10M", 600), ("1h 30m", 5400), ("0.5d", 43200), ("0", 0)])
def test_durations_are_read_as_people_write_them(text, seconds):
    assert parse_duration(text, "--every") == seconds


def test_auto_is_inline_only_for_a_short_job_without_a_cluster(film, tmp_path, monkeypatch):
    request = RunRequest([str(film)], str(tmp_path))
    jobs = find_work(request).jobs
    assert engine_choice.choose_engine(request, jobs) == "inline"
    assert engine_choice.choose_engine(request, jobs * 100) == "ray"
    assert engine_choice.choose_engine(RunRequest([], "", ray_address="auto"), jobs) == "ray"
    monkeypatch.setattr(engine_choice, "SHORT_PIXELS", 96 * 64)
    assert engine_choice.choose_engine(request, jobs) == "ray"


@pytest.mark.parametrize(
    ("node", "settings", "limit", "sharing", "cores"),
    [
        ({"CPU": 2, "GPU": 2}, {}, None, 1, 1),
        ({"CPU": 12, "GPU": 2}, {}, None, 3, 2),
        ({"CPU": 96, "GPU": 2}, {}, None, 4, 12),
        ({"CPU": 14, "GPU": 1}, {}, None, 4, 4),
        ({"CPU": 96, "GPU": 2}, {}, 2, 1, 16),
        ({"CPU": 2, "GPU": 1}, {"workers_per_gpu": 3}, None, 3, 1),
    ],
)
def test_gpu_workers_divide_their_nodes_cores(node, settings, limit, sharing, cores):
    assert workers_per_gpu([{}, {"CPU": 1}, node], ClusterSettings(**settings), limit) == sharing
    assert gpu_worker_cores(node, sharing) == cores


@pytest.mark.parametrize("cores", [1, 4, 6, 64])
def test_a_worker_that_was_asked_for_before_any_gpu_was_up_leaves_room_for_the_right_number(cores):
    first, later = (workers_per_gpu(nodes, ClusterSettings()) for nodes in ([{}], [{"CPU": cores, "GPU": 1}]))
    assert 1 + int((1 - Fraction(1, first)) * later) == later


def test_the_active_prefect_profile_names_the_server(tmp_path, monkeypatch):
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path))
    monkeypatch.delenv("PREFECT_API_URL", raising=False)
    assert configured_api() is None
    (tmp_path / "profiles.toml").write_text('active = "a"\n[profiles.a]\nPREFECT_API_URL = "http://127.0.0.1:1/api"')
    assert configured_api() == "http://127.0.0.1:1/api"
