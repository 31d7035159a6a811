import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from reelwright.pixels import PixelFormat
from reelwright.repair import Repair
from reelwright.shots.plan import part_of, plan_chunks
from reelwright.shots.shot import Area, Protected
from reelwright.stages.batch import HOST_GROUP
from reelwright.stages.part import restore_part
from reelwright.stages.repairs import with_records
from reelwright.stages.singly import singly
from reelwright.stages.stage import Box, Pass, Stage, total_reach
from tests.shots.layouts import films, plain_shots, seeded, track
from tests.shots.reels import GREY, SIZE, clip, pulldown_fields, shots_of, with_coding_noise, woven

YUV = PixelFormat("yuv", 10, (2, 2))
AREAS = (Area(0, 0, 10, 9), Area(4, 2, 8, 6), Area(4, 0, 10, 9))


class Smear(Stage):
    """Every sample of every picture within reach leaves its mark."""

    def passes(self):
        return [Pass(lambda window: singly(window, self._smear), reach=2)]

    def _smear(self, window):
        batch = window.batch
        for plane in range(3):
            around = window.around(lambda each, plane=plane: each.units(plane), 2).flip(2)
            weights = torch.arange(1, 6) * window.present(2) / 15
            batch = batch.with_units(plane, (around * weights[..., None, None]).sum(1))
        return batch.with_repairs(batch.units(0) > 0.3).with_notes(mean=batch.units(0).mean((1, 2)))


class Each(Stage):
    def __init__(self, change, scale=1):
        self.change, self.scale, self.seen, self.boxes = change, scale, [], set()

    def passes(self):
        return [Pass(self._change)]

    def _change(self, window):
        self.seen += list(window.batch.planes[0].numpy())
        self.boxes |= set(window.boxes)
        return self.change(window.batch)


def brighter(batch):
    """By one level more for each picture."""
    indices = torch.tensor(batch.indices)
    return batch.with_units(0, batch.units(0) + (1 + indices[:, None, None]) / 255).with_notes(index=indices)


def noise(count, format=YUV):
    rng = np.random.default_rng(1)
    shapes = [format.plane_shape(plane, 10, 9) for plane in range(format.colour_planes)]
    return [tuple((rng.random(shape) * format.peak).astype(format.dtype) for shape in shapes) for _ in range(count)]


def restored(shots, frames, format, stages, chunk_frames=1000, **options):
    results = []
    for chunk in plan_chunks(shots, total_reach(stages), chunk_frames):
        reader = iter(frames[chunk.read.start : chunk.read.stop])
        results += [frame for part in chunk.parts for frame in restore_part(part, reader, format, stages, **options)]
        assert next(reader, None) is None
    return results


def restored_grey(frames, stage, **options):
    results = restored(shots_of(frames), [(frame,) for frame in frames], GREY, [stage], **options)
    return np.stack([frame.planes[0] for frame in results]).astype(int), results


def summary(frame):
    mask = None if frame.repaired is None else frame.repaired.tobytes()
    return frame.index, [plane.tobytes() for plane in frame.planes], mask, frame.notes, frame.repeat


@seeded
@given(films(AREAS), st.integers(1, 12))
def test_the_chunk_size_changes_no_bit(shots, chunk_frames):
    frames, stages = noise(shots[-1].frames.stop), [Smear()]
    whole, chunked = (restored(shots, frames, YUV, stages, size) for size in (1000, chunk_frames))
    assert list(map(summary, chunked)) == list(map(summary, whole))


@seeded
@given(films(AREAS), st.sampled_from([YUV, PixelFormat("rgb", 32, linear=True)]), st.booleans())
def test_what_no_stage_changes_comes_out_exactly(shots, format, copying):
    frames = noise(shots[-1].frames.stop, format)
    if format.floating:
        frames[-1][0][5, 3], frames[0][0][5, 3] = np.inf, np.nan
    stage = Each(
        lambda picture: replace(picture, planes=tuple(p.clone() for p in picture.planes) if copying else picture.planes)
    )
    for stages in ([], [stage]):
        for result, source in zip(restored(shots, frames, format, stages, 7), frames, strict=True):
            assert [plane.tobytes() for plane in result.planes] == [plane.tobytes() for plane in source]
            assert copying or all(plane is own for plane, own in zip(result.planes, source, strict=True))


def test_a_repeat_is_its_own_source_plus_the_change_made_to_its_picture():
    order = np.arange(24) * 2 // 3
    frames, stage = with_coding_noise(clip(0, dirt=0.0)[order] // 2), Each(brighter)
    output, results = restored_grey(frames, stage)
    assert len(stage.seen) == 16
    assert (output - frames == order[:, None, None] + 1).all()
    assert [frame.repeat for frame in results] == [False, *(np.diff(order) == 0)]


def test_pulldown_is_restored_once_for_each_film_frame_and_keeps_its_cadence():
    film, (top, bottom), stage = clip(0) // 2, pulldown_fields(16), Each(brighter)
    output, _ = restored_grey(woven(film, top, bottom), stage)
    assert np.array_equal(stage.seen, film)
    assert np.array_equal(output, woven(film + np.arange(1, 17)[:, None, None], top, bottom))


def test_interlaced_video_is_restored_field_by_field():
    moments, stage = clip(0) // 2, Each(brighter)
    frames = woven(moments, np.arange(0, 16, 2), np.arange(1, 16, 2))
    output, results = restored_grey(frames, stage)
    fields = [moment[time % 2 :: 2].tobytes() for time, moment in enumerate(moments)]
    assert sorted(field.tobytes() for field in stage.seen) == sorted(fields)
    assert (output - frames == np.arange(1, 9)[:, None, None]).all()
    assert results[3].notes == {"index": 3}


def test_stages_neither_see_nor_change_borders():
    film, stage = (
        clip(0) // 2 + 40,
        Each(lambda picture: brighter(picture).with_repairs(torch.ones_like(picture.planes[0], dtype=bool))),
    )
    bars = ((0, 0), (8, 8), (20, 0))
    output, results = restored_grey(np.pad(film, bars, constant_values=3), stage)
    assert np.array_equal(stage.seen, film)
    assert np.array_equal(output, np.pad(film + np.arange(1, 17)[:, None, None], bars, constant_values=3))
    assert np.array_equal(results[0].repaired, np.pad(np.ones(SIZE, bool), bars[1:]))


def test_an_iris_stays_black():
    rows, columns = np.indices(SIZE)
    iris = np.hypot(rows - 48, columns - 64) < 46
    frames = (clip(0) // 2 + 40) * iris
    output, _ = restored_grey(frames, Each(brighter))
    assert np.array_equal(output != frames, np.broadcast_to(iris, frames.shape))


def test_a_protected_region_keeps_the_source_in_every_plane_and_leaves_the_mask():
    frames, shots = noise(6), [replace(plain_shots(6)[0], area=AREAS[0])]
    free = restored(shots, frames, YUV, [Smear()])
    kept = restored(shots, frames, YUV, [Smear()], protected=[Protected(Area(2, 4, 6, 100), range(1, 3))])
    for before, after in zip(free, kept, strict=True):
        expected, mask = [plane.copy() for plane in before.planes], before.repaired.copy()
        if before.index in (1, 2):
            expected[0][2:6, 4:], mask[2:6, 4:] = before.source[0][2:6, 4:], False
            for plane in (1, 2):
                expected[plane][1:3, 2:] = before.source[plane][1:3, 2:]
        assert summary(after) == summary(replace(before, planes=expected, repaired=mask))


def test_a_stage_that_enlarges_gets_whole_frames_and_repeats_come_out_as_their_picture():
    (shot,) = plain_shots(4)
    shot = replace(shot, area=AREAS[1], tracks=(track((None, [0, 0, 1, 1])),), derived=True)
    frames = noise(4, GREY)
    doubling = Each(lambda picture: replace(picture, planes=(picture.planes[0].repeat(1, 2, 2),)), scale=2)
    output = [frame.planes[0] for frame in restored([shot], frames, GREY, [doubling])]
    assert np.array_equal(output, [np.tile(frames[index][0], (2, 2)) for index in (0, 0, 2, 2)])


@pytest.mark.parametrize("lanes", [[[None]], [[0], [1]]])
def test_frames_are_let_go_as_the_part_streams(lanes):
    tracks = tuple(track((parity, range(200))) for (parity,) in lanes)
    part = part_of(replace(plain_shots(200)[0], area=AREAS[0], tracks=tracks), range(200), Smear().reach)
    alive = []

    def frames():
        for _ in range(200):
            (planes,) = noise(1)
            alive.append(weakref.ref(planes[0]))
            yield planes

    held = [sum(ref() is not None for ref in alive) for _ in restore_part(part, frames(), YUV, [Smear()])]
    assert max(held) <= 2 * Smear().reach + 3 * HOST_GROUP


@pytest.mark.parametrize(
    ("parity", "in_picture", "in_frame"), [(None, (2, 5), (5, 2)), (0, (1, 3), (6, 3)), (1, (1, 2), (7, 3))]
)
def test_boxes_reach_the_stages_in_a_pictures_pixels_and_repairs_come_back_in_the_frames(parity, in_picture, in_frame):
    def repair(batch):
        rows = torch.tensor([1, 1, 3, 2, 4, 0.5]).expand(len(batch), 1, 6)
        return with_records(batch.with_repairs(torch.ones_like(batch.planes[0], dtype=bool)), "dirt", rows)

    shot, stage = (
        replace(plain_shots(4)[0], area=Area(4, 2, 10, 8), tracks=(track((parity, [0, 0, 1, 2])),)),
        Each(repair),
    )
    frames = restored(
        [shot], noise(4, GREY), GREY, [stage], protected=[Protected(Area(6, 3, 9, 5), range(1, 3), "forced")]
    )
    assert stage.boxes == {Box("fill", range(2), in_picture[0], 1, in_picture[1], 3)}
    assert frames[0].repairs == [Repair(3, in_frame[0], 3, in_frame[1], 4, 0.5, "dirt")]
