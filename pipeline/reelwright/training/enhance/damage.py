"""The degradations that the networks learn to undo, on (T, H, W) float32 luma in units."""

import io
from fractions import Fraction

import av
import cv2
import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator

from reelwright.enhance.alignment import first_estimates
from reelwright.enhance.filters import sample
from reelwright.motion.warp import resize_flow, size_of
from reelwright.synthetic.textures import log_uniform


def quantise(frames: np.ndarray) -> np.ndarray:
    """To 8-bit video codes, which leave some room below black and above white."""
    return from_codes(to_codes(frames))


def to_codes(frames: np.ndarray) -> np.ndarray:
    return np.clip(frames * 219 + 16.5, 0, 255).astype(np.uint8)


def from_codes(codes: np.ndarray) -> np.ndarray:
    return (codes.astype(np.float32) - 16) / 219


def reduce(frames: np.ndarray, scale: int) -> np.ndarray:
    """Bicubic, with the widened kernel that both papers and FFmpeg use."""
    size = frames.shape[1] // scale, frames.shape[2] // scale
    return F.interpolate(torch.from_numpy(frames)[None], size, mode="bicubic", antialias=True)[0].numpy()


def add_noise(frames: np.ndarray, rng: Generator) -> np.ndarray:
    """White noise or coarser grain, of one strength or following the brightness."""
    noise = rng.standard_normal(frames.shape, np.float32)
    level = log_uniform(rng, 0.03, 0.2) if rng.random() < 0.75 else log_uniform(rng, 0.004, 0.04)
    if rng.random() < 0.2:
        grain = rng.uniform(0.4, 1.0)
        noise = np.stack([cv2.GaussianBlur(frame, (0, 0), grain) for frame in noise])
        noise *= min(1, 0.06 / level) / noise.std()
    if rng.random() < 0.15:
        noise *= 1 + rng.uniform(-0.8, 0.8) * (frames - 0.5)
    return quantise(frames + level * noise)


def shake(frames: np.ndarray, rng: Generator, longest: float, steady: bool = False) -> np.ndarray:
    """Smear each frame along a line of up to `longest` pixels: its own, or the same for all if `steady`."""
    lines = [(rng.uniform(0, longest), rng.uniform(0, np.pi)) for _ in frames]
    if steady:
        lines = [(longest, rng.choice([0, np.pi / 2, lines[0][1]], p=[0.3, 0.1, 0.6]))] * len(frames)
    return np.stack([cv2.filter2D(frame, -1, line_kernel(*line)) for frame, line in zip(frames, lines, strict=True)])


def line_kernel(length: float, angle: float) -> np.ndarray:
    radius = int(length / 2) + 1
    along = np.linspace(-length / 2, length / 2, 8 * radius)
    taps = np.arange(-radius, radius + 1)[:, None]
    rows, columns = (np.maximum(1 - np.abs(taps - along * way), 0) for way in (np.sin(angle), np.cos(angle)))
    return (rows @ columns.T / len(along)).astype(np.float32)


def open_shutter(frames: np.ndarray, shutter: float) -> np.ndarray:
    """Smear every pixel along its own motion, as an exposure of `shutter` frame periods does."""
    clip = torch.from_numpy(frames)[:, None]
    flows, blurred = first_estimates(clip, torch.cat([clip[1:], clip[-2:-1]])), []
    for frame, velocity in zip(clip, resize_flow(flows, size_of(clip)) * shutter, strict=True):
        count = int(velocity.abs().max().clamp(2, 12)) + 1
        moments = [(moment + 0.5) / count - 0.5 for moment in range(count)]
        blurred.append(torch.cat([sample(frame, velocity * moment) for moment in moments]).mean(0))
    return torch.stack(blurred).numpy()


def blend_frames(frames: np.ndarray, radius: int) -> np.ndarray:
    """The mean of each frame and those within `radius`. The clip loses that many at each end."""
    return np.lib.stride_tricks.sliding_window_view(frames, 2 * radius + 1, 0).mean(-1)


def interlace(frames: np.ndarray, period: int) -> np.ndarray:
    """Top lines from every `period`th frame, bottom lines from the frame after it.

    A camera's period is 2. OldVSR's is 1, so that each moment survives whole, split over two pictures.
    """
    woven = frames[:-1:period].copy()
    woven[:, 1::2] = frames[1::period, 1::2]
    return woven


def soften_lines(frames: np.ndarray) -> np.ndarray:
    """The vertical low-pass with which cameras and FFmpeg's interlace filter keep lines from twittering."""
    rows = np.pad(frames, ((0, 0), (1, 1), (0, 0)), mode="edge")
    return (rows[:, :-2] + 2 * frames + rows[:, 2:]) / 4


def compress(frames: np.ndarray, crf: int, as_fields: bool = False, yadif: bool = False) -> np.ndarray:
    """Through H.264 at medium speed, and then through yadif if asked."""
    file = io.BytesIO()
    with av.open(file, "w", "h264") as container:
        parameters = "threads=1" + (":tff=1" if as_fields else "")
        stream = container.add_stream("libx264", 25, {"crf": str(crf), "x264-params": parameters})
        stream.height, stream.width, stream.pix_fmt = frames.shape[1], frames.shape[2], "yuv420p"
        neutral = np.full((frames.shape[1] // 2, frames.shape[2]), 128, np.uint8)
        for codes in to_codes(frames):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.r_[codes, neutral], "yuv420p")))
        container.mux(stream.encode())
    file.seek(0)
    with av.open(file, "r", "h264") as container:
        container.streams.video[0].thread_count = 1
        decoded = list(container.decode(video=0))
    decoded = _yadif(decoded) if yadif else decoded
    return from_codes(np.stack([frame.to_ndarray()[: frame.height] for frame in decoded]))


def _yadif(frames: list[av.VideoFrame]) -> list[av.VideoFrame]:
    graph = av.filter.Graph()
    source = graph.add_buffer(
        width=frames[0].width, height=frames[0].height, format=frames[0].format, time_base=Fraction(1, 25)
    )
    graph.link_nodes(source, graph.add("yadif", "parity=tff"), graph.add("buffersink")).configure()
    for index, frame in enumerate(frames):
        frame.pts = index
        graph.vpush(frame)
    graph.vpush(None)
    return [graph.vpull() for _ in frames]
