"""The demo's files: its damaged reel, and what shows the result."""

from pathlib import Path

import cv2
import numpy as np

from reelwright.media import read_video, write_video
from reelwright.synthetic.reel import demo_reel

# In pixels, between the two sides.
GUTTER = 8


def write_reel(path: Path) -> np.ndarray:
    """Write the damaged reel, and return the 8-bit frames that it was made from."""
    shots = demo_reel()
    write_video(path, (frame for shot in shots for frame in shot.frames))
    return np.rint(255 * np.concatenate([shot.truth for shot in shots])).astype(np.uint8)


def write_comparison(source: Path, master: Path, truth: np.ndarray, video: Path, picture: Path) -> tuple[float, float]:
    """Write both side by side, as a video and as one picture. Returns their PSNR against the truth, in dB."""
    before, after = read_video(source), read_video(master)
    write_video(video, map(_side_by_side, before, after))
    # Under the middle frame, one column of every frame: flicker shows there as stripes.
    slices = [
        cv2.resize(film[:, :, film.shape[2] // 8].T, (film.shape[2], 96), interpolation=cv2.INTER_NEAREST)
        for film in (before, after)
    ]
    middle = _side_by_side(before[len(before) // 2], after[len(after) // 2])
    strip = _side_by_side(slices[0], slices[1], ("one column over time", ""))
    picture.write_bytes(cv2.imencode(".png", np.vstack([middle, np.zeros_like(middle[:GUTTER]), strip]))[1].tobytes())
    return cv2.PSNR(before.ravel(), truth.ravel()), cv2.PSNR(after.ravel(), truth.ravel())


def _side_by_side(left: np.ndarray, right: np.ndarray, labels: tuple[str, str] = ("before", "after")) -> np.ndarray:
    both = np.hstack([left, np.zeros((len(left), GUTTER), np.uint8), right])
    for label, column in zip(labels, (0, left.shape[1] + GUTTER), strict=True):
        if label:
            (width, _), _ = cv2.getTextSize(label, cv2.FONT_HERSHEY_SIMPLEX, 0.5, 1)
            both[:22, column : column + width + 12] = 0
            cv2.putText(both, label, (column + 6, 15), cv2.FONT_HERSHEY_SIMPLEX, 0.5, 255, 1, cv2.LINE_AA)
    return both
