"""FFmpeg's filters as baselines for enhancement, each tuned on the material that it is then scored on."""

import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# Filters are tuned on a square of this side from the middle of every clip.
TUNING_SIDE = 128


def ffmpeg(*arguments: str, data: bytes | None = None) -> bytes:
    command = ["ffmpeg", "-v", "error", "-filter_threads", "1", "-threads", "1", *arguments]
    return subprocess.run(command, input=data, stdout=subprocess.PIPE, check=True).stdout


def read_luma(path: Path, count: int) -> np.ndarray:
    """The first frames' 8-bit luma codes, cropped to a multiple of 8."""
    graph = "format=yuv420p,extractplanes=y,crop=floor(iw/8)*8:floor(ih/8)*8:0:0"
    stream = ffmpeg("-i", str(path), "-vf", graph, "-frames:v", str(count), "-f", "yuv4mpegpipe", "-")
    header, _, body = stream.partition(b"\n")
    width, height = (int(word[1:]) for word in header.split()[1:3])
    marker = len(b"FRAME\n")
    return np.frombuffer(body, np.uint8).reshape(-1, marker + height * width)[:, marker:].reshape(-1, height, width)


def filtered(frames: np.ndarray, graph: str, scale: float = 1) -> np.ndarray:
    """(T, H, W) codes through a filter graph that changes their size by `scale`."""
    _, height, width = frames.shape
    raw = ["-f", "rawvideo", "-pix_fmt", "gray"]
    result = ffmpeg(*raw, "-s", f"{width}x{height}", "-i", "-", "-vf", graph, *raw, "-", data=frames.tobytes())
    return np.frombuffer(result, np.uint8).reshape(-1, int(height * scale), int(width * scale))


def rescaled(frames: np.ndarray, scale: float, kernel: str, before: str = "null") -> np.ndarray:
    return filtered(frames, f"{before},scale=iw*{scale}:ih*{scale}:flags={kernel}+accurate_rnd", scale)


def psnr(frames: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / max(np.square(frames.astype(np.float32) - truth).mean(), 1e-6)))


@dataclass(frozen=True)
class Filter:
    graph: str
    choices: Mapping[str, Sequence[float]]
    """For each field of `graph`. The search starts from the middle ones."""
    temporal: bool = False

    def tuned(self, pairs: Sequence[tuple[np.ndarray, np.ndarray]], frame: int) -> str:
        """The best graph for this frame of the damaged and true clips, by two sweeps over the options."""
        side = min(TUNING_SIDE, *(length for damaged, _ in pairs for length in damaged.shape[1:]))
        frames = slice(0 if self.temporal else frame, frame + 1)
        damaged, truth = ([_middle(clip[frames], side) for clip in clips] for clips in zip(*pairs, strict=True))
        mosaic = np.concatenate(damaged, 2)
        scores: dict[str, float] = {}

        def score(options: dict[str, float]) -> float:
            graph = self.graph.format(**options)
            if graph not in scores:
                results = np.split(filtered(mosaic, graph)[-1], len(truth), 1)
                scores[graph] = sum(psnr(result, true[-1]) for result, true in zip(results, truth, strict=True))
            return scores[graph]

        best = {name: values[len(values) // 2] for name, values in self.choices.items()}
        for name in [*self.choices] * 2:
            best = max((best | {name: value} for value in self.choices[name]), key=score)
        return self.graph.format(**best)


def _middle(frames: np.ndarray, side: int) -> np.ndarray:
    top, left = ((length - side) // 2 for length in frames.shape[1:])
    return frames[:, top : top + side, left : left + side]


_BM3D = "bstep=4:group={group}:range=7"
DENOISERS = {
    "nlmeans": Filter("nlmeans=s={s}:p={p}:r={r}", {"s": (10, 12, 14, 16, 19), "p": (3, 5, 7), "r": (5, 7, 11, 15)}),
    "hqdn3d": Filter("hqdn3d={s}:0:{t}:0", {"s": (10, 20, 30, 45, 60, 90), "t": (10, 20, 30, 45, 60, 90)}, True),
    "bm3d": Filter(
        f"split[a][b];[a]bm3d=sigma={{basic}}:{_BM3D}[a];[b][a]bm3d=sigma={{final}}:{_BM3D}:estim=final:ref=1",
        {"basic": (45, 60, 80, 110), "final": (60, 100, 160, 250, 400), "group": (4, 1, 16)},
    ),
}
UNSHARP = Filter("unsharp={size}:{size}:{amount}", {"amount": (0.1, 0.3, 0.6, 1, 1.5, 2.2), "size": (3, 5, 7, 9, 13)})
