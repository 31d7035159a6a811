"""The Ray engine against the inline one, two workers against one, and start-up."""

import subprocess
import sys
import time

import numpy as np

from benchmarks.grainy_film import write_film
from benchmarks.speed import restore, spread

HEIGHT, WIDTH, FRAMES = 576, 720, 1440
RUNS, ROUNDS = (("inline", 2), ("ray", 2), ("ray", 1)), 5
# Enough to give each worker a chunk, so that it loads its kernels.
TINY_FRAMES = 64


def help_seconds():
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "reelwright_flows", "--help"], check=True, capture_output=True)
    return time.perf_counter() - began


def _timed(scratch, tiny, film, engine, workers):
    """Start-up is a whole run on a tiny film, and is taken off the long film's time."""
    chosen = "archive", f"--engine={engine}", f"--workers={workers}"
    start, whole = (restore(scratch, source, *chosen) for source in (tiny, film))
    cpu = 1000 * (whole.cpu_seconds - start.cpu_seconds) / FRAMES
    return start.seconds, FRAMES / (whole.seconds - start.seconds), cpu


def run(options) -> None:
    scratch = options.scratch
    tiny, film = (
        write_film(scratch / "tiny.mkv", TINY_FRAMES, 64, 96),
        write_film(scratch / "film.mkv", FRAMES, HEIGHT, WIDTH),
    )
    first = restore(scratch, tiny, "archive", "--engine=ray")
    print("| engine | workers | start-up s | frames/s once started | processor ms a frame |\n" + "| --- " * 5 + "|")
    rounds = np.array([[_timed(scratch, tiny, film, *each) for each in RUNS] for _ in range(ROUNDS)])
    for (engine, workers), (start, rate, cpu) in zip(RUNS, np.median(rounds, 0), strict=True):
        print(f"| {engine} | {workers} | {start:.1f} | {rate:.1f} | {cpu:.1f} |")
    inline, two, one = rounds[..., 1].T
    print(
        f"\nRay has {spread(two / inline)} of the inline engine's speed, and two workers {spread(two / one)} of one's."
    )
    print(f"The very first Ray run, which makes Prefect's database: {first.seconds:.1f} s.")
    print(f"`--help`: {min(help_seconds() for _ in range(5)):.2f} s.")
