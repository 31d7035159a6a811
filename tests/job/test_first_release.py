"""`first_release` holds a source and its DEST as release 0.1.0 wrote them, with the default preset.

Shot 0 is accepted, shot 1 undone and shot 2 rejected. It is never written again.
"""

import json
import os
import shutil
from pathlib import Path

import pytest
from fastapi.testclient import TestClient

from reelwright.job.plan.method import request_of
from reelwright.media import read_video
from reelwright.media.write import segments
from reelwright.settings import Settings, load_settings
from reelwright.store import open_store
from reelwright.store.layout import Layout
from reelwright_flows.dashboard.access import Access
from reelwright_flows.dashboard.app import create_app
from tests.job.reels import Steps, command, faults, ffmpeg, find, flip_byte, rows, run

STORED, LAYOUT = Path(__file__).with_name("first_release"), Layout("reel.mkv")
SHOTS = [slice(0, 4), slice(4, 9), slice(9, 13), slice(13, 18)]


@pytest.fixture
def source(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "restored" / LAYOUT.manifest
    manifest = json.loads(path.read_text())
    manifest["source"]["url"] = str(source := tmp_path / "reels/reel.mkv")
    path.write_text(json.dumps(manifest))
    os.utime(source, (1e9, 1e9))
    return source


def origins(film):
    """For each shot, whose pixels it has."""
    known = {"source": read_video(STORED / "reels/reel.mkv"), "master": read_video(STORED / "restored/reel.mkv")}
    now = read_video(film)
    return [
        next((name for name, frames in known.items() if (frames[shot] == now[shot]).all()), "new") for shot in SHOTS
    ]


def test_it_is_skipped_verified_and_undone_further_by_the_commands(source, dest, capsys):
    def reelwright(*arguments):
        assert command(*arguments) == 0
        return "".join(capsys.readouterr())

    manifest = (dest / LAYOUT.manifest).read_bytes()
    assert "1 done earlier" in reelwright("restore", source.parent, "-o", dest)
    assert (dest / LAYOUT.manifest).read_bytes() == manifest
    assert command("verify", dest) == 0
    fingerprint = rows(dest, "shots")[0]["fingerprint"]
    assert "shot 2 put back" in reelwright("undo", dest, "--rejected")
    assert origins(dest / "reel.mkv") == ["master", "source", "source", "master"]
    assert rows(dest, "shots")[0]["fingerprint"] == fingerprint
    assert command("verify", dest) == 0 and find(source, dest)[0].status == "skipped"


def test_it_opens_in_the_dashboard(source, dest, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    app = create_app(open_store(dest), Access())
    app.state.index.refresh()
    client = TestClient(app, base_url="http://localhost:8750")
    assert "accepted" in client.get("/shots.csv").text
    for route in ("/film", "/shot", "/thumbnail"):
        assert client.get(route, params={"film": "reel.mkv", "shot": 0}).status_code == 200


def test_an_edl_that_lay_there_all_along_does_not_redo_it(source, dest):
    (edl := source.with_suffix(".edl")).write_text("001  AX  V  C  00:00:00:00 00:00:00:02 00:00:00:00 00:00:00:02")
    os.utime(edl, (1e9, 1e9))
    assert find(source, dest)[0].status == "skipped"


def test_sound_that_was_overlooked_then_does_not_make_it_another_film(source, dest):
    ffmpeg("-f", "lavfi", "-i", "sine=d=0.75", source.with_suffix(".wav"))
    assert [(found.film, found.status) for found in find(source.parent, dest)] == [("reel.mkv", "skipped")]
    assert command("undo", dest, "reel.mkv", "--shot", 3) == 0
    assert find(source.parent, dest, replace=True)[0].overwrites


def test_other_settings_leave_its_accepted_shot(source, dest, lifting):
    assert run(source, dest, settings={"flicker.strength": 0.5}).replaced == ("shots 2, 3 of reel.mkv",)
    assert origins(dest / "reel.mkv") == ["master", "source", "new", "new"] and not faults(dest)


def test_a_further_format_has_its_pixels(source, dest):
    assert run(source, dest, settings={"output.format": "tiff"}).done
    assert origins(dest / "reel") == ["master", "source", "master", "master"]


def test_its_packets_are_coded_again_where_todays_encoder_differs(source, dest, monkeypatch):
    def other_contexts(output):
        codec, layout, options = choose_encoder(output)
        return codec, layout, options | ({"coder": "range_def", "context": "1"} if output.kind == "ffv1" else {})

    choose_encoder = segments.choose_encoder
    monkeypatch.setattr(segments, "choose_encoder", other_contexts)
    assert command("undo", dest, "reel.mkv", "--shot", 3) == 0
    assert origins(dest / "reel.mkv") == ["master", "source", "master", "source"] and not faults(dest)


def test_its_records_are_checked_without_checksums_and_a_log_is_made_again(source, dest):
    (dest / LAYOUT.metrics("shots")).write_bytes(b"")
    assert "metrics/shots" in faults(dest)[0]
    assert run(source, dest, steps := Steps()).status == "restored" and not steps.chunks
    assert not faults(dest) and (dest / "reel.mkv").read_bytes() == (STORED / "restored/reel.mkv").read_bytes()
    flip_byte(dest / LAYOUT.mask, (dest / LAYOUT.mask).stat().st_size // 2)
    assert "mask.mkv" in faults(dest)[0]


def test_every_preset_still_asks_for_what_it_did():
    """Or the films that were made with it would be redone."""
    for preset, settings in json.loads((STORED / "presets.json").read_text()).items():
        for kind in ("master", "access"):
            assert request_of(kind, Settings(**settings), ()) == request_of(kind, load_settings(preset), ()), preset
