"""Shots of every structure, drawn without any video."""

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st

from reelwright.shots.fields import without_orphans
from reelwright.shots.shot import ORPHAN, Area, Lane, Shot, Track
from reelwright.stages.stage import ShotFacts
from tests.shots.reels import pulldown_fields

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)


def track(*lanes):
    count = max(lanes[0][1]) + 1
    return Track(ShotFacts(count), tuple(Lane(parity, tuple(map(int, pictures))) for parity, pictures in lanes))


def plain_shots(*lengths):
    starts = np.cumsum([0, *lengths]).tolist()
    return [
        Shot(index, range(start, start + length), Area(0, 0, 8, 8), (track((None, range(length))),))
        for index, (start, length) in enumerate(zip(starts, lengths, strict=False))
    ]


@st.composite
def numbered(draw, count):
    return np.cumsum([0, *draw(st.lists(st.booleans(), min_size=count - 1, max_size=count - 1))]).tolist()


@st.composite
def tracks(draw, count):
    structure = draw(st.sampled_from(["frames", "fields", "pulldown"] if count > 4 else ["frames"]))
    if structure == "frames":
        return (track((None, draw(numbered(count)))),)
    if structure == "fields":
        before, after = draw(st.integers(0, 1)), draw(st.integers(0, 1))
        bottom = [ORPHAN] * before + draw(numbered(count - before - after)) + [ORPHAN] * after
        return track((0, draw(numbered(count)))), track((1, bottom))
    fields = np.stack(pulldown_fields(count + 8, draw(st.integers(0, 1))), axis=1)[draw(st.integers(0, 4)) :][:count]
    return (track(*enumerate(without_orphans(fields).T)),)


@st.composite
def films(draw, areas=(Area(0, 0, 8, 8),)):  # noqa: B008
    shots, start = [], 0
    for index, count in enumerate(draw(st.lists(st.integers(1, 24), min_size=1, max_size=5))):
        shots.append(Shot(index, range(start, start + count), draw(st.sampled_from(areas)), draw(tracks(count))))
        start += count
    return shots
