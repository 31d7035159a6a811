import signal
import threading
from datetime import datetime, timedelta
from types import SimpleNamespace

import pytest
import torch

from reelwright.job import inline
from reelwright.job.inline import run_inline
from reelwright.job.progress import Progress
from reelwright.job.records.state import list_states
from reelwright.store import open_store
from tests.job.reels import FRAMES, files_in, find, run, write_reel


class After(Progress):
    def __init__(self, frames, action):
        self.left, self.action = frames, action

    def advanced(self, film, frames):
        self.left -= frames
        if self.left == 0:
            self.action()


@pytest.fixture
def heeding_ctrl_c():
    """A shell starts background jobs with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("heeding_ctrl_c")
def test_ctrl_c_keeps_finished_chunks_and_leaves_no_thread_or_lease(reel, dest, monkeypatch):
    pools, enter = [], inline._Pool.__enter__
    monkeypatch.setattr(inline._Pool, "__enter__", lambda pool: pools.append(pool) or enter(pool))

    def interrupt():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert pools[0].interrupted.wait(60)

    with pytest.raises(KeyboardInterrupt):
        run_inline(find(reel, dest, chunk_frames=12), 1, progress=After(15, interrupt))
    assert not [thread for thread in threading.enumerate() if thread.name.startswith(("film", "worker", "state"))]
    assert not [name for name in files_in(dest) if "leases" in name or "partial" in name]
    assert [state.status for state in list_states(open_store(dest))] == ["stopped"]
    assert run(reel, dest).frames_reused == 12


@pytest.mark.parametrize(("frames", "status", "reused"), [(3, "stopped", 12), (15, "restored", FRAMES)])
def test_after_the_stop_time_chunks_in_hand_are_finished_and_none_begun(
    reel, dest, monkeypatch, frames, status, reused
):
    until = datetime.now() + timedelta(hours=1)
    late = After(frames, lambda: monkeypatch.setattr(inline, "time", SimpleNamespace(time=until.timestamp)))
    (result,) = run_inline(find(reel, dest, chunk_frames=12), 1, until=until, progress=late)
    assert result.status == status
    result = run(reel, dest)
    assert (result.frames_reused if result.status == "restored" else result.frames) == reused


def test_workers_share_the_chunks_of_all_films_on_one_kernel_thread_each(reel, dest):
    write_reel(reel.with_name("second.mkv"))
    meeting, met, kernel_threads = threading.Barrier(2), set(), set()

    class Meeting(Progress):
        def advanced(self, film, frames):
            kernel_threads.add(torch.get_num_threads())
            if film not in met:
                met.add(film)
                meeting.wait(60)

    torch.set_num_threads(2)
    try:
        results = run_inline(find(reel.parent, dest, chunk_frames=FRAMES), 2, progress=Meeting())
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    assert [result.status for result in results] == ["restored"] * 2
    assert kernel_threads == {1}
