"""Small reels whose cuts, repeats, fields and borders are known."""

from functools import cache

import numpy as np

from reelwright.pixels import PixelFormat
from reelwright.shots.finding import find_shots
from reelwright.shots.survey import survey
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene

GREY = PixelFormat("grey")
SIZE = (96, 128)


@cache
def clip(number, count=16, pace=0.4, flicker=1.0, dirt=1.0, grain=1.0):
    # In scene 0 a thing as large as the frame crosses glinting water in four frames, which passes for a cut.
    seed = number + 1
    scene = 0.15 + 0.7 * render_scene(seed, count, *SIZE, pace=pace)
    frames = np.rint(255 * damage_shot(scene, seed, flicker, dirt, grain).frames).astype(np.uint8)
    frames.flags.writeable = False
    return frames


def with_coding_noise(frames, deviation=0.7):
    noise = np.random.default_rng(0).normal(0, deviation, frames.shape)
    return np.rint(frames + noise).clip(0, 255).astype(np.uint8)


def woven(pictures, top, bottom):
    frames = pictures[top]
    frames[:, 1::2] = pictures[bottom][:, 1::2]
    return frames


def pulldown_fields(picture_count, first_field=0):
    """The picture in each frame's top field and bottom field."""
    fields = np.repeat(np.arange(picture_count), np.resize([2, 3], picture_count))
    earlier, later = fields[: len(fields) // 2 * 2].reshape(-1, 2).T
    return (later, earlier) if first_field else (earlier, later)


def shots_of(frames, **options):
    return find_shots(survey(((frame,) for frame in frames), GREY), GREY, **options)


def cuts_of(frames, **options):
    return [shot.frames.start for shot in shots_of(frames, **options)[1:]]


def pictures_of(shot):
    return [list(lane.pictures) for track in shot.tracks for lane in track.lanes]
