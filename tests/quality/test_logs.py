from datetime import UTC, datetime
from pathlib import Path

import duckdb
import pyarrow as pa
import pytest

from reelwright.errors import StoreError
from reelwright.quality import logs, schemas
from reelwright.quality.logs import FilmRecord, films_table, frames_table, measures_table, shots_table
from reelwright.repair import Repair

CALM = {"flicker_before": 0.04, "flicker_after": 0.002, "repaired_fraction": 0.001, "brightness_after": 0.5}
RECORD = FilmRecord("a/b.mkv", "run", "done", "/scans/a/b.mov", datetime(2026, 1, 1, tzinfo=UTC))


def film(*shots):
    numbered = [(shot, notes) for shot, frames in enumerate(shots) for notes in frames]
    rows = [(shot, frame, notes) for frame, (shot, notes) in enumerate(numbered)]
    return frames_table("a/b.mkv", "run", [measures_table(rows[2:]), measures_table(rows[:2])])


def test_shots_and_films_average_over_frames():
    shots = shots_table(film([CALM] * 3, [CALM | {"flicker_before": 0.08}]))
    assert shots.select(["shot", "first_frame", "frame_count", "needs_review"]).to_pydict() == {
        "shot": [0, 1],
        "first_frame": [0, 3],
        "frame_count": [3, 1],
        "needs_review": [False, False],
    }
    [row] = films_table(RECORD, shots).to_pylist()
    assert (row["frame_count"], row["shot_count"], row["ofe1_after"]) == (4, 2, None)
    assert row["flicker_before"] == pytest.approx(0.05)


def test_a_shots_psnr_comes_from_its_mean_squared_change():
    shots = shots_table(film([CALM | {"psnr": 30}, CALM | {"psnr": 100}], [CALM]))
    assert shots["psnr"].to_pylist() == [pytest.approx(33.01, abs=0.01), None]


@pytest.mark.parametrize(
    ("notes", "words"),
    [
        ({"repaired_fraction": 0.3}, "unusually large repair: 30%"),
        ({"unfollowed_fraction": 0.9}, "Motion could not be followed"),
        ({"flicker_after": 0.05}, "Flicker remains"),
        ({"risky_fraction": 0.004}, "real detail"),
        ({"doubtful_fraction": 0.05}, "dirt was left"),
        ({"visible_repairs": 1, "marks_repaired": 0.5}, "otherwise clean"),
        ({"recurring_repairs": 2}, "recur at one place"),
        ({"flicker_correction": 0.2}, "changed by 20%"),
        ({"marks_left": 9}, "Dust may remain"),
        ({"firelight": 1}, "taken for firelight"),
        ({"splice": 0.2}, "splice"),
        ({"scratches_left": 2}, "scratch"),
    ],
)
def test_a_doubtful_shot_says_why_and_where(notes, words):
    calm, doubtful = shots_table(film([CALM] * 3, [CALM, CALM | notes])).to_pylist()
    assert (calm["needs_review"], calm["review_reason"]) == (False, None)
    assert (doubtful["needs_review"], doubtful["review_frame"]) == (True, 4)
    assert words in doubtful["review_reason"]


def test_likely_harm_ranks_above_a_sure_repair_and_any_damage_that_was_left():
    left = {"flicker_after": 0.5, "doubtful_fraction": 0.5, "unfollowed_fraction": 1, "repaired_fraction": 0.5}
    barely_risky = {"risky_fraction": 0.00012, "unfollowed_fraction": 0.02}
    shots = shots_table(film([CALM | barely_risky], [CALM | left], [CALM | {"flicker_after": 0.02}]))
    harmed, very_damaged, damaged = shots["review_score"].to_pylist()
    assert harmed > very_damaged > damaged > 1


def test_an_undone_shot_needs_no_review_and_the_others_stay():
    frames = film([CALM | {"flicker_after": 0.05}] * 3, [CALM | {"flicker_after": 0.05}] * 2)
    kept, undone = shots_table(frames, [range(3, 5)]).to_pylist()
    assert kept == shots_table(frames).to_pylist()[0]
    assert (kept["needs_review"], undone["undone"], undone["needs_review"]) == (True, True, False)


def test_logs_come_back_as_written_and_duckdb_reads_them(tmp_path):
    frames = film([CALM | {f"slice_after_{row}": 0.2 for row in range(schemas.SLICE_ROWS)}] * 3)
    shots = shots_table(frames)
    for table, schema in (
        (frames, schemas.FRAMES),
        (shots, schemas.SHOTS),
        (films_table(RECORD, shots), schemas.FILMS),
    ):
        assert schemas.decode(schemas.encode(table), schema, "log").equals(table)
        (tmp_path / "log.parquet").write_bytes(schemas.encode(table))
        assert duckdb.sql(f"select distinct film, run_id from '{tmp_path}/log.parquet'").fetchall() == [
            ("a/b.mkv", "run")
        ]
    assert frames["slice_after"][0].as_py() == bytes([51] * schemas.SLICE_ROWS)


def test_a_log_without_a_later_column_is_read_with_nulls():
    old = shots_table(film([CALM])).drop_columns(["smoothness"])
    assert schemas.decode(schemas.encode(old), schemas.SHOTS, "log")["smoothness"].to_pylist() == [None]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (schemas.encode(pa.table({"format_version": [schemas.FORMAT_VERSION + 1]})), "Upgrade"),
        (schemas.encode(pa.table({"other": [1]})), "not a Reelwright log"),
        (b"PAR1 cut short", "damaged"),
    ],
)
def test_a_newer_foreign_or_damaged_log_is_refused_by_name(data, words):
    with pytest.raises(StoreError, match=f"the-log.*{words}"):
        schemas.decode(data, schemas.SHOTS, "the-log")


def test_the_manual_explains_every_column():
    manual = (Path(__file__).parents[2] / "docs" / "metrics.md").read_text()
    logs = (schemas.FILMS, schemas.SHOTS, schemas.FRAMES, schemas.REPAIRS, schemas.VERDICTS)
    assert [name for schema in logs for name in schema.names if f"`{name}`" not in manual] == []


def test_repairs_are_logged_with_an_id_and_the_riskiest_first():
    speck, blotch = Repair(3, 4, 2, 2, 3, 0.0, "dirt"), Repair(10, 20, 30, 15, 300, 0.25, "dirt")
    rows = logs.measures_table([(0, 0, {}), (1, 1, {}), (1, 2, {})], {0: [speck], 2: [speck, blotch]})
    stored = schemas.decode(schemas.encode(rows), schemas.MEASURES, "rows")
    table = logs.repairs_table("reel.mkv", "run", stored)
    assert table.schema.equals(schemas.REPAIRS)
    assert table["repair"].to_pylist() == ["2-10-20-30-15", "0-3-4-2-2", "2-3-4-2-2"]
    assert table["shot"].to_pylist() == [1, 0, 1]


def test_rows_from_before_repairs_were_recorded_give_an_empty_log():
    rows = logs.measures_table([(0, 0, {})]).drop_columns("repairs")
    assert not len(
        logs.repairs_table("reel.mkv", "run", schemas.decode(schemas.encode(rows), schemas.MEASURES, "rows"))
    )
