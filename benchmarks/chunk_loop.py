"""What a film costs beyond decoding it once and encoding it once, in processor time, with every stage off."""

import time
from collections import Counter

import numpy as np

from reelwright.job.discovery.finding import find_jobs
from reelwright.job.film import restore_film
from reelwright.job.jobs import Options
from reelwright.job.local import single_threaded_kernels
from reelwright.job.runner import Runner, Worker
from reelwright.media import open_film, plan_output, read_frames, write_segment, write_video
from reelwright.settings import load_settings
from reelwright.synthetic.damage import add_grain
from reelwright.synthetic.scenes import render_scene

HEIGHT, WIDTH, FRAMES = 576, 720, 240
ROUNDS = 3


class TimedRunner(Runner):
    def __init__(self):
        self.seconds = Counter()

    def run(self, step, tasks):
        began = time.process_time()
        results = [task(Worker()) for task in tasks]
        self.seconds[step] += time.process_time() - began
        return results


def bare_codec(path, scratch):
    """Decode and encode, with the frame checksums that the writer always takes."""
    source, info = open_film(path)
    began = time.process_time()
    with (scratch / "bare").open("wb") as sink, write_segment(sink, plan_output("ffv1", info)) as writer:
        for planes in read_frames(source, info):
            writer.write(planes)
    return time.process_time() - began


def run(options) -> None:
    rng, still = np.random.default_rng(0), render_scene(0, 1, HEIGHT, WIDTH)
    path = write_video(options.scratch / "film.mkv", (add_grain(rng, still, 0.02)[0] for _ in range(FRAMES)))
    rounds = []
    with single_threaded_kernels():
        for number in range(ROUNDS):
            (job,) = find_jobs([path], options.scratch / str(number), Options(load_settings("copy")))
            result = restore_film(job, runner := TimedRunner())
            assert result.done, result.reason
            rounds.append({"bare": bare_codec(path, options.scratch), **runner.seconds})
    best = {step: min(seconds[step] for seconds in rounds) * 1000 / FRAMES for step in rounds[0]}
    rows = {
        "decode and encode alone": best["bare"],
        "the chunk loop beyond that: measures, mask, checkpoint": best["chunks"] - best["bare"],
        "scan: a second decode, the survey, the source's checksum": best["probe"] + best["scan"] + best["plan"],
        "join, read back, publish": best["join"] + best["publish"],
    }
    print(f"| {WIDTH}×{HEIGHT} grey FFV1, `--preset copy` | CPU ms a frame |\n| --- | --- |")
    for name, milliseconds in rows.items():
        print(f"| {name} | {milliseconds:.1f} |")
