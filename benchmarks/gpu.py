"""The default's stages and the whole command, on a GPU if there is one and otherwise on the CPU."""

import itertools
import time
from collections import deque

import cv2
import numpy as np
import torch

from benchmarks.speed import restore
from reelwright.media import write_video
from reelwright.pixels import PixelFormat
from reelwright.stages.runner import run_stages
from reelwright.stages.stage import ShotFacts
from tests.device_work import count_at_scale
from tests.stages.shots import dirty_scan, stages_of

# The format, the size, and the frames of a shot on a GPU and on a CPU.
SCANS = {
    "SD, 8-bit 4:2:0": (PixelFormat("yuv", 8, (2, 2), full_range=False), (576, 720), 1024, 64),
    "1080p, 10-bit 4:2:2": (PixelFormat("yuv", 10, (1, 2), full_range=False), (1080, 1920), 512, 24),
    "2K, 10-bit RGB": (PixelFormat("rgb", 10), (1556, 2048), 384, 16),
    "4K, 16-bit RGB": (PixelFormat("rgb", 16), (3112, 4096), 128, 8),
}
LOOP_FRAMES = 6


def _seconds(work, device):
    began = time.perf_counter()
    work()
    if device == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter() - began


def _bytes_a_second(device):
    source, target = torch.ones(2, 2**28, dtype=torch.uint8, device=device)
    return 2 * source.nbytes / min(_seconds(lambda: target.copy_(source), device) for _ in range(5))


def _back_and_forth(frames, count):
    return itertools.islice(itertools.cycle([*frames, *frames[-2:0:-1]]), count)


def _stage_rate(sample, format, count, device):
    def work(frames):
        deque(
            run_stages(stages_of(), _back_and_forth(sample, frames), format, ShotFacts(frames), range(frames), device),
            0,
        )

    work(count if device == "cuda" else 4)  # loads the weights and the kernels
    return count / _seconds(lambda: work(count), device)


def _command_rate(scratch, sample, format, count):
    """As FFV1 in grey for the first two scans, and in 16-bit RGB for the others."""
    frames = [np.dstack(planes) if format.family == "rgb" else planes[0] for planes in sample]
    frames = [frame << 16 - format.bits if format.bits > 8 else frame for frame in frames]
    film = write_video(scratch / "scan.mkv", _back_and_forth(frames, count), threads=cv2.getNumberOfCPUs())
    return count / restore(scratch, film, "archive", "--engine=ray").seconds


def run(options) -> None:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    bandwidth = _bytes_a_second(device)
    name = torch.cuda.get_device_name() if device == "cuda" else "one CPU core"
    print(f"The stages run on {name}, which copies {bandwidth / 1e9:.0f} GB/s. The counts are those of a GPU.\n")
    print("| scan | launches a frame | waits a batch | GB moved a frame | ms for those alone ", end="")
    print("| stages, ms | stages, frames/s | FFV1 to FFV1 with start-up, frames/s |\n" + "| --- " * 8 + "|")
    for scan, (format, size, *counts) in SCANS.items():
        sample, count = dirty_scan(format, *size, LOOP_FRAMES), counts[device == "cpu"]
        work = count_at_scale(stages_of(), sample, format, frames=64)
        stages, command = (
            _stage_rate(sample, format, count, device),
            _command_rate(options.scratch, sample, format, count),
        )
        counted = (
            f"{work.launches:.0f} | {work.waits + 1:.0f} | {work.moved / 1e9:.1f} | {1e3 * work.moved / bandwidth:.1f}"
        )
        print(f"| {scan} | {counted} | {1e3 / stages:.1f} | {stages:.1f} | {command:.1f} |", flush=True)
