from dataclasses import replace

import av
import pytest

from reelwright.job.plan.method import STAGES
from reelwright.job.runner import Stopped
from reelwright.media import read_video
from reelwright.review.undo import apply_decisions
from reelwright.review.verify import verify
from reelwright.stages.stage import Pass, Stage
from reelwright.store import open_store
from tests.job.conftest import Lift
from tests.job.reels import FRAMES, Steps, find, manifest_of, reel_frames, rows, run, write_reel

DENOISE = {"enhance.denoise": True}


@pytest.fixture
def quick_copies(monkeypatch):
    monkeypatch.setitem(STAGES, "enhanced", lambda settings: [Lift(20)] if settings.enhance.enabled else [])


def test_the_access_preset_adds_a_marked_h264_copy(reel, dest):
    result = run(reel, dest, preset="access", chunk_frames=12)
    assert result.copies == ("reel.access.mp4",), result.reason
    manifest = manifest_of(dest, "reel.access.mp4")
    assert (manifest.kind, manifest.derived_from) == ("access", "reel.mkv")
    with av.open(dest / "reel.access.mp4") as copy:
        assert copy.streams.video[0].codec.name == "h264"
        assert copy.metadata["REELWRIGHT_DERIVED_FROM"] == "reel.mkv"
    assert [(found.frames, found.faults) for found in verify(open_store(dest))] == [(FRAMES, ())] * 2
    assert [row["film"] for row in rows(dest, "films")] == ["reel.mkv"]
    assert [row["copy"] for row in rows(dest, "derived")] == ["reel.access.mp4"] * FRAMES
    assert find(reel, dest, preset="access")[0].status == "skipped"


class Doubling(Stage):
    scale = 2

    def passes(self):
        return [Pass(self._double)]

    def _double(self, window):
        return replace(window.batch, planes=(window.batch.planes[0].repeat_interleave(2, 1).repeat_interleave(2, 2),))


def test_an_enlarged_copy_has_its_own_size(reel, dest, monkeypatch):
    monkeypatch.setitem(STAGES, "enhanced", lambda settings: [Doubling()])
    run(reel, dest)
    assert (read_video(dest / "reel.enhanced.mkv") == (reel_frames() + 10).repeat(2, 1).repeat(2, 2)).all()


def test_a_copy_is_made_from_the_master_and_leaves_it_alone(reel, dest, quick_copies):
    run(reel, dest)
    master = manifest_of(dest)
    assert run(reel, dest, settings=DENOISE).copies == ("reel.enhanced.mkv",)
    assert manifest_of(dest) == master
    assert (read_video(dest / "reel.enhanced.mkv") == reel_frames() + 30).all()
    assert not (dest / "reelwright/work").exists()


def test_undo_reaches_a_copy_that_a_later_run_made(reel, dest, quick_copies):
    run(reel, dest)
    run(reel, dest, settings=DENOISE)
    apply_decisions(open_store(dest), "reel.mkv", [1])
    lifts = (read_video(dest / "reel.enhanced.mkv") - reel_frames())[:, 5, 5]
    assert lifts.tolist() == [30] * 8 + [20] * 10 + [30] * 6


@pytest.mark.parametrize("wanted", [DENOISE, {}])
def test_a_copy_that_was_cut_off_is_finished_or_else_removed(reel, dest, quick_copies, wanted):
    def stop():
        raise Stopped

    run(reel, dest)
    assert run(reel, dest, Steps(publish=stop), settings=DENOISE).status == "stopped"
    assert run(reel, dest, steps := Steps(), settings=wanted).done
    assert not steps.chunks and not (dest / "reelwright/work").exists()
    assert (dest / "reel.enhanced.mkv").exists() == bool(wanted)


def test_a_copy_never_overwrites_a_master(reel, dest, quick_copies):
    run(write_reel(reel.with_name("reel.enhanced.mkv"), seed=1), dest)
    before = (dest / "reel.enhanced.mkv").read_bytes()
    assert "belongs to another source" in run(reel, dest, settings=DENOISE).reason
    assert (dest / "reel.enhanced.mkv").read_bytes() == before
