"""All the measures of a video, in one pass over its frames."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from reelwright.errors import ReelwrightError, UsageError
from reelwright.job.records.sources import open_parent
from reelwright.media import FilmInfo, FilmSource, find_films, probe, read_frames
from reelwright.quality.measures.fidelity import psnr, ssim
from reelwright.quality.measures.naturalness import PATCH, Niqe, load_brisque
from reelwright.quality.measures.resnet import ResNetFeatures, fetch_resnet, load_resnet
from reelwright.quality.measures.steadiness import WINDOW, FlowErrors, Mean, Roughness
from reelwright.stages.transfers import uploaded
from reelwright.weights import load_weights, shipped

FORMAT_VERSION = 1
# BRISQUE and NIQE change little from frame to frame, so they are taken on one frame in this many.
STILL_STRIDE = 8

Film = tuple[FilmSource, FilmInfo]


@dataclass(frozen=True)
class Models:
    resnet: ResNetFeatures | None
    brisque: Callable[[np.ndarray], float] | None
    niqe: Niqe


@dataclass(frozen=True)
class Measures:
    """Of one video. A measure that could not be taken is None."""

    path: str
    scores: dict[str, float | None]
    curves: dict[str, list[float]]
    """One value for each frame."""


@dataclass(frozen=True)
class Measurement:
    video: Measures
    original: Measures | None
    frames: int
    notices: list[str]
    format_version: int = FORMAT_VERSION


class _Meter:
    def __init__(self, models: Models, rate: Fraction) -> None:
        self._models = models
        self._flow = FlowErrors(models.resnet)
        self.roughness = Roughness(rate)
        self._brisque, self._niqe, self._squared_error, self._ssim = Mean(), Mean(), Mean(), Mean()
        self._brightness: list[float] = []
        self._contrast: list[float] = []

    def add(self, luma: Tensor, truth: Tensor | None) -> None:
        self._flow.add(luma[None])
        self.roughness.add(luma)
        values = luma.numpy()
        if len(self._brightness) % STILL_STRIDE == 0 and values.std() > 0:
            self._niqe.add(self._models.niqe(values))
            if self._models.brisque and min(values.shape) >= PATCH:
                self._brisque.add(self._models.brisque(values))
        self._brightness.append(float(values.mean(dtype=np.float64)))
        self._contrast.append(float(values.std(dtype=np.float64)))
        if truth is not None and truth.shape == luma.shape:
            self._squared_error.add(float((luma - truth).square().mean()))
            self._ssim.add(ssim(values, truth.numpy()))

    def measures(self, path: str, smoothness: float | None) -> Measures:
        deviation, contrast = cumulative_deviation(np.array(self._brightness)), _running_mean(np.array(self._contrast))
        error = self._squared_error.value
        scores = {
            "ofe1": self._flow.ofe1.value,
            "ofe2": self._flow.ofe2.value,
            "ofep": self._flow.ofep.value,
            "sm": smoothness,
            "psnr": None if error is None else psnr(error),
            "ssim": self._ssim.value,
            "brisque": self._brisque.value,
            "niqe": self._niqe.value,
            "brightness": float(np.mean(self._brightness)),
            "brightness_deviation": float(deviation[-1]),
            "contrast": float(contrast[-1]),
        }
        curves = {
            "brightness": self._brightness,
            "cumulative_deviation": deviation.tolist(),
            "cumulative_contrast": contrast.tolist(),
        }
        return Measures(path, scores, curves)


def cumulative_deviation(curve: np.ndarray) -> np.ndarray:
    """At each frame, the standard deviation of the curve up to there."""
    curve = curve - curve[0]
    return np.sqrt(np.maximum(_running_mean(curve**2) - _running_mean(curve) ** 2, 0))


def _running_mean(curve: np.ndarray) -> np.ndarray:
    return np.cumsum(curve) / np.arange(1, len(curve) + 1)


def measure_video(
    video: str,
    original: str | None = None,
    truth: str | None = None,
    resnet: Path | None = None,
    niqe: Path | None = None,
    on_frame: Callable[[int, int], None] | None = None,
) -> Measurement:
    """Each video is a file or a folder of frames, local or on S3. `on_frame` is told the frames done and in all."""
    paths = {"video": video, "original": original, "truth": truth}
    films = {role: _open(path) for role, path in paths.items() if path is not None}
    info = films["video"][1]
    _check_alike(films)
    models, notices = _load_models(resnet, niqe)
    meters = {role: _Meter(models, info.rate) for role in films if role != "truth"}
    for index, frames in enumerate(zip(*(read_frames(*film) for film in films.values()), strict=True)):
        lumas = {
            role: uploaded([planes], range(1), film[1].format, torch.device("cpu")).luma()[0]
            for (role, film), planes in zip(films.items(), frames, strict=True)
        }
        for role, meter in meters.items():
            meter.add(lumas[role], lumas.get("truth"))
        if on_frame:
            on_frame(index + 1, info.count)
    before = smoothness = None
    if original is not None:
        rough_before, rough_after = meters["original"].roughness.finish(), meters["video"].roughness.finish()
        smoothness = math.sqrt(rough_before / rough_after) if rough_after else None
        before = meters["original"].measures(original, 1.0)
        if smoothness is None:
            notices.append("No SM: nothing in the video changes.")
    after = meters["video"].measures(video, smoothness)
    if after.scores["ofe2"] is None:
        notices.append(f"OFE1 needs 2 frames whose motion can be followed, and OFE2 needs {WINDOW + 1}.")
    if after.scores["niqe"] is None:
        notices.append(f"BRISQUE and NIQE need frames that are not blank, with room for two {PATCH}×{PATCH} patches.")
    return Measurement(after, before, info.count, notices)


def _open(path: str) -> Film:
    store, key = open_parent(path)
    films = find_films(store, key)
    if not films:
        store.check()
        raise UsageError(f"{path}: there is no film there; name a video or a folder of numbered frames")
    if len(films) > 1:
        raise UsageError(f"{path}: it holds {len(films)} films; name one")
    return films[0], probe(films[0])


def _check_alike(films: dict[str, Film]) -> None:
    source, info = films["video"]
    for role, (other_source, other) in films.items():
        if other.count != info.count:
            raise UsageError(
                f"{other_source.url}: it has {other.count} frames and {source.url} has {info.count}; "
                f"--{role} must be the same film"
            )
        if role == "truth" and (other.width, other.height) != (info.width, info.height):
            raise UsageError(
                f"{other_source.url}: it is {other.width}×{other.height} and {source.url} is "
                f"{info.width}×{info.height}; --truth must have the same size"
            )


def _load_models(resnet: Path | None, niqe: Path | None) -> tuple[Models, list[str]]:
    """A file that the user names must load. A model that is merely not to be had costs only its own measure."""
    notices = []
    naturalness = load_weights(Niqe, niqe or shipped("niqe"), "cpu")
    try:
        network = load_resnet(resnet or fetch_resnet())
    except ReelwrightError as error:
        if resnet:
            raise
        network = None
        notices.append(f"No OFEP: {error}.")
    try:
        brisque = load_brisque()
    except ImportError:
        brisque = None
        notices.append("No BRISQUE: its model is in another package; run `pip install brisque`.")
    return Models(network, brisque, naturalness), notices
