"""Cuts an output into pieces: those that exist already, and chunks for the rest."""

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from reelwright.job.jobs import FilmJob
from reelwright.job.plan.output import Outline, Piece, Plan, outline_copy, outline_master
from reelwright.job.plan.recipe import Recipe
from reelwright.job.records.ledger import read_ledger
from reelwright.job.records.state import PARALLEL_READS
from reelwright.job.runner import Worker
from reelwright.job.steps.chunk import LEDGER, MASK, PICTURE, ChunkTask
from reelwright.job.steps.heartbeat_store import watched
from reelwright.job.steps.scanning import ScanPlan, gather_scan
from reelwright.media import open_output, probe
from reelwright.shots.plan import Chunk, plan_chunks
from reelwright.stages.stage import total_reach
from reelwright.store.manifest import Kind

# Frames. Longer chunks waste less on halos, but a kill costs more and the last ones leave workers idle.
LONGEST_CHUNK = 750
# Stages that reach far get longer chunks still, so that the two halos stay under a tenth of the frames read.
CHUNK_PER_REACH = 24
# Frames. Below this, opening files and starting the stages costs more than the work.
SHORTEST_CHUNK = 16

_CHECKPOINT = re.compile(r".*/([0-9]+)-([0-9]+)-[0-9a-f]+")


@dataclass(frozen=True)
class PlanTask:
    job: FilmJob
    recipe: Recipe
    kind: Kind
    scan: ScanPlan
    workers: int
    trust_published: bool

    def __call__(self, worker: Worker) -> tuple[Plan, list[ChunkTask]]:
        outline = outline_master(self.job, self.recipe, gather_scan(self.job, self.scan))
        if self.kind != "master":
            master = open_output(self.job.dest, self.job.film)
            outline = outline_copy(outline, self.kind, master, probe(watched(master, worker), outline.plan.info.rate))
        return divide(outline, self.workers, self.trust_published)


def divide(outline: Outline, workers: int, trust_published: bool) -> tuple[Plan, list[ChunkTask]]:
    plan = outline.plan
    pieces = list(_published_pieces(plan)) if trust_published else []
    pieces += _checkpoints(plan, pieces)
    tasks = []
    for chunk in _chunks(outline, _gaps(pieces, plan.info.count), plan.job.workers_among(workers)):
        pieces.append(piece := plan.checkpoint(chunk.frames))
        treatments = tuple(outline.treatments[part.shot] for part in chunk.parts)
        source, info = plan.source.part(chunk.read), plan.info.part(chunk.read)
        tasks.append(ChunkTask(chunk, treatments, source, info, plan.output, plan.mask, plan.job.dest, piece.stem))
    return replace(plan, pieces=tuple(sorted(pieces, key=lambda piece: piece.frames.start))), tasks


def _chunks(outline: Outline, gaps: Sequence[range], workers: int) -> Iterator[Chunk]:
    """Chunks of even length, and a multiple of the workers in number, so that all finish together."""
    reaches = [total_reach(treatment.stages()) for treatment in outline.treatments]
    total, asked = sum(map(len, gaps)), outline.plan.job.options.chunk_frames
    # A chunk shorter than its halo gains next to no time.
    shortest = max(*reaches, SHORTEST_CHUNK)
    longest = max(LONGEST_CHUNK, CHUNK_PER_REACH * max(reaches))
    count = min(-(-total // (longest * workers)) * workers, total // shortest)
    for gap in gaps:
        least = 1 if asked else max(round(count * len(gap) / total), 1)
        yield from plan_chunks(outline.shots, reaches, asked or longest, gap, least)


def _published_pieces(plan: Plan) -> Iterator[Piece]:
    """The runs of shots that the published output holds already, just as they are wanted."""
    ledger = read_ledger(plan.job.dest, plan.layout.ledger)
    known = set(ledger.shot_keys) if ledger else set()
    # Only whole H.264 films are kept: a frame there needs others, and a shot need not start with a key frame.
    if plan.output.kind == "h264" and not all(shot.key in known for shot in plan.shots):
        return
    changed = [Piece(shot.frames, shot.key) for shot in plan.shots if shot.key not in known]
    yield from (Piece(frames, plan.piece_key(frames)) for frames in _gaps(changed, plan.info.count))


def _checkpoints(plan: Plan, taken: Sequence[Piece]) -> list[Piece]:
    """The finished chunks of earlier runs, however those cut the film up."""
    dest = plan.job.dest
    sizes = {entry.key: entry.size for entry in dest.list(plan.layout.checkpoints)}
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
    gaps = _gaps(taken, plan.info.count)
    for piece in sorted(usable, key=lambda piece: (piece.frames.start, -piece.frames.stop)):
        fits = any(piece.frames.start in gap and piece.frames[-1] in gap for gap in gaps)
        if fits and (not chosen or chosen[-1].frames.stop <= piece.frames.start):
            chosen.append(piece)
    return chosen


def _gaps(pieces: Sequence[Piece], count: int) -> list[range]:
    edges = [0, *sorted(edge for piece in pieces for edge in (piece.frames.start, piece.frames.stop)), count]
    return [range(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if start < stop]
