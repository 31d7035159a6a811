import shutil
from pathlib import Path

import pytest

from reelwright.job.runner import Worker
from reelwright.job.steps import spool
from reelwright.job.steps.spool import Spool
from reelwright.media import open_film, read_frames, read_video
from reelwright.shots.survey import frames_to_survey
from tests.job.reels import FRAMES, Steps, flip_byte, reel_frames, run, write_reel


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


class TwoNodes(Steps):
    """The scan is shared between them, and every chunk runs on the second."""

    spools_on_nodes = True

    def __init__(self, folder):
        super().__init__(workers=2)
        self.nodes = [folder / name for name in "ab"]
        for node in self.nodes:
            node.mkdir()

    def run(self, step, tasks):
        nodes = self.nodes if step == "scan" else self.nodes[1:] * len(tasks)
        return [task(Worker(spool=node)) for task, node in zip(tasks, nodes, strict=False)]


def test_on_a_cluster_only_frames_that_another_node_scanned_are_decoded_again(reel, dest, folder, decoded):
    write_reel(reel, (60,))
    assert run(reel, dest, TwoNodes(folder), chunk_frames=60).status == "restored"
    assert (read_video(dest / "reel.mkv") == reel_frames((60,)) + 10).all()
    assert decoded == list(range(frames_to_survey(range(30, 60)).start))


def test_a_full_node_drops_the_frames_of_a_film_whose_chunks_have_begun(reel, folder, monkeypatch):
    source, info = open_film(reel)
    monkeypatch.setattr(spool, "DISK_SHARE", 2.5 * reel_frames().nbytes / shutil.disk_usage(folder).free)

    def keep(name):
        list(Spool(name, 1e9, folder).keep(read_frames(source, info), info, range(FRAMES)))
        return {path.parent.name for path in folder.glob("*/0")}

    assert [keep(name) for name in "abc"][-1] == {"a", "b"}
    next(Spool("b", 1e9, folder).read(source, info, range(1), 1))
    assert keep("d") == {"a", "d"}
