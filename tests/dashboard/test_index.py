from datetime import timedelta

import pyarrow as pa
import pytest

from reelwright.quality import schemas
from reelwright.store import open_store
from reelwright.store.layout import Layout
from reelwright_flows.dashboard import index as index_module
from reelwright_flows.dashboard import queries
from reelwright_flows.dashboard.index import LogIndex
from tests.dashboard.archive import AWKWARD, EVENING, add_film, add_state


def loaded(dest):
    index = LogIndex(open_store(dest))
    index.refresh()
    return index


def names(page):
    return [row["film"] for row in page.rows]


def test_totals_count_films_hours_and_shots(index):
    totals = queries.totals(index)
    assert [totals[name] for name in ("done", "failed", "running", "duration_seconds")] == [3, 1, 1, 6]
    assert totals["flicker_after"] == pytest.approx(0.106 / 6)
    assert (totals["shots"]["waiting"], totals["shots"]["passed"]) == (3, 3)


def test_speed_counts_overlapping_films_once_and_idle_days_not_at_all(dest, index):
    assert queries.totals(index)["speed"] == pytest.approx(144 / 3)
    add_film(dest, "later.mkv", [0.001], EVENING + timedelta(days=1))
    index.refresh()
    assert queries.totals(index)["speed"] == pytest.approx(168 / 4)


def test_films_are_searched_filtered_sorted_and_paged(index):
    assert names(queries.films(index))[:2] == ["torn.mkv", "long.mkv"]
    assert names(queries.films(index, search="ETE")) == ["news/Été.mkv"]
    assert names(queries.films(index, search="%")) == names(queries.films(index, search="'a'")) == [AWKWARD]
    assert names(queries.films(index, search="decoded")) == names(queries.films(index, show="failed")) == ["torn.mkv"]
    assert names(queries.films(index, show="waiting", order="shots")) == [AWKWARD, "news/Été.mkv"]
    assert names(queries.films(index, show="done", order="shots", descending=True, page=9, size=2)) == ["calm.mkv"]


def test_the_queue_is_worst_first_and_can_be_walked_both_ways(index):
    first, second, third = queries.queue(index).rows
    assert [(row["film"], row["shot"]) for row in (first, second, third)] == [
        ("news/Été.mkv", 1),
        (AWKWARD, 0),
        ("news/Été.mkv", 2),
    ]
    index.decide(first, "accepted")
    previous, following = queries.queue_neighbours(index, second, "waiting", "", "")
    assert (previous["fingerprint"], following["fingerprint"]) == (first["fingerprint"], third["fingerprint"])
    assert queries.queue_neighbours(index, third, "waiting", "", "")[1] is None
    assert (queries.queue(index).total, queries.queue(index, cause="motion").total) == (2, 0)


def test_a_film_restored_again_replaces_its_rows_and_keeps_verdicts_on_unchanged_shots(dest, index):
    for shot in (1, 2):
        index.decide(queries.shot(index, "news/Été.mkv", shot), "accepted")
    add_film(dest, "news/Été.mkv", [0.001, 0.05, 0.04])
    open_store(dest).delete([Layout("calm.mkv").metrics(log) for log in ("films", "shots")])
    index.refresh()
    assert [row["standing"] for row in queries.film_shots(index, "news/Été.mkv")] == ["passed", "accepted", "waiting"]
    assert queries.totals(index)["done"] == 2


def test_a_film_whose_run_died_is_stopped_not_in_progress(dest, index):
    add_state(dest, "long.mkv", "running", silent_s=3600)
    index.refresh()
    assert queries.film(index, "long.mkv")["status"] == "stopped"


@pytest.mark.parametrize("data", [b"", schemas.encode(pa.table({"format_version": [99]}))])
def test_an_unreadable_log_is_named_until_it_is_mended_and_hides_no_other_film(dest, data):
    key = Layout("calm.mkv").metrics("films")
    (dest / key).write_bytes(data)
    (dest / key).with_name("._junk.parquet").write_bytes(b"\0")
    index = loaded(dest)
    [warning] = index.warnings
    assert key in warning
    assert queries.totals(index)["done"] == 2
    add_film(dest, "calm.mkv", [0.002])
    index.refresh()
    assert (index.warnings, queries.totals(index)["done"]) == ([], 3)


def test_a_later_start_reads_only_what_changed_since_compaction(dest, tmp_path, monkeypatch):
    monkeypatch.setattr(index_module, "COMPACT_AFTER_FILES", 3)
    monkeypatch.setattr(index_module, "BATCH_FILES", 2)
    assert loaded(dest).files_read == 6
    add_film(dest, "calm.mkv", [0.002, 0.09])
    later = loaded(dest)
    assert (later.files_read, queries.queue(later).total, queries.totals(later)["frames"]) == (2, 4, 168)
    for copy in (tmp_path / "cache").rglob("*.parquet"):
        copy.write_bytes(copy.read_bytes()[:-9])
    assert queries.totals(loaded(dest)) == queries.totals(later)
