import threading

import pytest

from reelwright.job.steps import overlap
from reelwright.job.steps.overlap import read_ahead, write_behind
from reelwright.media import SegmentWriter
from tests.flows.waiting import wait_until
from tests.job.reels import Steps, framemd5, run


def helpers():
    return [thread for thread in threading.enumerate() if thread.name.startswith(("decoder", "encoder"))]


@pytest.mark.parametrize("format", ["ffv1", "prores-422-hq"])
def test_spare_cores_do_the_encoding_and_change_no_bit(reel, tmp_path, monkeypatch, format):
    writers, write = set(), SegmentWriter.write

    def noting(self, planes):
        writers.add(threading.current_thread().name)
        write(self, planes)

    monkeypatch.setattr(SegmentWriter, "write", noting)
    masters = []
    for cores in (1, 5):
        result = run(reel, tmp_path / str(cores), Steps(cores=cores), settings={"output": {"format": format}})
        masters.append(framemd5(tmp_path / str(cores) / result.film))
        assert ("encoder_0" in writers) == (cores > 1)
    assert masters[0] == masters[1]
    assert not helpers()


def test_reading_runs_a_few_frames_ahead_and_no_further():
    read = []
    with read_ahead(read.append(frame) or (frame,) for frame in range(100)) as frames:
        assert next(frames) == (0,)
        wait_until(lambda: len(read) > overlap.DEPTH, every_s=0.01)
    assert len(read) == overlap.DEPTH + 1
    assert not helpers()


def test_an_error_in_reading_comes_after_the_frames_before_it():
    seen = []
    with pytest.raises(ZeroDivisionError), read_ahead((6 // (3 - frame),) for frame in range(9)) as frames:
        seen.extend(frames)
    assert seen == [(2,), (3,), (6,)]


@pytest.mark.parametrize("failing", [0, 29])
def test_no_error_in_writing_is_lost(failing):
    def write(planes):
        if planes == (failing,):
            raise OSError("the disk is full")

    with pytest.raises(OSError, match="the disk is full"), write_behind(write) as behind:
        for frame in range(30):
            behind((frame,))
    assert not helpers()
