"""The tracks of a film's timeline, as pictures that span the same frames from edge to edge."""

import io
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import cv2
import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reelwright.quality.schemas import SLICE_ROWS

# About one for each pixel of a wide window. Longer spans are drawn as the band between their extremes.
COLUMNS = 1200
INCHES = (12, 1.4)
# The same as in the style sheet.
BEFORE, AFTER, REPAIR, SCRATCH = "#c98a4b", "#8fd0d6", "#e0709b", "#b8a5f0"

_drawing = threading.Lock()  # Matplotlib is not safe in threads


@dataclass(frozen=True)
class Chart:
    svg: bytes
    low: float
    high: float
    """The values at its lower and upper edge."""


def brightness_chart(frames: pa.Table) -> Chart:
    curves = {BEFORE: _values(frames, "brightness_before"), AFTER: _values(frames, "brightness_after")}
    low, high = min(map(np.min, curves.values())), max(map(np.max, curves.values()))
    margin = max((high - low) * 0.08, 0.005)
    return _chart(curves, float(low - margin), float(high + margin), filled=False)


def repairs_chart(frames: pa.Table) -> Chart:
    curves = {REPAIR: _values(frames, "repaired_fraction"), SCRATCH: _values(frames, "scratch_fraction")}
    return _chart(curves, 0, max(float(curves[REPAIR].max()) * 1.08, 0.001), filled=True)


def time_slices(frames: pa.Table) -> list[bytes]:
    """Before and after as PNG. Column j is frame j projected onto its vertical axis (Pitié et al., figure 11).

    A long span takes single frames at even steps: averaging them would smooth the stripes away.
    """
    chosen = frames.take(np.linspace(0, len(frames) - 1, min(len(frames), COLUMNS)).round().astype(int))
    sides = (chosen[name].fill_null(bytes(SLICE_ROWS)).to_pylist() for name in ("slice_before", "slice_after"))
    slices = np.array([np.frombuffer(b"".join(side), np.uint8).reshape(-1, SLICE_ROWS).T for side in sides])
    low, high = np.percentile(slices, (0.5, 99.5))
    stretched = np.interp(slices, (low, max(high, low + 32)), (10, 235)).astype(np.uint8)
    return [cv2.imencode(".png", cv2.resize(side, (len(chosen), 2 * SLICE_ROWS)))[1].tobytes() for side in stretched]


def _values(frames: pa.Table, name: str) -> np.ndarray:
    return np.nan_to_num(frames[name].to_numpy(), posinf=0, neginf=0)


def _chart(curves: Mapping[str, np.ndarray], low: float, high: float, filled: bool) -> Chart:
    svg = io.BytesIO()
    with _axes(svg) as axes:
        for colour, values in curves.items():
            edges = np.linspace(0, len(values), min(len(values), COLUMNS) + 1).astype(int)
            least, most = (extreme.reduceat(values, edges[:-1]) for extreme in (np.minimum, np.maximum))
            middles = np.r_[0, (edges[:-1] + edges[1:]) / 2, len(values)]
            least_line, most_line = np.pad(least, 1, "edge"), np.pad(most, 1, "edge")
            if filled:
                axes.fill_between(edges, np.r_[most, 0], step="post", color=colour, linewidth=0)
            elif len(values) > COLUMNS:
                axes.fill_between(middles, least_line, most_line, color=colour, linewidth=0.7, alpha=0.85)
            else:
                axes.plot(middles, most_line, color=colour, linewidth=1.5 if colour == AFTER else 0.9)
        axes.set(xlim=(0, edges[-1]), ylim=(low, high))
    return Chart(svg.getvalue().replace(b"<svg ", b'<svg preserveAspectRatio="none" ', 1), low, high)


@contextmanager
def _axes(svg: io.BytesIO) -> Iterator[Axes]:
    """Bare axes: the page draws the labels, which must not stretch with the window."""
    with _drawing:
        figure = Figure(INCHES)
        axes = figure.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        yield axes
        figure.savefig(
            svg, format="svg", transparent=True, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
