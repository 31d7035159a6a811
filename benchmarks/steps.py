"""What each step of a film costs with every stage off, and so how many cores a GPU needs beside it."""

import shutil
import time
from collections import Counter
from dataclasses import dataclass

from benchmarks.grainy_scans import DPX_2K, DPX_4K, HD, SD
from reelwright.job.discovery.finding import find_jobs
from reelwright.job.estimate import NIGHT_HOURS
from reelwright.job.film import restore_film
from reelwright.job.jobs import Options
from reelwright.job.local import single_threaded_kernels
from reelwright.job.process.allocator import keep_freed_memory
from reelwright.job.runner import Runner, Worker
from reelwright.job.steps.chunk import ChunkTask
from reelwright.job.steps.placing import CheckTask, PlaceTask
from reelwright.job.steps.scanning import SurveyTask
from reelwright.settings import load_settings

# The scan, the master's format, and the frames of the longer film.
JOBS = {
    "SD, 8-bit FFV1 to FFV1": (SD, "ffv1", 204),
    "1080p, 10-bit FFV1 to FFV1": (HD, "ffv1", 28),
    "2K, 10-bit DPX to DPX": (DPX_2K, "dpx", 52),
    "2K, 10-bit DPX to FFV1": (DPX_2K, "ffv1", 24),
    "4K, 16-bit DPX to DPX": (DPX_4K, "dpx", 16),
}
SHORT = 4
DIVISIBLE = SurveyTask, ChunkTask, CheckTask, PlaceTask
STEPS = "probe", "scan", "plan", "chunks", "join", "publish"
NODE_CORES, FILM_RATE = 16, 24


class TimedRunner(Runner):
    """One worker."""

    def __init__(self, spool=None):
        self.seconds, self.shared, self.spool = Counter(), 0.0, spool

    def run(self, step, tasks):
        began = time.process_time()
        results = [task(Worker()) for task in tasks]
        self.seconds[step] += (spent := time.process_time() - began)
        self.shared += spent if tasks and isinstance(tasks[0], DIVISIBLE) else 0
        return results


@dataclass(frozen=True)
class Costs:
    """In processor seconds."""

    steps: Counter
    whole: float
    serial: float
    """In the driver, or in a task of which a film has only one."""


def film_costs(scratch, scan, format, frames, preset="copy"):
    (folder := scratch / "timed").mkdir()
    source, settings = scan.write(folder / "scan", frames), load_settings(preset, overrides={"output.format": format})
    began = time.process_time()
    (job,) = find_jobs([source], folder / "out", Options(settings))
    result = restore_film(job, runner := TimedRunner(folder))
    assert result.done, result.reason
    whole = time.process_time() - began
    shutil.rmtree(folder)
    return Costs(runner.seconds, whole, whole - runner.shared)


def frame_costs(scratch, scan, format, frames, preset="copy"):
    """Of one more frame: what any film costs, however short, is taken off."""
    short, long = (film_costs(scratch, scan, format, count, preset) for count in (SHORT, frames))
    steps = Counter({step: max(long.steps[step] - short.steps[step], 0) / (frames - SHORT) for step in STEPS})
    return Costs(steps, (long.whole - short.whole) / (frames - SHORT), (long.serial - short.serial) / (frames - SHORT))


def run(options) -> None:
    keep_freed_memory()  # as the command does
    columns = (
        *STEPS,
        "all",
        "share that more workers cannot shorten",
        f"cores for {FILM_RATE} frames/s",
        f"hours of film that {NODE_CORES} cores pass in {NIGHT_HOURS}",
    )
    print(f"| processor ms a frame, `--preset copy` | {' | '.join(columns)} |\n" + "| --- " * (len(columns) + 1) + "|")
    with single_threaded_kernels():
        film_costs(options.scratch, SD, "ffv1", 4)  # loads what a first film does
        for name, job in JOBS.items():
            costs = frame_costs(options.scratch, *job)
            times = [f"{1000 * seconds:.1f}" for seconds in (*costs.steps.values(), costs.whole)]
            cores = FILM_RATE * costs.whole
            figures = f"{costs.serial / costs.whole:.1%} | {cores:.1f} | {NIGHT_HOURS * NODE_CORES / cores:.0f}"
            print(f"| {name} | {' | '.join(times)} | {figures} |", flush=True)
        _print_default_share(options.scratch)


def _print_default_share(scratch):
    film_costs(scratch, DPX_2K, "ffv1", SHORT, "archive")  # loads what a first film does
    costs = frame_costs(scratch, DPX_2K, "ffv1", 28, "archive")
    print(f"\nWith the default's stages on a CPU, that share is {costs.serial / costs.whole:.1%} for 2K DPX to FFV1.")
