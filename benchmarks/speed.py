"""Speed from FFV1 to FFV1 beside a peer, and where the time goes."""

import shlex
import subprocess
import time
from collections import Counter
from dataclasses import replace
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.grainy_film import write_film
from benchmarks.process_tree import measure
from benchmarks.quality import FFMPEG_FILTERS
from reelwright.media import read_video, write_video
from reelwright.quality.gauge import Gauge
from reelwright.settings import load_settings
from reelwright.stages.order import master_stages
from reelwright.stages.stage import Stage
from tests.float_frames import restored_shot

FFMPEG = f"ffmpeg -v error -y -i {{in}} -vf {FFMPEG_FILTERS} -c:v ffv1 -level 3 -g 1 {{out}}"
PRESETS = ("archive", "fast")
# Frames, height and width, and rounds. In a round the peer and each preset run in turn, as a machine's speed drifts.
FILMS = {
    "720×576, a minute": ((1440, 576, 720), 5),
    "720×576, three minutes": ((4320, 576, 720), 1),
    "1080p, a minute": ((1440, 1080, 1920), 1),
}


class Timed(Stage):
    """Adds to `seconds` the time spent in a stage."""

    def __init__(self, stage, seconds):
        self.stage, self.seconds = stage, seconds

    def passes(self):
        return [replace(one, work=partial(self._timed, one.work)) for one in self.stage.passes()]

    def _timed(self, work, window):
        began = time.process_time()
        batch = work(window)
        self.seconds[type(self.stage).__name__] += time.process_time() - began
        return batch


def stage_milliseconds(frames, preset):
    seconds = Counter()
    restored_shot([Timed(stage, seconds) for stage in (*master_stages(load_settings(preset)), Gauge())], frames)
    return {name: 1000 * spent / len(frames) for name, spent in seconds.items()}


def spread(values):
    """The median, and the extremes if there are several."""
    return f"{np.median(values):.2f}" + (f" ({min(values):.2f} to {max(values):.2f})" if len(values) > 1 else "")


def peer_seconds(command, film, output):
    began = time.perf_counter()
    words = [word.format(**{"in": film, "out": output}) for word in shlex.split(command)]
    subprocess.run(words, check=True, stdin=subprocess.DEVNULL)
    return time.perf_counter() - began


def restore(scratch, film, preset, *arguments):
    with TemporaryDirectory(dir=scratch) as dest:
        return measure(scratch, "restore", film, "-o", dest, "--preset", preset, *arguments)


def run(options) -> None:
    scratch = options.scratch
    # A first run compiles the kernels and makes Prefect's database.
    restore(scratch, write_film(scratch / "first.mkv", 12, 288, 360), "archive", "--engine=ray")
    print(f"Peer: {'the given command' if options.peer else FFMPEG_FILTERS}. Start-up is included.\n")
    print("| film | peer, frames/s | preset | frames/s | of the peer's speed |\n" + "| --- " * 5 + "|")
    for name, ((count, height, width), rounds) in FILMS.items():
        film = write_film(scratch / f"{height}.mkv", count, height, width)
        peer, *ours = np.transpose([_round(options.peer or FFMPEG, film, scratch) for _ in range(rounds)])
        for preset, own in zip(PRESETS, ours, strict=True):
            rates = f"{count / np.median(peer):.1f} | `{preset}` | {count / np.median(own):.1f}"
            print(f"| {name} | {rates} | {spread(peer / own)} |", flush=True)
    three_seconds = read_video(scratch / "576.mkv", range(72))
    _print_profile(three_seconds / 255)
    clip = write_video(scratch / "clip.mkv", three_seconds)
    print(f"\nA three-second clip: {spread([restore(scratch, clip, 'archive').seconds for _ in range(5)])} s.")


def _round(peer, film, scratch):
    return [peer_seconds(peer, film, scratch / "peer.mkv"), *(restore(scratch, film, name).seconds for name in PRESETS)]


def _print_profile(frames):
    stage_milliseconds(frames[:8], "archive")  # loads the kernels and weights
    print("\n| stage | processor ms for a 720×576 frame |\n| --- | --- |")
    for stage, milliseconds in stage_milliseconds(frames, "archive").items():
        print(f"| {stage} | {milliseconds:.1f} |")
    # Eleven frames give the paper's middle one all ten neighbours, and its end ones five.
    paper, default = (sum(stage_milliseconds(frames[:11, :160, :240], name).values()) for name in ("paper", "archive"))
    print(f"\nThe default's stages are {paper / default:.0f} times as fast as `paper`, on eleven 240×160 frames.")
