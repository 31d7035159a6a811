"""The whole command with every stage off, once started, beside FFmpeg doing the bare work."""

import hashlib
import os
import shutil
import time

import numpy as np
import psutil

from benchmarks.grainy_scans import DPX_2K, FFV1, HD
from benchmarks.speed import restore, spread
from tests.flows.local_cluster import LocalCluster
from tests.media.clips import ffmpeg

# Start-up is a whole run on the short film, and is taken off the long one's time.
DPX_FRAMES, FFV1_FRAMES, ROUNDS = (48, 240), (48, 144), 1


def _bare_dpx(scratch, scan):
    (folder := scratch / "bare").mkdir()
    began = time.perf_counter()
    ffmpeg("-i", scan / "%07d.dpx", folder / "%07d.dpx", "-f", "framemd5", folder / "frames.md5")
    for path in scan.iterdir():
        hashlib.sha256(path.read_bytes())
    seconds = time.perf_counter() - began
    shutil.rmtree(folder)
    return seconds


def _own_dpx(scratch, scan):
    return restore(scratch, scan, "copy", "--engine=ray", "--set=output.format=dpx").seconds


def _bare_ffv1(scratch, film):
    began = sum(os.times()[2:4])
    ffmpeg("-i", film, *FFV1, scratch / "bare.mkv")
    return sum(os.times()[2:4]) - began


def _busy_seconds():
    """Of the whole machine, since a cluster's workers come and go."""
    return sum(getattr(psutil.cpu_times(), name) for name in ("user", "nice", "system"))


def _print_row(name, scratch, scan, lengths, bare, own):
    films = [scan.write(scratch / f"scan{count}", count) for count in lengths]
    seconds = np.array([[[work(scratch, film) for film in films] for work in (bare, own)] for _ in range(ROUNDS)])
    theirs, ours = 1000 * np.diff(seconds)[..., 0].T / np.diff(lengths)
    print(f"| {name} | {np.median(theirs):.0f} | {np.median(ours):.0f} | {spread(ours / theirs)} |", flush=True)
    for film in films:
        shutil.rmtree(film) if film.is_dir() else film.unlink()


def run(options) -> None:
    scratch = options.scratch
    restore(scratch, HD.write(scratch / "first", 2), "copy", "--engine=ray")  # makes Prefect's database
    print("| `--preset copy` | FFmpeg, ms a frame | ours | ratio |\n| --- | --- | --- | --- |")
    _print_row("2K DPX to DPX, by the clock", scratch, DPX_2K, DPX_FRAMES, _bare_dpx, _own_dpx)
    with LocalCluster(num_cpus=os.cpu_count()) as cluster:

        def on_the_cluster(scratch, film):
            began = _busy_seconds()
            restore(scratch, film, "copy", f"--ray-address={cluster.address}")
            return _busy_seconds() - began

        name = "10-bit 1080p FFV1 to FFV1 on a cluster, processor time"
        _print_row(name, scratch, HD, FFV1_FRAMES, _bare_ffv1, on_the_cluster)
