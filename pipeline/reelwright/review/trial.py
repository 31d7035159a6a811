"""A range of one film's frames, restored under several settings in step, without a DEST."""

import re
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from fractions import Fraction

import torch

from reelwright.errors import UsageError
from reelwright.job.jobs import FilmJob, Options
from reelwright.job.local import single_threaded_kernels
from reelwright.job.plan.recipe import read_recipe
from reelwright.job.plan.treatment import Treatment
from reelwright.job.process.cores import usable_cores
from reelwright.job.process.devices import local_device
from reelwright.job.records.decisions import Decisions
from reelwright.job.records.sources import open_parent
from reelwright.job.records.spans import overlap
from reelwright.media import FilmInfo, FilmSource, find_films, probe, read_frames
from reelwright.numbering import Numbering
from reelwright.settings import FilmSettings, Settings
from reelwright.settings.film_frames import counted
from reelwright.settings.source_frames import frame_named
from reelwright.shots.finding import find_shots
from reelwright.shots.plan import part_of
from reelwright.shots.survey import Survey, survey
from reelwright.stages.part import RestoredFrame, restore_part
from reelwright.stages.stage import total_reach

# A halo counts distinct pictures, and film that was copied to video shows each of them up to this often.
MOST_REPEATS = 3
_BOUND = r"(\d\d:\d\d:\d\d[:;.]\d{2,3}|\d{1,18})?"


@dataclass(frozen=True)
class Trial:
    source: FilmSource
    info: FilmInfo
    numbering: Numbering
    frames: range
    variants: dict[str, FilmSettings]
    """By name. The files beside the film hold for each, as they would in a run."""

    def restored(self) -> Iterator[dict[str, RestoredFrame]]:
        """Each frame under every variant. Frames around the range are read too, so its ends are as in a whole run."""
        everything = [
            each for film in self.variants.values() for each in (film.settings, *dict(film.by_frame).values())
        ]
        margin = MOST_REPEATS * max(total_reach(Treatment("master", each, self.frames).stages()) for each in everything)
        seen = overlap(range(self.frames.start - margin, self.frames.stop + margin), range(self.info.count))
        workers = min(len(self.variants), usable_cores())
        with single_threaded_kernels(), ThreadPoolExecutor(workers, "trial", torch.set_num_threads, (1,)) as pool:
            taken = survey(read_frames(self.source, self.info, seen), self.info.format)
            streams = [self._under(film, seen, taken) for film in self.variants.values()]
            for _ in self.frames:
                yield dict(zip(self.variants, pool.map(next, streams), strict=True))

    def _under(self, film: FilmSettings, seen: range, taken: Survey) -> Iterator[RestoredFrame]:
        info, device = self.info, local_device(film.settings.cluster.device)
        edits = ([frame - seen.start for frame in frames] for frames in (film.cuts, film.not_cuts))
        for found in find_shots(taken, info.format, info.rate, info.field_order, film.settings.scan, *edits):
            shot = replace(found, frames=seen[found.frames.start : found.frames.stop])
            if wanted := overlap(shot.frames, self.frames):
                stages = Treatment("master", film.for_shot(shot.frames), shot.frames).stages()
                part = part_of(shot, wanted, total_reach(stages))
                with closing(read_frames(self.source, info, part.read)) as frames:  # type: ignore[type-var]
                    yield from restore_part(part, frames, info.format, stages, device, film.protected(shot.frames))


def plan_trial(url: str, span: str, variants: Mapping[str, Settings], rate: Fraction | None = None) -> Trial:
    if not (bounds := re.fullmatch(f"{_BOUND}[:-]{_BOUND}", span.strip())):
        raise UsageError(f"--frames {span}: write the first frame and the one after the last, such as 100:148.")
    store, key = open_parent(url, next(iter(variants.values())).storage)
    if len(found := find_films(store, key)) != 1:
        raise UsageError(f"{store.locate(key)}: {len(found) or 'no'} films are there, and a trial takes one.")
    [source] = found
    recipes = {
        name: read_recipe(FilmJob(source, store, source.name, Options(settings)), Decisions())
        for name, settings in variants.items()
    }
    info = probe(source, rate, conceal=all(recipe.conceals for recipe in recipes.values()))
    numbering = Numbering.of(source, info)
    frames, films = _frames(span, bounds[1], bounds[2], numbering), {}
    for name, recipe in recipes.items():
        films[name] = counted(recipe.film, recipe.film_file, recipe.edl, numbering)
        films[name].check(info.count, info.height, info.width)
    return Trial(source, info, numbering, frames, films)


def _frames(span: str, first: str | None, stop: str | None, numbering: Numbering) -> range:
    def frame(text: str, last: bool) -> int:
        if last and not text.isdigit():
            return numbering.frame_at(text)
        return frame_named(int(text) if text.isdigit() else text, numbering, f"--frames {span}", own, last)

    own = bool(first and first.isdigit() and int(first) >= numbering.count and int(first) in numbering.numbers)
    frames = range(numbering.count)[frame(first, False) if first else None : frame(stop, True) if stop else None]
    if not frames:
        raise UsageError(f"--frames {span}: no frame lies there; the film has {numbering.count}, counted from 0.")
    return frames
