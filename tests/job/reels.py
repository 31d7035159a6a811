"""Small damaged films, and ways to run them and look at what came out."""

import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from reelwright.job.discovery.finding import find_jobs
from reelwright.job.film import restore_film
from reelwright.job.jobs import FilmJob, Options
from reelwright.job.runner import Runner, Worker
from reelwright.media import read_video, write_video
from reelwright.review.verdicts import record_verdict
from reelwright.review.verify import verify
from reelwright.settings import load_settings
from reelwright.store import open_store
from reelwright.store.manifest import read_manifest
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene
from reelwright_flows.cli import main

SHOTS = (8, 10, 6)
FRAMES = sum(SHOTS)


@cache
def reel_frames(shots=SHOTS, seed=0, size=(48, 64)):
    scenes = [render_scene(seed + 10 * shot, count, *size) for shot, count in enumerate(shots)]
    damaged = np.concatenate([damage_shot(scene, seed + shot, flicker=0.6).frames for shot, scene in enumerate(scenes)])
    return (damaged * 200 + 0.5).astype(np.uint8)


def write_reel(path, shots=SHOTS, seed=0, size=(48, 64), toml=""):
    """Its TOML file lists the cuts, so that no test here depends on finding them."""
    path = write_video(path, reel_frames(shots, seed, size))
    write_film_file(path, toml, shots)
    return path


def write_film_file(path, toml="", shots=SHOTS):
    cuts = np.cumsum(shots)[:-1].tolist()
    Path(f"{path}.toml").write_text(f"cuts = {cuts}\nscan.find_cuts = false\nscan.find_borders = false\n{toml}")


def write_scan(folder, frames, suffix=".png", prefix="frame_", first=1):
    import cv2

    folder.mkdir(parents=True, exist_ok=True)
    for number, frame in enumerate(frames, first):
        assert cv2.imwrite(str(folder / f"{prefix}{number:04d}{suffix}"), frame)
    return folder


def ffmpeg(*arguments):
    return subprocess.run(["ffmpeg", "-v", "error", "-y", *map(str, arguments)], check=True, capture_output=True).stdout


def framemd5(path):
    lines = ffmpeg("-i", path, "-map", "0:v:0", "-fps_mode", "passthrough", "-f", "framemd5", "-").decode().splitlines()
    return [line.split()[-1] for line in lines if not line.startswith("#")]


class Steps(Runner):
    """Runs tasks one after another, notes them, and calls `before[step]` once ahead of that step."""

    def __init__(self, workers=1, cores=1, **before):
        self.cores = cores
        self.workers, self.before, self.ran, self.chunks = workers, before, [], []

    def run(self, step, tasks):
        self.before.pop(step, lambda: None)()
        results = []
        for task in tasks:
            results.append(task(Worker(self.device, cores=self.cores)))
            self.ran.append(step)
            if step == "chunks":
                self.chunks.append(task.chunk.frames)
        return results

    @property
    def frames(self):
        return sorted(frame for chunk in self.chunks for frame in chunk)


def find(source, dest, settings=None, preset=None, **options):
    sources = source if isinstance(source, list) else [source]
    return find_jobs(sources, dest, Options(load_settings(preset, None, settings), **options))


def run_all(source, dest, runner=None, **options):
    found = find(source, dest, **options)
    return [restore_film(job, runner or Steps()) if isinstance(job, FilmJob) else job for job in found]


def run(source, dest, runner=None, **options):
    (result,) = run_all(source, dest, runner, **options)
    return result


def command(*arguments):
    """The exit status of `reelwright` with these arguments, in this process."""
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    return ended.value.code or 0


def lifts(dest, film="reel.mkv"):
    """By how much each frame is brighter than the source's."""
    change = read_video(dest / film) - reel_frames()
    assert (change == change[:, :1, :1]).all()
    return change[:, 0, 0].tolist()


def judge(dest, shot, verdict):
    record_verdict(open_store(dest), rows(dest, "shots")[shot], verdict)


def faults(dest):
    return [fault for finding in verify(open_store(dest)) for fault in finding.faults]


def manifest_of(dest, film="reel.mkv"):
    return read_manifest(open_store(dest), film)


def rows(dest, table):
    return pq.read_table(Path(dest, "reelwright/metrics", table)).to_pylist()


def files_in(folder):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file())


def flip_byte(path, position):
    data = bytearray(path.read_bytes())
    data[position] ^= 0x55
    path.write_bytes(data)
