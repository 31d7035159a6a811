import numpy as np
import pytest
import torch
from reelwright.stages.picture import Picture

from reelwright.pixels import PixelFormat
from reelwright.stages import fetching


def restored(count, device, made):
    for index in range(count):
        picture = Picture.from_planes(index, PixelFormat("yuv"), (np.zeros((4, 4), np.uint8),) * 3, device)
        picture = picture.with_samples(0, picture.planes[0] + index + 1)
        made.append(index)
        yield picture.with_repairs(picture.planes[0] > 0).with_notes(top=picture.planes[0].max(), plain=0.5)


def assert_whole(picture):
    assert (picture.planes[0].numpy() == picture.index + 1).all()
    assert picture.planes[1] is picture.source[1]
    assert picture.repaired.numpy().all()
    assert picture.read_notes() == {"top": picture.index + 1, "plain": 0.5}


@pytest.mark.parametrize("count", [1, 6])
def test_a_picture_is_waited_for_only_once_later_ones_are_queued_and_is_not_read_before(monkeypatch, count):
    made, queued, waits = [], [], []

    def late_copy(tensor):
        queued.append((torch.zeros_like(tensor), tensor))
        return queued[-1][0]

    def mark(_):
        copies = queued.copy()
        return lambda: waits.append(len(made)) or [target.copy_(tensor) for target, tensor in copies]

    monkeypatch.setattr(fetching, "on_host", lambda *_: False)
    monkeypatch.setattr(fetching, "_copy", late_copy)
    monkeypatch.setattr(fetching, "_mark", mark)
    for picture in fetching.fetched(restored(count, "cpu", made)):
        assert_whole(picture)
    assert waits == [min(index + 1 + fetching.LAG, count) for index in range(count)]


def test_pictures_on_the_host_are_not_held_back():
    made = []
    assert [len(made) for _ in fetching.fetched(restored(3, "cpu", made))] == [1, 2, 3]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_pictures_come_back_from_cuda_into_pinned_memory():
    pictures = list(fetching.fetched(restored(6, "cuda", [])))
    assert [picture.planes[0].is_pinned() for picture in pictures] == [True] * 6
    for picture in pictures:
        assert_whole(picture)
