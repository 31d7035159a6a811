from concurrent.futures import ThreadPoolExecutor

from reelwright.quality.logs import frames_table, measures_table, shots_table
from reelwright.review.verdicts import FOLDER, films_with_rejections, record_verdict, rejected_shots
from reelwright.store import open_store


def shots(brightness, undone=()):
    rows = [(shot, shot, {"brightness_after": value}) for shot, value in enumerate(brightness)]
    return shots_table(frames_table("a.mkv", "run", [measures_table(rows)]), undone)


def test_the_last_verdict_stands_for_as_long_as_the_result_does(tmp_path):
    store, table = open_store(tmp_path), shots([0.5] * 4)
    for shot in table.to_pylist():
        record_verdict(store, shot, "rejected")
    record_verdict(store, table.to_pylist()[0], "accepted")
    (tmp_path / FOLDER / "._a.parquet").write_bytes(b"\0")
    assert list(films_with_rejections(store)) == ["a.mkv"]
    assert rejected_shots(store, "a.mkv", table) == [1, 2, 3]
    assert rejected_shots(store, "a.mkv", shots([0.5, 0.6, 0.5, 0.5], undone=[range(3, 4)])) == [2]


def test_verdicts_given_at_the_same_moment_are_all_kept(tmp_path):
    store, table = open_store(tmp_path), shots([0.5] * 12)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda shot: record_verdict(store, shot, "rejected"), table.to_pylist()))
    assert rejected_shots(store, "a.mkv", table) == list(range(12))
