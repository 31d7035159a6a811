"""A film is its content: other content never takes its master, and the same content never gets a second one."""

import os
import shutil

import numpy as np
import pytest

from reelwright.job.discovery import recognition
from reelwright.media import read_video
from reelwright.review.undo import apply_decisions
from reelwright.store import open_store
from tests.job.reels import (
    Steps,
    faults,
    ffmpeg,
    find,
    lifts,
    manifest_of,
    reel_frames,
    run,
    run_all,
    write_film_file,
    write_reel,
)


def write_uncompressed(path, seed):
    """Every such film has the same size and time."""
    path.parent.mkdir(exist_ok=True)
    ffmpeg("-i", write_reel(path.parent.with_name("made.mkv"), seed=seed), "-c:v", "rawvideo", "-bitexact", path)
    os.utime(path, (1e9, 1e9))
    return path


def shows(master, seed):
    return np.array_equal(read_video(master), reel_frames(seed=seed) + 10)


@pytest.fixture
def hashed(monkeypatch):
    sources, hash_source = [], recognition.hash_source
    monkeypatch.setattr(recognition, "hash_source", lambda source: sources.append(source.url) or hash_source(source))
    return sources


def test_another_film_under_an_old_name_gets_a_master_of_its_own(reel, dest):
    run(reel.parent, dest)
    write_reel(reel, seed=1)
    result = run(reel.parent, dest)
    assert (result.film, result.status, result.replaced) == ("reel.mkv.mkv", "restored", ())
    assert "another film" in result.notices[0]
    assert shows(dest / "reel.mkv", 0) and shows(dest / result.film, 1)
    assert find(reel.parent, dest)[0].film == result.film
    write_reel(reel)
    result = run(reel.parent, dest)
    assert (result.film, result.status) == ("reel.mkv", "skipped")


def test_replace_overwrites_the_film_that_lay_there_and_says_so(reel, dest):
    run(reel, dest)
    write_reel(reel, seed=1)
    assert run(reel, dest, replace=True).replaced == ("reel.mkv, which was of another film",)
    assert shows(dest / "reel.mkv", 1) and not faults(dest)
    assert find(reel, dest, replace=True)[0].status == "skipped"


@pytest.mark.parametrize("replace", [False, True])
def test_namesakes_of_equal_size_and_time_are_two_films(tmp_path, dest, lifting, hashed, replace):
    boxes = [write_uncompressed(tmp_path / box / "reel1.nut", seed) for seed, box in enumerate("AB")]
    assert boxes[0].stat().st_size == boxes[1].stat().st_size
    results = [run(box.parent, dest, replace=replace) for box in boxes * 2]
    assert [result.status for result in results] == ["restored"] * 2 + ["skipped"] * 2
    for seed, (box, result) in enumerate(zip(boxes, results, strict=False)):
        assert shows(dest / result.film, seed) and manifest_of(dest, result.film).source.url == str(box)
    assert not hashed


def test_a_file_swapped_with_its_size_and_time_kept_is_another_film(tmp_path, dest, lifting):
    source = write_uncompressed(tmp_path / "in/reel.nut", 0)
    run(source, dest)
    source.write_bytes(write_uncompressed(tmp_path / "other/reel.nut", 1).read_bytes())
    os.utime(source, (1e9, 1e9))
    assert shows(dest / run(source, dest).film, 1) and shows(dest / "reel.mkv", 0)


def test_the_scan_has_the_last_word_where_listings_mislead(tmp_path, dest, lifting, monkeypatch):
    run(write_uncompressed(tmp_path / "in/reel.nut", 0), dest)
    source = write_uncompressed(tmp_path / "in/reel.nut", 1)
    monkeypatch.setattr(recognition, "untouched", lambda *_: True)
    assert "another film" in run(source, dest, settings={"flicker.strength": 0.5}).reason
    assert shows(dest / run(source, dest).film, 1) and shows(dest / "reel.mkv", 0)


@pytest.mark.parametrize("change", ["touched", "made read-only", "moved", "renamed", "copied"])
def test_the_same_content_keeps_its_master_and_its_undo(reel, dest, hashed, change):
    run(reel.parent, dest)
    apply_decisions(open_store(dest), "reel.mkv", [1])
    published, folder = (dest / "reel.mkv").stat().st_mtime_ns, reel.parent
    if change == "touched":
        os.utime(reel, (1e9, 1e9))
    elif change == "made read-only":
        reel.chmod(0o444)
    elif change == "renamed":
        reel = reel.rename(folder / "gala.mkv")
    else:
        reel = (shutil.move if change == "moved" else shutil.copytree)(folder, folder.with_name("vault")) / reel.name
    result = run(reel.parent, dest, steps := Steps())
    assert (result.film, result.status, steps.ran) == ("reel.mkv", "skipped", [])
    assert (dest / "reel.mkv").stat().st_mtime_ns == published
    assert manifest_of(dest).source.url == str(reel)
    assert find(reel.parent, dest)[0].status == "skipped" and len(hashed) == 1
    run(reel.parent, dest, settings={"flicker.strength": 0.5})
    assert lifts(dest) == [5] * 8 + [0] * 10 + [5] * 6


def test_a_toml_file_that_was_left_behind_holds_until_another_lies_there(reel, dest):
    write_film_file(reel, "[[shot]]\nframe = 9\nflicker.strength = 0.5")
    run(reel, dest)
    reel = reel.rename(reel.with_name("gala.mkv"))
    assert run(reel, dest).status == "skipped"
    apply_decisions(open_store(dest), "reel.mkv", [0])
    assert run(reel, dest).status == "skipped" and lifts(dest) == [0] * 8 + [5] * 10 + [10] * 6
    write_film_file(reel)
    assert run(reel, dest).replaced == ("shot 1 of reel.mkv",)


def test_a_copy_beside_its_original_needs_no_master(reel, dest, hashed):
    run(reel.parent, dest)
    shutil.copy(reel, reel.with_name("a copy.mkv"))
    for _ in range(2):
        copy, original = run_all(reel.parent, dest)
        assert [(each.film, each.status) for each in (copy, original)] == [("reel.mkv", "skipped")] * 2
    assert "is a copy of" in copy.notices[0] and len(hashed) == 1
    assert manifest_of(dest).source.url == str(reel)
