"""The source's own frame numbers and timecode, in per-film files, EDLs, logs and pages."""

from fractions import Fraction

import cv2
import duckdb
import numpy as np
import pytest

import reelwright
from reelwright.edl import read_cuts, write_edl
from reelwright.errors import FilmError
from reelwright.numbering import Numbering
from reelwright.settings import load_settings, read_film_file
from reelwright.settings.film_frames import counted
from reelwright.store import open_store
from reelwright.store.manifest import read_manifest

SCAN = Numbering(100, Fraction(24), 86400)
TAPE = Numbering(4000, Fraction(30000, 1001), 0, "10:00:00;00")
FROM_ONE = Numbering(100, Fraction(24), 1)


def film(text, numbering):
    return counted(read_film_file(text.encode(), "a.toml", load_settings()), text, None, numbering)


def edl(*events, head="FCM: NON-DROP FRAME"):
    lines = (f"{number:03}  AX       {event}" for number, event in enumerate(events, 1))
    return "\r\n".join(["TITLE: reel", head, "", *lines])


@pytest.mark.parametrize(
    ("text", "numbering", "cuts"),
    [
        ("cuts = [10, 86420, '01:00:02:00']", SCAN, (10, 20, 48)),
        ("cuts = ['10:01:00;02', '10:01:00:03']", TAPE, (1800, 1801)),
        ("cuts = [10]", FROM_ONE, (10,)),
        ("numbering = 'source'\ncuts = [10]", FROM_ONE, (9,)),
        ("cuts = '00:00:00:01'", Numbering(100, Fraction(25), 0, "23:59:59:00"), (26,)),
    ],
)
def test_a_per_film_file_names_frames_as_the_source_does(text, numbering, cuts):
    assert film(text, numbering).cuts == cuts


def test_shot_tables_and_regions_do_too():
    box = "left = 0\ntop = 0\nwidth = 4\nheight = 4"
    text = f"[[shot]]\nframe = 86410\ndirt.strength = 0\n[[protect]]\n{box}\nfirst_frame = 86405\nlast_frame = 86406"
    own = film(text, SCAN)
    assert own.for_shot(range(10, 11)).dirt.strength == 0 < own.for_shot(range(10)).dirt.strength
    assert [region.frames for region in own.protected(range(100))] == [range(5, 7)]


@pytest.mark.parametrize(
    ("text", "numbering", "words"),
    [
        ("cuts = [86500]", SCAN, "a.toml: there is no frame 86500; the source's frames are 86400 to 86499"),
        ("cuts = ['00:00:01:00']", SCAN, "runs from 01:00:00:00 to 01:00:04:03"),
        ("cuts = ['01:00:00:24']", SCAN, "no timecode 01:00:00:24"),
        ("cuts = ['10:01:00;00']", TAPE, "no timecode 10:01:00;00"),
        ("numbering = 'own'", SCAN, "numbering is"),
    ],
)
def test_a_frame_that_the_source_lacks_is_refused(text, numbering, words):
    with pytest.raises(FilmError, match=words):
        film(text, numbering)


@pytest.mark.parametrize(
    ("events", "numbering", "cuts"),
    [
        (
            [
                "V C 05:00:00:00 05:00:01:00 10:00:00:00 10:00:01:00",
                "A C 05:00:00:00 05:00:01:10 10:00:00:00 10:00:01:10",
                "V C 02:00:00:00 02:00:03:04 10:00:01:00 10:00:04:04",
            ],
            SCAN,
            (24,),
        ),
        (["V C 07:00:00:00 07:00:01:00 01:00:00:05 01:00:01:05"], SCAN, (5,)),
        (
            [
                "V C 01:00:00:07 01:00:01:07 00:00:00:00 00:00:01:00",
                "V C 01:00:02:00 01:00:03:00 00:00:01:00 00:00:02:00",
            ],
            SCAN,
            (7, 48),
        ),
    ],
    ids=["of the whole film", "on its timeline", "cut from it"],
)
def test_an_edl_gives_cuts(events, numbering, cuts):
    assert read_cuts(edl(*events), "a.edl", numbering) == cuts


def test_a_dissolve_is_no_cut_and_drop_frame_may_be_written_with_colons():
    text = edl("V C 00:00:00:00 00:01:00:02 10:00:00:00 10:01:00:02", head="FCM: DROP FRAME") + (
        "\n002 AX V C 00:00:00:00 00:00:01:00 10:01:00:02 10:01:01:02"
        "\n003 AX V C 00:00:01:00 00:00:01:00 10:01:01:02 10:01:01:02"
        "\n003 BX V D 010 00:00:00:00 00:00:01:00 10:01:01:02 10:01:02:02"
    )
    assert read_cuts(text, "a.edl", TAPE) == (1800,)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("12.5 30.1 0", "not a CMX 3600 EDL"),
        ("TITLE: empty", "no picture events"),
        (edl("V C 03:00:00:00 03:00:01:00 04:00:00:00 04:00:01:00"), "lie outside the film"),
    ],
)
def test_an_edl_of_something_else_is_refused(text, words):
    with pytest.raises(FilmError, match=f"a.edl: .*{words}"):
        read_cuts(text, "a.edl", TAPE)


@pytest.mark.parametrize(
    "numbering",
    [SCAN, TAPE, Numbering(100, Fraction(18)), Numbering(4000, Fraction(30000, 1001), 0, "00:59:59:00")],
    ids=["scan", "drop frame", "silent speed", "non-drop"],
)
def test_the_shots_go_into_an_edl_and_come_back(numbering):
    shots = [range(17), range(17, numbering.count - 9), range(numbering.count - 9, numbering.count)]
    text = write_edl("a\nreel", shots, numbering).decode()
    assert f"{numbering.start} " in text.splitlines()[3]
    assert read_cuts(text, "a.edl", numbering) == (17, numbering.count - 9)


def test_a_run_takes_cuts_from_both_files_and_logs_the_sources_numbers(tmp_path):
    (tmp_path / "scan").mkdir()
    for number in range(86400, 86408):
        cv2.imwrite(str(tmp_path / f"scan/reel_{number:07}.tif"), np.full((32, 32), 100, np.uint8))
    (tmp_path / "scan.toml").write_text("cuts = [86402]")
    (tmp_path / "scan.edl").write_text(edl("V C 01:00:00:05 01:00:00:08 01:00:00:05 01:00:00:08"), "utf-16")
    [result] = reelwright.restore(tmp_path / "scan", tmp_path / "out", preset="copy", workers=1)
    assert result.done, result.reason
    assert [shot.first_frame for shot in read_manifest(open_store(tmp_path / "out"), "scan.mkv").shots] == [0, 2, 5]
    for log, numbers in {"films": [86400], "shots": [86400, 86402, 86405], "frames": range(86400, 86408)}.items():
        rows = duckdb.sql(f"SELECT source_frame FROM '{tmp_path}/out/reelwright/metrics/{log}/*.parquet'").fetchall()
        assert [number for (number,) in rows] == [*numbers]
