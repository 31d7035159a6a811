from pathlib import Path

import pytest

from reelwright.job.steps import spool
from reelwright.media import read_video
from tests.job.reels import Steps, flip_byte, reel_frames, run


@pytest.fixture
def decoded(monkeypatch):
    """The frames that chunks have read from the source."""
    frames, read_frames = [], spool.read_frames

    def noting(source, info, wanted, threads):
        frames.extend(wanted)
        return read_frames(source, info, wanted, threads)

    monkeypatch.setattr(spool, "read_frames", noting)
    return frames


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "spool").mkdir()
    return tmp_path / "spool"


def spooling(folder, **before):
    runner = Steps(workers=2, **before)
    runner.spool = folder
    return runner


def test_chunks_decode_nothing_that_the_scan_has_kept(reel, dest, folder, decoded):
    assert run(reel, dest, spooling(folder), chunk_frames=7).status == "restored"
    assert (read_video(dest / "reel.mkv") == reel_frames() + 10).all()
    assert not decoded
    assert not list(folder.iterdir())


@pytest.mark.parametrize(
    "damage",
    [lambda path: flip_byte(path, 99), lambda path: path.write_bytes(path.read_bytes()[:-9]), Path.unlink],
    ids=["flipped", "cut short", "gone"],
)
def test_damaged_frames_are_read_from_the_source(reel, dest, folder, decoded, damage):
    runner = spooling(folder, chunks=lambda: [damage(path) for path in list(folder.glob("*/*"))])
    assert run(reel, dest, runner, chunk_frames=7).status == "restored"
    assert (read_video(dest / "reel.mkv") == reel_frames() + 10).all()
    assert decoded


def test_a_film_above_the_limit_is_not_kept(reel, dest, folder):
    kept = []
    runner = spooling(folder, chunks=lambda: kept.extend(folder.glob("*/*")))
    assert run(reel, dest, runner, settings={"storage": {"spool_gb": 0}}).status == "restored"
    assert not kept
