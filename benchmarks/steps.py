"""What each step of a film costs with every stage off, in processor time, beside FFmpeg doing the bare work."""

import hashlib
import os
import shutil
import subprocess
import time
from collections import Counter

from reelwright.job.discovery.finding import find_jobs
from reelwright.job.film import restore_film
from reelwright.job.jobs import Options
from reelwright.job.local import single_threaded_kernels
from reelwright.job.process.allocator import keep_freed_memory
from reelwright.job.runner import Runner, Worker
from reelwright.settings import load_settings

FRAMES, ROUNDS = 48, 2
PICTURE = "testsrc2=s=2048x1556:r=24,noise=alls=12:allf=t"


class TimedRunner(Runner):
    """Plans for two workers, and runs one task at a time."""

    workers = 2

    def __init__(self):
        self.seconds, self.shared = Counter(), 0.0

    def run(self, step, tasks):
        began = time.process_time()
        results = [task(Worker()) for task in tasks]
        self.seconds[step] += (spent := time.process_time() - began)
        self.shared += spent if len(tasks) > 1 else 0
        return results


def ffmpeg(folder, *arguments):
    folder.mkdir()
    subprocess.run(["ffmpeg", "-v", "error", *map(str, arguments)], cwd=folder, check=True)


def bare_work(scan, folder):
    """The same frames and their framemd5 by FFmpeg, and a SHA-256 of the source."""
    began = sum(os.times()[:4])
    ffmpeg(folder, "-i", scan / "%07d.dpx", "%07d.dpx", "-f", "framemd5", "frames.md5")
    for path in scan.iterdir():
        hashlib.sha256(path.read_bytes())
    return {"FFmpeg and SHA-256": sum(os.times()[:4]) - began}


def own_work(scan, folder):
    began = time.process_time()
    (job,) = find_jobs([scan], folder, Options(load_settings("copy", overrides={"output.format": "dpx"})))
    result = restore_film(job, runner := TimedRunner())
    assert result.done, result.reason
    whole = time.process_time() - began
    return {**runner.seconds, "all": whole, "of that, in one task or in the driver": whole - runner.shared}


def run(options) -> None:
    scan, out, best = options.scratch / "scan", options.scratch / "out", {}
    ffmpeg(scan, "-f", "lavfi", "-i", PICTURE, "-frames:v", FRAMES, "-pix_fmt", "gbrp10le", "%07d.dpx")
    keep_freed_memory()  # as the command does
    with single_threaded_kernels():
        for work in (own_work, bare_work) * ROUNDS:
            best |= {name: min(best.get(name, seconds), seconds) for name, seconds in work(scan, out).items()}
            shutil.rmtree(out)
    print("| 2K 10-bit DPX to DPX, `--preset copy` | CPU ms a frame |\n| --- | --- |")
    for name, seconds in best.items():
        print(f"| {name} | {seconds * 1000 / FRAMES:.1f} |")
