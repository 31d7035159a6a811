import os

import numpy as np
import pytest

from reelwright.media import read_video
from reelwright.review.verdicts import record_verdict
from reelwright.store import open_store
from reelwright_flows.cli import main
from tests.job.reels import manifest_of, reel_frames, rows, run, write_film_file, write_reel


def undo(*arguments):
    with pytest.raises(SystemExit) as ended:
        main(["undo", *map(str, arguments)])
    return ended.value.code or 0


def lifts(dest):
    change = read_video(dest / "reel.mkv") - reel_frames()
    assert (change == change[:, :1, :1]).all()
    return change[:, 0, 0].tolist()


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
    result = run(reel, dest)
    assert "undone" in result.notices[0] and not any(shot.undone for shot in manifest_of(dest).shots)


def test_undo_applies_no_other_change_unasked(reel, dest):
    run(reel, dest)
    write_film_file(reel, "flicker.strength = 0.5")
    assert undo(dest, "reel.mkv", "--shot", 0) == 1
    assert lifts(dest) == [10] * 24
    run(reel, dest)
    assert lifts(dest) == [0] * 8 + [5] * 16


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["reel.mkv", "--shot", 3], "0 to 2"),
        (["real.mkv", "--shot", 0], "did you mean reel.mkv"),
        (["reel.mkv"], "--shot"),
        (["reel.mkv", "--shot", 0, "--rejected"], "either"),
    ],
)
def test_a_wrong_command_changes_nothing(reel, dest, capsys, arguments, words):
    run(reel, dest)
    assert undo(dest, *arguments) == 2
    assert words in capsys.readouterr().err
    assert not (dest / "reelwright/films/reel.mkv/undone.json").exists()
