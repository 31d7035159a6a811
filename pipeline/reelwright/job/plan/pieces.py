"""Cuts an output into pieces: those that exist already, and chunks for the rest."""

import posixpath
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from reelwright.job.plan.keeping import Published
from reelwright.job.plan.outline import Outline
from reelwright.job.plan.output import LEDGER, MASK, PICTURE, Piece, Plan
from reelwright.job.records.ledger import read_ledger
from reelwright.job.records.spans import merged, overlap, shared, without
from reelwright.job.records.state import PARALLEL_READS
from reelwright.shots.plan import Chunk, plan_chunks
from reelwright.stages.stage import total_reach

# Frames. Longer chunks waste less on halos, but a kill costs more and the last ones leave workers idle.
LONGEST_CHUNK = 750
# Stages that reach far get longer chunks still, so that the two halos stay under a tenth of the frames read.
CHUNK_PER_REACH = 24
# Frames. Below this, opening files and starting the stages costs more than the work.
SHORTEST_CHUNK = 16

_CHECKPOINT = re.compile(r".*/([0-9]+)-([0-9]+)-[0-9a-f]+")


@dataclass(frozen=True)
class Way:
    """How a chunk gets its frames: from the stages, from a master, or from a master with boxes from the stages."""

    stages: bool
    master: Published | None


def divide(outline: Outline, workers: int) -> tuple[Plan, list[tuple[Chunk, Way]]]:
    """The plan with its pieces, and the chunks that are still to do."""
    plan, wanted = outline.plan, _frames_by_way(outline)
    missing = merged(span for spans in wanted.values() for span in spans)
    pieces = [Piece(frames, plan.piece_key(frames)) for frames in without([range(plan.info.count)], missing)]
    pieces += (finished := _checkpoints(plan, missing))
    chunks = [
        (chunk, way)
        for way, spans in wanted.items()
        for chunk in _chunks(outline, without(spans, (piece.frames for piece in finished)), way, workers)
    ]
    chunks.sort(key=lambda pair: pair[0].frames.start)
    pieces += [plan.checkpoint(chunk.frames) for chunk, _ in chunks]
    return replace(plan, pieces=tuple(sorted(pieces, key=lambda piece: piece.frames.start))), chunks


def _frames_by_way(outline: Outline) -> dict[Way, list[range]]:
    """Those whose packets are not published already."""
    wanted: dict[Way, list[range]] = {}
    for shot, supply in zip(outline.shots, outline.supplies, strict=True):
        changed = [overlap(box.frames, shot.frames) for box in supply.changed]
        wanted.setdefault(Way(True, supply.master), []).extend(changed)
        if not supply.packets:
            wanted.setdefault(Way(not supply.master, supply.master), []).extend(without([shot.frames], changed))
    return wanted


def _chunks(outline: Outline, gaps: Sequence[range], way: Way, workers: int) -> Iterator[Chunk]:
    """Chunks of even length, and a multiple of the workers in number, so that all finish together."""
    if not gaps:
        return
    workers = outline.plan.job.workers_among(workers)
    reaches = [total_reach(treatment.stages()) if way.stages else 0 for treatment in outline.treatments]
    total, asked = sum(map(len, gaps)), outline.plan.job.options.chunk_frames
    # A chunk shorter than its halo gains next to no time.
    shortest = max(*reaches, SHORTEST_CHUNK)
    longest = max(LONGEST_CHUNK, CHUNK_PER_REACH * max(reaches))
    count = min(-(-total // (longest * workers)) * workers, total // shortest)
    for gap in gaps:
        least = 1 if asked else max(round(count * len(gap) / total), 1)
        yield from plan_chunks(outline.shots, reaches, asked or longest, gap, least)


def _checkpoints(plan: Plan, missing: Sequence[range]) -> list[Piece]:
    """The finished chunks of earlier runs, however those cut the film up."""
    dest = plan.job.dest
    sizes = Counter[str]()
    for entry in dest.list(plan.layout.checkpoints):
        folder = posixpath.dirname(entry.key)
        sizes[folder if folder.endswith(PICTURE) else entry.key] += entry.size
    current = []
    for key in sizes:
        if key.endswith(LEDGER) and (match := _CHECKPOINT.fullmatch(key.removesuffix(LEDGER))):
            piece = plan.checkpoint(range(int(match[1]), int(match[2])))
            current += [piece] if piece.stem == match[0] else []

    def whole(piece: Piece) -> bool:
        ledger = read_ledger(dest, piece.stem + LEDGER)
        found = [sizes.get(piece.stem + suffix) for suffix in ((PICTURE, MASK) if plan.mask else (PICTURE,))]
        return ledger is not None and list(ledger.sizes) == found

    with ThreadPoolExecutor(PARALLEL_READS) as pool:
        usable = [piece for piece, intact in zip(current, pool.map(whole, current), strict=True) if intact]
    chosen: list[Piece] = []
    for piece in sorted(usable, key=lambda piece: (piece.frames.start, -piece.frames.stop)):
        fits = shared([piece.frames], missing) == (piece.frames,)
        if fits and (not chosen or chosen[-1].frames.stop <= piece.frames.start):
            chosen.append(piece)
    return chosen
