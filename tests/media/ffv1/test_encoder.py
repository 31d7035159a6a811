import io
from dataclasses import replace
from fractions import Fraction
from unittest import mock

import av
import numpy as np
import pytest

from reelwright.media import Video, plan_output, write_segment
from reelwright.media.ffv1 import rice, slicing
from reelwright.media.ffv1.encoder import MaskEncoder, RiceEncoder
from tests.media.ffv1.hard_frames import OTHERS, PLANAR, hard_frames


def packets(output, frames, quick):
    sink = io.BytesIO()
    with mock.patch.object(slicing, "WORTHWHILE", quick), write_segment(sink, output) as segment:
        for planes in frames:
            segment.write(planes)
    with av.open(io.BytesIO(sink.getvalue())) as container:
        return [(bytes(packet), packet.pts, packet.is_keyframe) for packet in container.demux() if packet.size]


@pytest.fixture
def coded(monkeypatch):
    """The frames that the quick encoder was given."""
    seen, encode = [], RiceEncoder.add
    monkeypatch.setattr(RiceEncoder, "add", lambda self, planes: seen.append(planes) or encode(self, planes))
    return seen


def assert_same_as_ffmpeg(seed, size, coded):
    video = Video(width=size[1], height=size[0], rate=Fraction(24), format=PLANAR[seed % len(PLANAR)])
    if seed % 3:
        video = replace(video, field_order="top_first", sample_aspect=Fraction(64, 45))
    output, frames = plan_output("ffv1", video), hard_frames(video, seed)
    assert packets(output, frames, quick=True) == packets(output, frames, quick=False)
    assert len(coded) == len(frames)


@pytest.mark.parametrize("seed", range(24))
def test_packets_are_ffmpegs_to_the_byte(seed, coded):
    assert_same_as_ffmpeg(seed, np.random.default_rng(seed).integers(16, 140, 2).tolist(), coded)


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(len(PLANAR)))
@pytest.mark.parametrize("size", [(576, 720), (1081, 1999), (36, 16384)])
def test_large_frames_too(seed, size, coded):
    assert_same_as_ffmpeg(seed, size, coded)


@pytest.mark.parametrize("seed", range(12))
def test_masks_are_ffmpegs_to_the_byte(seed, monkeypatch):
    rng, seen, encode = np.random.default_rng(seed), [], MaskEncoder.add
    monkeypatch.setattr(MaskEncoder, "add", lambda self, planes: seen.append(planes) or encode(self, planes))
    height, width = rng.integers(16, 200, 2).tolist() if seed else (48, 4096)
    y, x = np.indices((height, width))
    specks = [rng.random((height, width)) < share for share in (0, 0.001, 0.02, 0.5, 0.99, 1)]
    blocks = [(rng.random((height, width)) < 0.1)[y // side, x // side] for side in (3, 8, 17)]
    lines = [x % 8 == seed % 8, y % 3 == 0, (x + y) % 2 == 0, x == width - 1, x == 0, (x + y * seed) % 40 < 9]
    frames = [(mask,) for mask in specks + blocks + lines]
    output = plan_output("mask", Video(width=width, height=height, rate=Fraction(24), format=PLANAR[0]))
    assert packets(output, frames, quick=True) == packets(output, frames, quick=False)
    assert len(seen) == len(frames)


@pytest.mark.parametrize("format", OTHERS)
def test_other_layouts_are_left_to_ffmpeg(format, coded):
    video = Video(width=40, height=30, rate=Fraction(24), format=format)
    output, frames = plan_output("ffv1", video), hard_frames(video, 0)
    assert packets(output, frames, quick=True) == packets(output, frames, quick=False)
    assert not coded


def test_an_encoder_that_gets_the_first_frame_wrong_is_not_used(monkeypatch, coded):
    ends = rice.ends
    monkeypatch.setattr(rice, "ends", lambda cursor: ends(cursor) + 1)
    video = Video(width=40, height=30, rate=Fraction(24), format=PLANAR[0])
    output, frames = plan_output("ffv1", video), hard_frames(video, 0)
    assert packets(output, frames, quick=True) == packets(output, frames, quick=False)
    assert len(coded) == 1


@pytest.mark.parametrize("options", [{"context": "1"}, {"slicecrc": "0"}, {"coder": "range_def"}])
def test_other_settings_are_left_to_ffmpeg_even_where_a_flat_frame_hides_them(options):
    encoder = av.VideoCodecContext.create("ffv1", "w")
    encoder.width, encoder.height, encoder.pix_fmt, encoder.gop_size = 40, 30, "gray", 1
    encoder.options = {"level": "3", "coder": "rice"} | options
    black = np.zeros((30, 40), np.uint8)
    (packet,) = encoder.encode(av.VideoFrame.from_ndarray(black, "gray"))
    assert RiceEncoder.following(encoder.extradata, (black,), bytes(packet)) is None
