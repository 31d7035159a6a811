"""A span of a film's frames, laid out as tracks."""

from bisect import bisect
from dataclasses import dataclass
from fractions import Fraction

import pyarrow as pa
import pyarrow.compute as pc

from reelwright.errors import StoreError
from reelwright.numbering import Numbering
from reelwright.quality import schemas
from reelwright.store import Store
from reelwright.store.layout import Layout
from reelwright_flows.dashboard.charts import Chart, brightness_chart, repairs_chart, time_slices
from reelwright_flows.dashboard.queries import Row

TICKS = 8
# With more shots than this there is no room for a picture of each, and the strip samples them at even steps.
PICTURED_SHOTS = 30
SAMPLED_PICTURES = 14


@dataclass(frozen=True)
class Block:
    shot: Row
    left: float
    width: float
    """Both as fractions of the timeline."""


@dataclass(frozen=True)
class Timeline:
    span: range
    blocks: list[Block]
    brightness: Chart
    repairs: Chart
    slices: list[bytes]
    ticks: list[tuple[float, int]]
    """Where each labelled frame lies, and its number."""
    most_repaired: int
    """A frame."""

    @property
    def pictures(self) -> list[Block]:
        if len(self.blocks) <= PICTURED_SHOTS:
            return self.blocks
        width = 1 / SAMPLED_PICTURES
        under = (
            bisect(self.blocks, (tile + 0.5) * width, key=lambda block: block.left) - 1
            for tile in range(SAMPLED_PICTURES)
        )
        return [Block(self.blocks[block].shot, tile * width, width) for tile, block in enumerate(under)]


def numbering_of(film: Row) -> Numbering:
    rate = Fraction(film["frame_rate"] or 24).limit_denominator(1001)
    return Numbering(film["frame_count"] or 0, rate, film["source_frame"] or 0, film["timecode"])


def lay_out(store: Store, film: str, shots: list[Row], span: range) -> Timeline:
    return timeline_of(_read_frames(store, film, span), shots, span)


def timeline_of(frames: pa.Table, shots: list[Row], span: range) -> Timeline:
    blocks = []
    for shot in shots:
        start, stop = max(shot["first_frame"], span.start), min(shot["first_frame"] + shot["frame_count"], span.stop)
        if start < stop:
            blocks.append(Block(shot, (start - span.start) / len(span), (stop - start) / len(span)))
    ticks = [((frame - span.start) / len(span), frame) for frame in span[:: -(-len(span) // TICKS)]]
    most_repaired = frames["frame"][int(frames["repaired_fraction"].fill_null(0).to_numpy().argmax())].as_py()
    return Timeline(
        span, blocks, brightness_chart(frames), repairs_chart(frames), time_slices(frames), ticks, most_repaired
    )


def _read_frames(store: Store, film: str, span: range) -> pa.Table:
    key = Layout(film).metrics("frames")
    frames = schemas.decode(store.read(key)[0], schemas.FRAMES, f"{store.url}/{key}")
    frames = frames.filter((pc.field("frame") >= span.start) & (pc.field("frame") < span.stop))
    if not len(frames):
        raise StoreError(f"{store.url}/{key} has no rows for these frames. Restore its film again to replace it.")
    return frames
