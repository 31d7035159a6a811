"""Decisions about single repairs and drawn boxes, with the real stages."""

import shutil

import numpy as np
import pytest

from reelwright.errors import UsageError
from reelwright.media import read_video, write_video
from reelwright.review import decisions
from reelwright.store import open_store
from reelwright.store.layout import Layout
from reelwright.synthetic.damage import add_grain
from reelwright.synthetic.scenes import render_scene
from tests.job.reels import Steps, command, faults, find, judge, manifest_of, rows, run

MARKS = {3: np.s_[20:26, 30:36], 6: np.s_[40:46, 60:66]}
"""By picture. Picture 6 is shown in frames 6 and 7."""
REPEATED = 6


@pytest.fixture(scope="module")
def restored(tmp_path_factory):
    folder, chance = tmp_path_factory.mktemp("boxes"), np.random.default_rng(0)
    pictures = add_grain(chance, render_scene(1, 11, 72, 96, pace=0.5) * 0.5 + 0.3, 0.01)
    pictures = (pictures * chance.uniform(0.93, 1.07, (11, 1, 1)) * 255).astype(np.uint8)
    for picture, mark in MARKS.items():
        pictures[picture][mark] = 5
    source = write_video(folder / "reel.mkv", np.insert(pictures, REPEATED, pictures[REPEATED], 0))
    assert run(source, folder / "restored").done
    return folder


@pytest.fixture
def film(restored, dest):
    shutil.copytree(restored / "restored", dest)
    return restored / "reel.mkv"


def repair_in(dest, frame):
    return max((row for row in rows(dest, "repairs") if row["frame"] == frame), key=lambda row: row["pixels"])


def changes(dest, restored, film="reel.mkv"):
    return read_video(dest / film) != read_video(restored / "restored/reel.mkv")


def box_of(row):
    return np.s_[row["top"] : row["top"] + row["height"], row["left"] : row["left"] + row["width"]]


def test_rejecting_a_repair_changes_only_its_pixels_and_can_be_reversed(film, dest, restored):
    judge(dest, 0, "accepted")
    repair, (shot,) = repair_in(dest, 3), rows(dest, "shots")
    assert command("undo", dest, "reel.mkv", "--repair", repair["repair"]) == 0
    changed = changes(dest, restored)
    assert changed[3][MARKS[3]].all() and changed.sum() == changed[3][box_of(repair)].sum()
    assert read_video(dest / "reel.mkv")[3][MARKS[3]].max() < 30
    assert not read_video(dest / Layout("reel.mkv").mask)[3][MARKS[3]].any()
    assert repair["repair"] not in [row["repair"] for row in rows(dest, "repairs")]
    assert rows(dest, "shots")[0]["fingerprint"] == shot["fingerprint"]
    assert not faults(dest) and find(film, dest)[0].status == "skipped"
    assert command("undo", dest, "reel.mkv", "--repair", repair["repair"], "--reverse") == 0
    assert not changes(dest, restored).any() and repair_in(dest, 3)["repair"] == repair["repair"]


def test_a_decision_reaches_a_pictures_repeats_and_is_what_a_whole_restoration_gives(film, dest, restored):
    store = open_store(dest)
    decisions.reject_repairs(store, "reel.mkv", [repair_in(dest, REPEATED)["repair"]])
    forced = decisions.add_box(store, "reel.mkv", "forced", range(2, 3), 90, 10, 50, 8)
    assert forced.width == 6 and decisions.pending(store, "reel.mkv")
    run(film, dest, steps := Steps())
    assert steps.frames == np.flatnonzero(changes(dest, restored).any((1, 2))).tolist() == [2, 6, 7]
    assert not decisions.pending(store, "reel.mkv")
    patched = read_video(dest / "reel.mkv")
    (dest / "reel.mkv").unlink()
    run(film, dest)
    assert (read_video(dest / "reel.mkv") == patched).all()


def test_a_protected_box_is_still_deflickered_in_every_format(film, dest, restored):
    run(film, dest, settings={"output.format": "tiff"})
    decisions.add_box(open_store(dest), "reel.mkv", "protected", range(3, 4), 0, 0, 60, 40)
    assert command("undo", dest, "--rejected") == 0
    master, source = read_video(dest / "reel.mkv"), read_video(film)
    assert master[3][MARKS[3]].max() < 30 and (master[3, :15, :60] != source[3, :15, :60]).mean() > 0.5
    assert (read_video(dest / "reel") == master).all()


def test_another_method_changes_nothing_outside_the_box(film, dest, restored, lifting):
    repair = repair_in(dest, 3)
    assert command("undo", dest, "reel.mkv", "--repair", repair["repair"]) == 0
    changed = changes(dest, restored)
    assert 0 < changed.sum() == changed[3][box_of(repair)].sum()
    assert manifest_of(dest).shots[0].box_methods


def test_a_box_outside_the_film_is_refused(film, dest):
    with pytest.raises(UsageError, match="outside"):
        decisions.add_box(open_store(dest), "reel.mkv", "forced", range(12, 13), 0, 0, 5, 5)
