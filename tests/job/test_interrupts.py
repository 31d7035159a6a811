import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from reelwright.job.process.interrupts import held_back
from reelwright.job.process.loading import load


@pytest.fixture(params=[signal.SIGINT, signal.SIGTERM], ids=lambda sent: sent.name)
def sent(request):
    usual = signal.signal(request.param, signal.default_int_handler)
    yield request.param
    assert signal.signal(request.param, usual) is signal.default_int_handler


@pytest.mark.parametrize("signals", [1, 3])
def test_one_signal_waits_for_the_block_and_a_second_does_not(sent, signals):
    done = []
    with pytest.raises(KeyboardInterrupt), held_back():
        for step in range(signals):
            signal.raise_signal(sent)
            done.append(step)
    assert done == [0]


def test_an_import_cannot_swallow_an_interrupt(sent, tmp_path, monkeypatch):
    name = f"swallows_{sent.name}"
    (tmp_path / f"{name}.py").write_text(f"import signal\ntry: signal.raise_signal({sent})\nexcept BaseException: pass")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        load(name)


def test_other_threads_may_use_it():
    with ThreadPoolExecutor() as threads:
        assert threads.submit(held_back()(lambda: "ran")).result() == "ran"
