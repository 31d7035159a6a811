import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from reelwright.errors import FilmError
from reelwright.kernels import as_on_a_gpu
from reelwright.restoration.flicker.model import cosines
from reelwright.stages.stage import Pass, Stage
from reelwright.stages.transfers import uploaded
from tests.stages.shots import FORMATS
from tests.stages_on_clips import restored, results


class Passes(Stage):
    def __init__(self, *passes):
        self._passes = passes

    def passes(self):
        return self._passes


def numbered(count):
    return [np.full((2, 2), index, np.uint8) for index in range(count)]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 14), st.integers(0, 6), st.sampled_from([1, 2, 4]), st.booleans(), st.data())
def test_a_window_holds_what_the_shot_has_within_reach(length, reach, size, reads_samples, data):
    start = data.draw(st.integers(0, length - 1))
    wanted, seen = range(start, data.draw(st.integers(start + 1, length))), {}

    def look(window):
        around = window.around("number", reach).where(window.present(reach), -1)
        seen.update(zip(window.batch.indices, around.tolist(), strict=True))
        return window.batch

    number = Pass(lambda window: window.batch.with_found(number=window.batch.planes[0][:, 0, 0].long()))
    results([Passes(number, Pass(look, reach, reads_samples))], numbered(length), wanted=wanted, batch_size=size)
    assert seen == {at: [i if 0 <= i < length else -1 for i in range(at - reach, at + reach + 1)] for at in wanted}


def slots(window):
    found = window.batch.in_groups(lambda own: torch.arange(len(own)) + 100 * len(own), window.batch.planes[0])
    return window.batch.with_notes(slot=found)


@pytest.mark.parametrize("size", [1, 8])
def test_a_cpu_pads_no_group_beyond_the_end_of_its_shot(size):
    found = results([Passes(Pass(slots))], numbered(11), wanted=range(6, 10), batch_size=size)
    assert [result.notes["slot"] for result in found] == [806, 807, 300, 301]


def test_work_in_groups_always_finds_a_picture_in_the_same_slot_of_the_same_shape():
    with as_on_a_gpu():
        found = results([Passes(Pass(slots))], numbered(80), wanted=range(59, 70), batch_size=8)
    assert [result.notes["slot"] for result in found] == [6400 + index % 64 for index in range(59, 70)]


def cramped(most, sizes):
    def work(window):
        sizes.append(len(window.batch))
        if len(window.batch) > most:
            raise torch.OutOfMemoryError
        return window.batch.with_samples(0, window.at(lambda batch: batch.planes[0], 1))

    return Passes(Pass(work, reach=1))


def test_a_device_that_is_short_of_memory_gets_smaller_batches_and_the_same_result():
    sizes = []
    with as_on_a_gpu():
        assert restored([cramped(5, sizes)], numbered(70))[:, 0, 0].tolist() == [*range(1, 70), 69]
    assert sizes == [64, 32, 16, 8, *[4] * 17, 2]


def test_a_device_without_room_for_one_picture_fails_the_film():
    with pytest.raises(FilmError, match="too little free memory"):
        restored([cramped(0, [])], numbered(5))


@pytest.mark.parametrize("format", FORMATS[:3])
def test_every_integer_code_survives_the_way_to_units_and_back(format):
    codes = np.arange(2**format.bits).astype(format.dtype).reshape(16, -1)
    batch = uploaded([(codes,) * 3], range(1), format, torch.device("cpu"))
    for plane in range(format.colour_planes):
        assert np.array_equal(batch.with_units(plane, batch.units(plane)).planes[plane][0].numpy(), codes)


def test_training_can_use_a_tensor_that_a_stage_has_cached():
    with torch.inference_mode():
        cosines(11, torch.device("cpu"))
    weight = torch.ones((), requires_grad=True)
    (weight * cosines(11, torch.device("cpu"))[0]).sum().backward()
    assert weight.grad == 11
