import json

import av
import pytest

from reelwright_flows.cli import main
from tests.job.reels import ffmpeg, flip_byte, run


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


def test_a_folder_without_films_does_not_pass(tmp_path, capsys):
    assert verify(tmp_path, capsys) == (2, None)
