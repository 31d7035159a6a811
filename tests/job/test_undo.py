import os

import numpy as np
import pytest

from reelwright.job.records.decisions import change_undone
from reelwright.media import read_video
from reelwright.review.verdicts import record_verdict
from reelwright.store import open_store
from tests.job.reels import (
    command,
    judge,
    lifts,
    manifest_of,
    rows,
    run,
    write_film_file,
    write_reel,
)


def undo(*arguments):
    return command("undo", *arguments)


def test_undone_shots_have_the_sources_pixels_and_say_so(reel, dest):
    run(reel, dest, settings={"flicker.strength": 0.5})
    assert undo(dest, "reel.mkv", "--shot", 0, 2) == 0
    assert lifts(dest) == [0] * 8 + [5] * 10 + [0] * 6
    assert [shot.undone for shot in manifest_of(dest).shots] == [True, False, True]
    shots = rows(dest, "shots")
    assert [(row["undone"], row["repaired_fraction"] > 0) for row in shots] == [(1, 0), (0, 1), (1, 0)]
    assert shots[0]["brightness_after"] == shots[0]["brightness_before"]
    mask = read_video(dest / "reelwright/films/reel.mkv/mask.mkv")
    assert np.flatnonzero(mask.any((1, 2))).tolist() == list(range(8, 18))
    assert run(reel, dest, settings={"flicker.strength": 0.5}).status == "skipped"


def test_later_runs_honour_the_frames_whatever_the_cuts(reel, dest):
    run(reel, dest)
    undo(dest, dest / "reel.mkv", "--shot", 1)
    write_film_file(reel, shots=(4, 20))
    run(reel, dest, settings={"flicker.strength": 0.5})
    assert lifts(dest) == [5] * 8 + [0] * 10 + [5] * 6


def test_rejected_shots_are_undone_once(reel, dest, capsys):
    run(reel, dest)
    for row, verdict in zip(rows(dest, "shots"), ["accepted", "rejected"], strict=False):
        record_verdict(open_store(dest), row, verdict)
    assert undo(dest, "--rejected") == undo(dest, "--rejected") == 0
    assert lifts(dest) == [10] * 8 + [0] * 10 + [10] * 6
    assert capsys.readouterr().out.splitlines() == [
        "reel.mkv: shot 1 put back as in the source.",
        "No rejected shot is left to undo.",
    ]


def test_a_changed_source_is_refused_but_a_touched_one_is_not(reel, dest, capsys):
    run(reel, dest)
    os.utime(reel, (1e9, 1e9))
    assert undo(dest, "reel", "--shot", 0) == 0
    write_reel(reel, seed=1)
    assert undo(dest, "reel", "--shot", 1) == 1
    assert "has changed since" in capsys.readouterr().err
    assert lifts(dest) == [0] * 8 + [10] * 16
    result = run(reel, dest, replace=True)
    assert "undone" in result.replaced[0] and not any(shot.undone for shot in manifest_of(dest).shots)


def test_undo_applies_no_other_change_unasked(reel, dest):
    run(reel, dest)
    write_film_file(reel, "flicker.strength = 0.5")
    assert undo(dest, "reel.mkv", "--shot", 0) == 0
    assert lifts(dest) == [0] * 8 + [10] * 16
    run(reel, dest)
    assert lifts(dest) == [0] * 8 + [5] * 16


def test_an_undo_can_be_reversed_and_its_rejection_with_it(reel, dest):
    run(reel, dest)
    before = (dest / "reel.mkv").read_bytes()
    judge(dest, 1, "rejected")
    assert undo(dest, "--rejected") == undo(dest, "reel.mkv", "--shot", 2) == 0
    assert undo(dest, "reel.mkv", "--shot", 1, "--reverse") == undo(dest, "--rejected") == 0
    assert lifts(dest) == [10] * 18 + [0] * 6
    (dest / "reelwright/films/reel.mkv/undone.json").unlink()
    assert run(reel, dest).frames_reused == 18
    assert (dest / "reel.mkv").read_bytes() == before


def test_an_undo_keeps_the_films_time_and_speed(reel, dest):
    run(reel, dest)
    (before,) = rows(dest, "films")
    undo(dest, "reel.mkv", "--shot", 0, 1, 2)
    (after,) = rows(dest, "films")
    assert (after["elapsed_seconds"], after["finished_at"]) == (before["elapsed_seconds"], before["finished_at"])


def test_an_undo_that_fails_stores_nothing(reel, dest):
    run(reel, dest)
    master = (dest / "reel.mkv").read_bytes()
    (dest / "reel.mkv").write_bytes(master + b"more")
    assert undo(dest, "reel.mkv", "--shot", 0) == 1
    (dest / "reel.mkv").write_bytes(master)
    assert run(reel, dest).status == "skipped" and lifts(dest) == [10] * 24


def test_accepting_a_shot_overrules_an_undo_that_was_never_carried_out(reel, dest):
    run(reel, dest)
    change_undone(open_store(dest), "reel.mkv", manifest_of(dest).source.sha256, add=[range(18)])
    judge(dest, 0, "accepted")
    run(reel, dest)
    assert lifts(dest) == [10] * 8 + [0] * 10 + [10] * 6
    assert undo(dest, "reel.mkv", "--shot", 0) == 0
    assert run(reel, dest).status == "skipped" and lifts(dest) == [0] * 18 + [10] * 6


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["reel.mkv", "--shot", 3], "0 to 2"),
        (["real.mkv", "--shot", 0], "did you mean reel.mkv"),
        (["reel.mkv"], "--shot"),
        (["reel.mkv", "--shot", 0, "one"], "number"),
        (["reel.mkv", "--shot", 0, "--repair", "1-2-3-4-5"], "no repair 1-2-3-4-5"),
        (["reel.mkv", "--shot", 0, "--rejected"], "either"),
    ],
)
def test_a_wrong_command_changes_nothing(reel, dest, capsys, arguments, words):
    run(reel, dest)
    assert undo(dest, *arguments) == 2
    assert words in capsys.readouterr().err
    assert not (dest / "reelwright/films/reel.mkv/undone.json").exists()
