import pickle
from dataclasses import replace
from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from reelwright.shots.plan import part_of, plan_chunks
from tests.shots.layouts import films, plain_shots, seeded, track


def lengths(chunks):
    return [[len(part.frames) for part in chunk.parts] for chunk in chunks]


@seeded
@given(films(), st.integers(0, 6), st.integers(1, 40))
def test_chunks_own_every_frame_once_and_never_read_across_a_cut(shots, reach, chunk_frames):
    chunks = plan_chunks(shots, reach, chunk_frames)
    parts = [part for chunk in chunks for part in chunk.parts]
    assert [frame for part in parts for frame in part.frames] == list(range(shots[-1].frames.stop))
    assert all({*part.frames} <= {*part.read} <= {*shots[part.shot].frames} for part in parts)
    for chunk in chunks:
        assert len(chunk.frames) <= chunk_frames
        assert all(first.read.stop == second.read.start for first, second in pairwise(chunk.parts))


@seeded
@given(films(), st.data())
def test_a_gap_is_planned_alone_and_shared_among_workers(shots, data):
    start = data.draw(st.integers(0, shots[-1].frames.stop - 1))
    gap = range(start, data.draw(st.integers(start + 1, shots[-1].frames.stop)))
    least = data.draw(st.integers(1, 8))
    chunks = plan_chunks(shots, 2, 1000, gap, least)
    assert [frame for chunk in chunks for frame in chunk.frames] == list(gap)
    assert len(chunks) == min(least, len(gap))
    assert max(len(chunk.frames) for chunk in chunks) < 1.2 * len(gap) / least + 1


def test_long_shots_are_split_evenly_and_short_ones_packed():
    assert lengths(plan_chunks(plain_shots(101), 3, 50)) == [[33], [34], [34]]
    assert lengths(plan_chunks(plain_shots(5, 10, 25, 20, 20), 3, 50)) == [[5, 10, 25], [20, 20]]


def test_the_halo_counts_distinct_pictures():
    (shot,) = plain_shots(60)
    tripled = replace(shot, tracks=(track((None, [frame // 3 for frame in range(60)])),))
    assert part_of(shot, range(31, 35), 2).read == range(29, 37)
    assert part_of(tripled, range(31, 35), 2).read == range(24, 40)


def test_each_shot_has_its_own_reach():
    chunks = plan_chunks(plain_shots(20, 20), [1, 5], 10)
    assert [chunk.read for chunk in chunks] == [range(11), range(9, 20), range(20, 35), range(25, 40)]


def test_an_edge_moves_to_a_cut_nearby_unless_a_chunk_would_grow_too_long():
    assert lengths(plan_chunks(plain_shots(43, 37), 3, 50)) == [[43], [37]]
    assert lengths(plan_chunks(plain_shots(43, 37), 3, 40)) == [[40], [3, 37]]


def test_a_chunk_of_a_long_shot_is_described_in_few_bytes():
    chunks = plan_chunks(plain_shots(300_000), 20, 500)
    assert len(pickle.dumps(chunks[-1])) < 5000
