"""What is decided before any process starts: times, the engine, and each worker's share of a machine."""

from datetime import datetime

import pytest

from reelwright.settings.cluster import ClusterSettings
from reelwright_flows import engine_choice
from reelwright_flows.cluster.ray_fleet import Shape, choose_shape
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


def test_a_glance_tells_large_and_remote_sources_from_small_and_missing_ones(tmp_path):
    def looks_long(*sources):
        return engine_choice.looks_long(RunRequest(list(map(str, sources)), "out"))

    (tmp_path / "reels").mkdir()
    for name in "ab":
        with (tmp_path / "reels" / name).open("wb") as file:
            file.truncate(engine_choice.LONG_BYTES * 2 // 3)
    assert looks_long(tmp_path) and looks_long(tmp_path / "reels/a", tmp_path / "reels/b") and looks_long("s3://in")
    assert not any(map(looks_long, (tmp_path / "reels/a", tmp_path / "gone", "a\0")))


@pytest.mark.parametrize(
    ("node", "settings", "limit", "shape", "workers"),
    [
        ({"CPU": 8}, {}, None, Shape(1, 0), 8),
        ({"CPU": 2, "GPU": 2}, {}, None, Shape(1, 1), 2),
        ({"CPU": 12, "GPU": 2}, {}, None, Shape(2, 3), 6),
        ({"CPU": 96, "GPU": 2}, {}, None, Shape(9, 4), 8),
        ({"CPU": 32, "GPU": 2}, {}, None, Shape(4, 4), 8),
        ({"CPU": 96, "GPU": 2}, {}, 2, Shape(9, 1), 2),
        ({"CPU": 2, "GPU": 1}, {"workers_per_gpu": 3}, None, Shape(0, 3), 3),
        ({"CPU": 8, "GPU": 1}, {"device": "cpu"}, None, Shape(1, 0), 8),
        ({"CPU": 8}, {"device": "cuda"}, None, Shape(2, 1), 0),
    ],
)
def test_workers_get_the_cores_to_feed_their_gpu(node, settings, limit, shape, workers):
    assert choose_shape([{}, node], ClusterSettings(**settings), limit) == shape
    assert shape.fits(node) == workers


def test_the_active_prefect_profile_names_the_server(tmp_path, monkeypatch):
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path))
    monkeypatch.delenv("PREFECT_API_URL", raising=False)
    assert configured_api() is None
    (tmp_path / "profiles.toml").write_text('active = "a"\n[profiles.a]\nPREFECT_API_URL = "http://127.0.0.1:1/api"')
    assert configured_api() == "http://127.0.0.1:1/api"
