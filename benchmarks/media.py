"""What decoding, encoding and joining cost on one core, and what other FFV1 options would."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import av
import numpy as np

from reelwright.media import (
    Segment,
    Video,
    join_segments,
    open_film,
    plan_output,
    read_frames,
    write_images,
    write_segment,
    write_video,
)
from reelwright.media.output import Kind, Output
from reelwright.media.planes import layout_name, to_frame
from reelwright.media.write.conversion import Converter
from reelwright.pixels import PixelFormat, Planes
from reelwright.store import open_store
from reelwright.synthetic.scenes import render_scene

COUNT = 8
GRAIN = 0.015
CASES = (
    Video(720, 576, PixelFormat("yuv", 8, (2, 2), full_range=False)),
    Video(1920, 1080, PixelFormat("yuv", 10, (1, 2), full_range=False)),
    Video(2048, 1556, PixelFormat("rgb", 10)),
)
KINDS: tuple[Kind, ...] = ("ffv1", "mask", "prores-422-hq", "dpx", "tiff", "h264")


def run(options: Any) -> None:
    print("CPU milliseconds a frame, on one thread. Writing includes conversion and checksums.\n")
    print("| frames | output | write | join | read | kB a frame |\n| --- | --- | --- | --- | --- | --- |")
    clips = [_grainy_frames(video) for video in CASES]
    for video, frames in zip(CASES, clips, strict=True):
        for kind in KINDS:
            figures = _measure(plan_output(kind, video), frames, options.scratch / f"{video.height}-{kind}")
            print(f"| {video.width}×{video.height} {layout_name(video.format)} | {kind} | {figures} |")
    print("\n| FFV1 coder | context | slices | encode | decode | kB a frame |\n| --- | --- | --- | --- | --- | --- |")
    for choice in (("rice", "0", "4"), ("rice", "1", "4"), ("rice", "0", "16"), ("range_tab", "0", "4")):
        print(f"| {' | '.join(choice)} | {_measure_ffv1(CASES[0], clips[0], *choice)} |")


def _grainy_frames(video: Video) -> list[Planes]:
    generator = np.random.default_rng(0)
    convert = Converter(Video(video.width, video.height, PixelFormat("rgb", 32)), video)
    (scene,) = render_scene(0, 1, video.height, video.width, colour=True)
    panned = (np.roll(scene, 3 * frame, axis=1).transpose(2, 0, 1) for frame in range(COUNT))
    return [convert(tuple(planes + generator.normal(0, GRAIN, planes.shape).astype(np.float32))) for planes in panned]


def _measure(output: Output, frames: list[Planes], folder: Path) -> str:
    store = open_store(folder)
    if output.kind == "mask":
        frames = [(planes[0] > np.quantile(planes[0], 0.999),) for planes in frames]

    def write() -> None:
        with ExitStack() as files:
            if output.suffix:
                writer = files.enter_context(write_segment(files.enter_context(store.create("segment")), output))
            else:
                writer = files.enter_context(write_images(store, "segment", output))
            for planes in frames:
                writer.write(planes)

    writing = _timed(write)
    # The join takes its clock from a source, for which a tiny film will do.
    source, info = open_film(write_video(folder / "source.mkv", np.zeros((COUNT, 16, 16), np.uint8)))
    key = f"film{output.suffix}"
    joining = _timed(
        partial(join_segments, [Segment(store, "segment", range(COUNT))], output, source, info, store, key)
    )
    film = open_film(folder / key)
    reading = _timed(lambda: sum(1 for _ in read_frames(*film)))
    return f"{writing:.1f} | {joining:.1f} | {reading:.1f} | {film[0].size / COUNT / 1000:.0f}"


def _measure_ffv1(video: Video, frames: list[Planes], coder: str, context: str, slices: str) -> str:
    encoder, decoder = av.CodecContext.create("ffv1", "w"), av.CodecContext.create("ffv1", "r")
    for codec in (encoder, decoder):
        codec.width, codec.height, codec.thread_count = video.width, video.height, 1
    encoder.pix_fmt = layout_name(video.format)
    encoder.options = {"level": "3", "g": "1", "slicecrc": "1", "coder": coder, "context": context, "slices": slices}
    packets: list[av.Packet] = []
    encoding = _timed(lambda: [packets.extend(encoder.encode(to_frame(planes, video.format))) for planes in frames])
    decoder.extradata = encoder.extradata
    decoding = _timed(lambda: [len(decoder.decode(packet)) for packet in packets])
    return f"{encoding:.1f} | {decoding:.1f} | {sum(packet.size for packet in packets) / COUNT / 1000:.0f}"


def _timed(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return (time.process_time() - start) * 1000 / COUNT
