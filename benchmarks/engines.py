"""The Ray engine against the inline one, two workers against one, and start-up."""

import subprocess
import sys
import time

from benchmarks.grainy_film import write_film
from benchmarks.process_tree import measure

HEIGHT, WIDTH, FRAMES = 576, 720, 1440


def help_seconds():
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "reelwright_flows", "--help"], check=True, capture_output=True)
    return time.perf_counter() - began


def run(options) -> None:
    """Start-up is a whole run on a film of two tiny frames, and is taken off the long film's time."""
    scratch = options.scratch
    tiny, film = write_film(scratch / "tiny.mkv", 2, 64, 64), write_film(scratch / "film.mkv", FRAMES, HEIGHT, WIDTH)
    first = measure(scratch, "restore", tiny, "-o", scratch / "first", "--engine=ray")
    print("| engine | workers | start-up s | frames/s once started | processor ms a frame |\n" + "| --- " * 5 + "|")
    rates = []
    for engine, workers in (("inline", 2), ("ray", 2), ("ray", 1)):
        chosen = "-o", scratch / f"{engine}-{workers}", "--engine", engine, "--workers", workers
        start, whole = (measure(scratch, "restore", source, *chosen) for source in (tiny, film))
        rate, cpu = FRAMES / (whole.seconds - start.seconds), (whole.cpu_seconds - start.cpu_seconds) / FRAMES
        print(f"| {engine} | {workers} | {start.seconds:.1f} | {rate:.1f} | {1000 * cpu:.1f} |", flush=True)
        rates.append(rate)
    inline, two, one = rates
    print(f"\nRay has {two / inline:.2f} of the inline engine's speed, and two workers {two / one:.2f} of one's.")
    print(f"The very first Ray run, which makes Prefect's database: {first.seconds:.1f} s.")
    print(f"`--help`: {min(help_seconds() for _ in range(5)):.2f} s.")
