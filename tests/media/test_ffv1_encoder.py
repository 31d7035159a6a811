import io
from dataclasses import replace
from fractions import Fraction

import av
import numpy as np
import pytest

from reelwright.media import Video, plan_output, write_segment
from reelwright.media.ffv1 import rice
from reelwright.media.ffv1.encoder import RiceEncoder
from reelwright.pixels import PixelFormat

PLANAR = [
    PixelFormat("grey"),
    PixelFormat("grey", alpha=True),
    *(PixelFormat("yuv", 8, step) for step in [(1, 1), (1, 2), (2, 2), (2, 1), (1, 4), (4, 4)]),
    PixelFormat("yuv", 8, (2, 2), alpha=True),
]
OTHERS = [PixelFormat("rgb"), PixelFormat("grey", 10)]


def hard_planes(rng, shape):
    """Between them they take every kind of code, every number of low bits, long runs, and the bias to its ends."""
    y, x = np.indices(shape)
    yield from (np.full(shape, level) for level in (0, 255))
    yield from (128 + rng.normal(0, deviation, shape) + x / 9 for deviation in (0.3, 1, 4, 20, 300))
    yield from (255 * (rng.random(shape) < share) for share in (0.001, 0.05, 0.5))
    yield rng.integers(0, 256, shape) * (rng.random(shape) < 0.02)
    yield from (
        across * x + down * y for across, down in [(128, 128), (127, 129), (1, 0), *rng.integers(0, 256, (4, 2))]
    )
    yield from (factor * x * y for factor in (1, 127, 128, 129))
    yield np.where(y < shape[0] // 2, 7, rng.integers(0, 256, shape))


def hard_frames(video, seed):
    rng, format = np.random.default_rng(seed), video.format
    shapes = [format.plane_shape(at, video.height, video.width) for at in range(format.colour_planes + format.alpha)]
    frames = zip(*(hard_planes(rng, shape) for shape in shapes), strict=True)
    frames = [tuple(plane.astype(int).astype(np.uint8).astype(format.dtype) for plane in frame) for frame in frames]
    return [frames[at] for at in rng.permutation(len(frames))]


def packets(output, frames, threads):
    """With two threads, FFmpeg codes every frame."""
    sink = io.BytesIO()
    with write_segment(sink, output, threads) as segment:
        for planes in frames:
            segment.write(planes)
    with av.open(io.BytesIO(sink.getvalue())) as container:
        return [(bytes(packet), packet.pts, packet.is_keyframe) for packet in container.demux() if packet.size]


@pytest.fixture
def coded(monkeypatch):
    """The frames that the quick encoder was given."""
    seen, encode = [], RiceEncoder.__call__
    monkeypatch.setattr(RiceEncoder, "__call__", lambda self, planes: seen.append(planes) or encode(self, planes))
    return seen


def assert_same_as_ffmpeg(seed, size, coded):
    video = Video(width=size[1], height=size[0], rate=Fraction(24), format=PLANAR[seed % len(PLANAR)])
    if seed % 3:
        video = replace(video, field_order="top_first", sample_aspect=Fraction(64, 45))
    output, frames = plan_output("ffv1", video), hard_frames(video, seed)
    assert packets(output, frames, 1) == packets(output, frames, 2)
    assert len(coded) == len(frames)


@pytest.mark.parametrize("seed", range(24))
def test_packets_are_ffmpegs_to_the_byte(seed, coded):
    assert_same_as_ffmpeg(seed, np.random.default_rng(seed).integers(16, 140, 2).tolist(), coded)


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(len(PLANAR)))
@pytest.mark.parametrize("size", [(576, 720), (1081, 1999), (36, 16384)])
def test_large_frames_too(seed, size, coded):
    assert_same_as_ffmpeg(seed, size, coded)


@pytest.mark.parametrize("format", OTHERS)
def test_other_layouts_are_left_to_ffmpeg(format, coded):
    video = Video(width=40, height=30, rate=Fraction(24), format=format)
    output, frames = plan_output("ffv1", video), hard_frames(video, 0)
    assert packets(output, frames, 1) == packets(output, frames, 2)
    assert not coded


def test_an_encoder_that_gets_the_first_frame_wrong_is_not_used(monkeypatch, coded):
    encode = rice.encode
    monkeypatch.setattr(rice, "encode", lambda *arguments: encode(*arguments) + 8)
    video = Video(width=40, height=30, rate=Fraction(24), format=PLANAR[0])
    output, frames = plan_output("ffv1", video), hard_frames(video, 0)
    assert packets(output, frames, 1) == packets(output, frames, 2)
    assert len(coded) == 1


@pytest.mark.parametrize("options", [{"context": "1"}, {"slicecrc": "0"}, {"coder": "range_def"}])
def test_other_settings_are_left_to_ffmpeg_even_where_a_flat_frame_hides_them(options):
    encoder = av.VideoCodecContext.create("ffv1", "w")
    encoder.width, encoder.height, encoder.pix_fmt, encoder.gop_size = 40, 30, "gray", 1
    encoder.options = {"level": "3", "coder": "rice"} | options
    black = np.zeros((30, 40), np.uint8)
    (packet,) = encoder.encode(av.VideoFrame.from_ndarray(black, "gray"))
    assert RiceEncoder.following(encoder.extradata, (black,), bytes(packet)) is None
