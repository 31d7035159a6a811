from datetime import timedelta

import pyarrow as pa
import pytest

from reelwright.quality import schemas
from reelwright.store import open_store
from reelwright.store.layout import Layout
from reelwright_flows.dashboard import index as index_module
from reelwright_flows.dashboard import queries
from reelwright_flows.dashboard.index import LogIndex
from reelwright_flows.dashboard.queries import Narrowing
from tests.dashboard.archive import AWKWARD, EVENING, add_film, add_state, judge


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


@pytest.mark.parametrize("search", ["market street", "Market_Street ", " street  market", "market-street.mkv", ".mov"])
def test_search_finds_a_film_by_its_words_and_its_source_and_the_counts_follow(dest, search):
    add_film(dest, "market_street.mkv", [0.05, 0.001])
    key = Layout("market_street.mkv").metrics("films")
    [row] = schemas.read_table((dest / key).read_bytes()).to_pylist()
    (dest / key).write_bytes(schemas.encode(schemas.from_rows([row | {"source": "/in/a.mov"}], schemas.FILMS)))
    index, narrowing = loaded(dest), Narrowing(search=search)
    assert names(queries.films(index, search)) == names(queries.queue(index, "waiting", narrowing))
    assert names(queries.films(index, search)) == ["market_street.mkv"]
    assert [*queries.standings(index, narrowing).values()] == [1, 0, 0, 0, 1]
    assert queries.causes(index, "waiting", narrowing) == {"flicker": 1}


def test_what_is_gone_is_not_counted_until_it_is_back(dest, index, tmp_path):
    add_state(dest, "bad.mkv", "failed", folder=tmp_path, reason="it is empty")
    (dest / "calm.mkv").unlink()
    index.refresh()
    assert [queries.film(index, film)["status"] for film in ("bad.mkv", "calm.mkv")] == ["gone", "missing"]
    assert [queries.totals(index)[name] for name in ("done", "failed", "frames")] == [2, 1, 120]
    (tmp_path / "bad.mkv").touch()
    (dest / "calm.mkv").touch()
    index.refresh()
    assert [queries.totals(index)[name] for name in ("done", "failed", "frames")] == [3, 2, 144]


def test_the_queue_is_worst_first_and_can_be_walked_both_ways(index):
    first, second, third = queries.queue(index).rows
    assert [(row["film"], row["shot"]) for row in (first, second, third)] == [
        ("news/Été.mkv", 1),
        (AWKWARD, 0),
        ("news/Été.mkv", 2),
    ]
    judge(index, first, "accepted")
    previous, following = queries.queue_neighbours(index, second, "waiting", Narrowing())
    assert [(row["film"], row["shot"]) for row in (previous, following)] == [("news/Été.mkv", 1), ("news/Été.mkv", 2)]
    assert queries.queue_neighbours(index, third, "waiting", Narrowing())[1] is None
    assert (queries.queue(index).total, queries.queue(index, "waiting", Narrowing("motion")).total) == (2, 0)


def test_a_film_restored_again_replaces_its_rows_and_keeps_verdicts_on_unchanged_shots(dest, index):
    for shot in (1, 2):
        judge(index, queries.shot(index, "news/Été.mkv", shot), "accepted")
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
