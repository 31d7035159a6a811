import json

import av
import pytest

from reelwright.review.verify import find_strays
from reelwright.store import open_store
from reelwright.store.layout import Layout
from reelwright_flows.cli import main
from tests.job.reels import Steps, command, faults, ffmpeg, flip_byte, run


def verify(dest, capsys):
    with pytest.raises(SystemExit) as ended:
        main(["verify", str(dest), "--json"])
    printed = capsys.readouterr().out
    return ended.value.code or 0, json.loads(printed)["films"] if printed else None


def damage_packets(path, kind, numbers):
    with av.open(path) as container:
        packets = [packet for packet in container.demux(**{kind: 0}) if packet.size]
    for number in numbers:
        flip_byte(path, packets[number].pos + packets[number].size // 2)


def test_damaged_frames_are_named(reel, dest, capsys):
    run(reel, dest)
    assert verify(dest, capsys) == (0, [{"film": "reel.mkv", "frames": 24, "damaged_frames": [], "faults": []}])
    damage_packets(dest / "reel.mkv", "video", [5, 23])
    status, (finding,) = verify(dest, capsys)
    assert (status, finding["damaged_frames"], finding["faults"]) == (1, [5, 23], ["frames 5, 23 are damaged"])


def test_damaged_sound_is_found(reel, dest, capsys):
    talkie = reel.with_name("talkie.mkv")
    ffmpeg("-i", reel, "-f", "lavfi", "-i", "sine=d=1", "-c:v", "copy", "-c:a", "pcm_s16le", talkie)
    run(talkie, dest)
    assert verify(dest, capsys)[0] == 0
    damage_packets(dest / "talkie.mkv", "audio", [3])
    assert "sound" in verify(dest, capsys)[1][0]["faults"][0]


@pytest.mark.parametrize(
    ("name", "kept", "words"),
    [
        ("reel.mkv", None, "missing"),
        ("reel.mkv", 20_000, "cut short at frame"),
        ("reelwright/films/reel.mkv/frames.md5", 200, "not the one in the manifest"),
        ("reelwright/films/reel.mkv/manifest.json", 200, "damaged"),
        ("reelwright/films/reel.mkv/mask.mkv", None, "mask.mkv is missing"),
    ],
)
def test_a_lost_or_short_file_fails(reel, dest, capsys, name, kept, words):
    run(reel, dest)
    if kept:
        (dest / name).write_bytes((dest / name).read_bytes()[:kept])
    else:
        (dest / name).unlink()
    status, (finding,) = verify(dest, capsys)
    assert status == 1 and words in finding["faults"][0]


RECORDS = ["mask", "thumbnails", "ledger", "checksums", "films", "shots", "frames", "repairs"]


@pytest.mark.parametrize("record", RECORDS)
def test_a_record_that_is_emptied_or_lost_fails_until_restore_makes_it_again(reel, dest, record):
    run(reel, dest)
    layout, master = Layout("reel.mkv"), (dest / "reel.mkv").read_bytes()
    path = dest / (getattr(layout, record, None) or layout.metrics(record))
    for harm in (lambda: path.write_bytes(b""), path.unlink):
        harm()
        assert str(path) in faults(dest)[0]
        assert run(reel, dest, steps := Steps()).status == "restored"
        assert bool(steps.chunks) == ("join" in steps.ran) == (record in ("mask", "ledger"))
        assert not faults(dest) and (dest / "reel.mkv").read_bytes() == master


def test_a_mask_of_the_right_size_with_other_content_fails(reel, dest):
    run(reel, dest)
    mask = dest / Layout("reel.mkv").mask
    damage_packets(mask, "video", [3])
    assert faults(dest) == [f"{mask} is not the file that was published"]


def test_a_folders_sound_and_headers_are_checked(reel, dest):
    talkie = reel.with_name("talkie.mkv")
    ffmpeg("-i", reel, "-f", "lavfi", "-i", "sine=d=1", "-c:v", "copy", "-c:a", "pcm_s16le", talkie)
    run(talkie, dest, settings={"output.format": "dpx"})
    assert not faults(dest)
    wave = dest / "talkie/talkie.wav"
    wave.write_bytes(wave.read_bytes()[:200].ljust(wave.stat().st_size, b"\0"))
    flip_byte(min((dest / "talkie").glob("*.dpx")), 200)
    headers, sound = faults(dest)
    assert "headers" in headers and "talkie.wav" in sound


def test_strays_are_named_and_a_master_without_its_manifest_fails(reel, dest, capsys):
    run(reel, dest)
    (dest / "notes.txt").write_text("mine")
    assert command("verify", dest) == 0
    assert "notes.txt: stray" in capsys.readouterr().out
    (dest / Layout("reel.mkv").manifest).unlink()
    status, (finding,) = verify(dest, capsys)
    assert (status, finding["film"]) == (1, "reel.mkv") and "manifest.json is missing" in finding["faults"][0]
    (dest / "reel.mkv").unlink()
    assert Layout("reel.mkv").mask in find_strays(open_store(dest)).files


def test_a_folder_without_films_does_not_pass(tmp_path, capsys):
    assert verify(tmp_path, capsys) == (2, None)
