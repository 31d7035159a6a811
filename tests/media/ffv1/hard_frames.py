"""Frames that take every way through FFV1's codes."""

import numpy as np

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
