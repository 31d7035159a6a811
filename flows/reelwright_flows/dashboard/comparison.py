"""The page that compares a trial's variants, with their films beside it."""

import heapq
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import cv2
import numpy as np

from reelwright.errors import UsageError
from reelwright.media import plan_output
from reelwright.media.write.movie import write_movie
from reelwright.media.write.segments import MovieWriter
from reelwright.quality import logs
from reelwright.review.trial import Trial
from reelwright.stages.part import RestoredFrame
from reelwright.store import Store
from reelwright_flows.dashboard.crops import square_around, strip
from reelwright_flows.dashboard.footage import display_aspect, shown
from reelwright_flows.dashboard.previews import h264_preview, preview_size
from reelwright_flows.dashboard.rectangles import Rectangle
from reelwright_flows.dashboard.rendering import base_style, render
from reelwright_flows.dashboard.timeline import timeline_of

PAGE, VIDEO = "index.html", "trial.mp4"
MARK = b'<meta name="generator" content="reelwright trial">'
RISKIEST = 12


@dataclass
class _Findings:
    """What is kept of one variant as its frames go by."""

    notes: list[tuple[int, int, Any]] = field(default_factory=list)
    repairs: int = 0
    riskiest: list[tuple[float, int, bytes]] = field(default_factory=list)
    """Risk, frame and crops, the least risky first."""
    most_repaired: tuple[float, int, Sequence[np.ndarray]] = (-1, 0, ())
    """With that frame's source and every variant of it."""

    def add(self, trial: Trial, frame: RestoredFrame, own: np.ndarray, images: Sequence[np.ndarray]) -> None:
        self.notes.append((0, frame.index, frame.notes))
        self.repairs += len(frame.repairs)
        if (share := frame.notes.get("repaired_fraction", 0)) > self.most_repaired[0]:
            self.most_repaired = share, frame.index, images
        for repair in heapq.nlargest(RISKIEST, frame.repairs, key=lambda repair: repair.risk):
            if len(self.riskiest) < RISKIEST or repair.risk > self.riskiest[0][0]:
                place = Rectangle.of(vars(repair)).shown(trial.info.video)
                crops = strip([images[0], own], square_around(place, max(own.shape)))
                self.riskiest = heapq.nlargest(RISKIEST, [*self.riskiest, (repair.risk, frame.index, crops)])[::-1]


def write_comparison(trial: Trial, folder: Store, on_frame: Callable[[], None] = lambda: None) -> str:
    """Returns where the page is. An earlier trial's files are replaced, and no others."""
    video, names = trial.info.video, ["source", *trial.variants]
    lossless = plan_output("ffv1", video)
    films = {name: f"trial-{name}.mkv" for name in trial.variants if lossless.suffix}
    earlier = folder.read(PAGE)[0] if folder.stat(PAGE) else b""
    for key in (PAGE, VIDEO, *films.values()):
        if folder.stat(key) and MARK not in earlier:
            raise UsageError(f"{folder.locate(key)} is not from a trial. Move it away, or choose another -o.")
    findings = {name: _Findings() for name in trial.variants}
    with ExitStack() as files:
        preview = files.enter_context(h264_preview(files.enter_context(folder.create(VIDEO)), video.rate))
        writers = {}
        for name, key in films.items():
            movie = files.enter_context(
                write_movie(files.enter_context(folder.create(key)), "matroska", lossless.video)
            )
            writers[name] = MovieWriter(movie, lossless, 1, tick=1 / video.rate)
        for frames in trial.restored():
            first = next(iter(frames.values()))
            images = [shown(planes, video) for planes in (first.source, *(each.planes for each in frames.values()))]
            for (name, frame), image in zip(frames.items(), images[1:], strict=True):
                findings[name].add(trial, frame, image, images)
            for name, writer in writers.items():
                writer.write(frames[name].planes)
            labels = [f"source, frame {first.index + trial.numbering.first_number}", *names[1:]]
            preview(_grid(images, labels, display_aspect(video)))
            on_frame()
        for writer in writers.values():
            writer.flush()
    folder.write(PAGE, _page(trial, findings, films))
    return folder.locate(PAGE)


def _grid(images: Sequence[np.ndarray], labels: Sequence[str], aspect: float) -> np.ndarray:
    """In one picture, so that the variants cannot fall out of step."""
    height, width = preview_size(len(images[0]), len(images[0]) * aspect)
    across = len(images) if len(images) <= 3 else math.ceil(math.sqrt(len(images)))
    band = max(height // 32, 7) * 2
    grid = np.zeros((math.ceil(len(images) / across) * (band + height), across * width, 3), np.uint8)
    for place, (image, label) in enumerate(zip(images, labels, strict=True)):
        top, left = place // across * (band + height) + band, place % across * width
        grid[top : top + height, left : left + width] = cv2.resize(image, (width, height), interpolation=cv2.INTER_AREA)
        origin = left + band // 4, top - band // 4
        cv2.putText(grid, label, origin, cv2.FONT_HERSHEY_SIMPLEX, band / 42, (230,) * 3, 1, cv2.LINE_AA)
    return grid


def _page(trial: Trial, findings: dict[str, _Findings], films: dict[str, str]) -> bytes:
    variants = []
    for name, found in findings.items():
        frames = logs.frames_table(name, "trial", [logs.measures_table(found.notes)])
        [figures] = logs.shots_table(frames).to_pylist()
        timeline = timeline_of(frames, [], trial.frames)
        variants.append(
            {**vars(found), "name": name, "film": films.get(name), "figures": figures, "timeline": timeline}
        )
    stills = {found.most_repaired[1]: found.most_repaired[2] for found in findings.values() if found.most_repaired[0]}
    stills = stills or {found.most_repaired[1]: found.most_repaired[2] for found in findings.values()}
    return render(
        "trial.html",
        style=base_style(),
        trial=trial,
        video=VIDEO,
        variants=variants,
        aspect=display_aspect(trial.info.video),
        stills={
            frame: [cv2.imencode(".png", image[..., ::-1])[1].tobytes() for image in images]
            for frame, images in sorted(stills.items())
        },
    )
