"""Which shots of a film's published masters stay as they are. Only records are read."""

from dataclasses import dataclass
from functools import cached_property

from reelwright.job.jobs import FilmJob
from reelwright.job.plan.migration import load_manifest
from reelwright.job.plan.recipe import Recipe
from reelwright.job.records.decisions import accepted_shots
from reelwright.job.records.ledger import Ledger, read_ledger
from reelwright.job.records.spans import overlap, shared
from reelwright.media import FilmInfo, Output, plan_output
from reelwright.store.base import Store
from reelwright.store.layout import Layout
from reelwright.store.manifest import Manifest, ShotRecord

# Earlier methods stored a rotated source's image files as they came.
FIRST_TO_TURN_IMAGES = 5


@dataclass(frozen=True, eq=False)
class Published:
    """An output as it lies in DEST."""

    dest: Store
    manifest: Manifest

    @cached_property
    def there(self) -> bool:
        return bool(self.dest.stat(self.manifest.film) or any(self.dest.list(self.manifest.film)))

    @cached_property
    def ledger(self) -> Ledger | None:
        """None if no frames can be taken from it."""
        layout = Layout(self.manifest.film)
        usable = self.there and (self.manifest.kind != "master" or self.dest.stat(layout.mask))
        return read_ledger(self.dest, layout.ledger) if usable else None

    @cached_property
    def shot_keys(self) -> set[str]:
        return set(self.ledger.shot_keys) if self.ledger else set()

    @cached_property
    def fingerprints(self) -> dict[str, int | None]:
        return {shot.key: shot.fingerprint for shot in self.manifest.shots}

    def is_exact(self, info: FilmInfo) -> bool:
        """Whether it decodes to the very samples that the stages gave."""
        output = self._output(info)
        return not output.lossy and output.video.format == info.format and not self.is_turned(info)

    def is_turned(self, info: FilmInfo) -> bool:
        return self._output(info).turned and self._stands_upright

    def _output(self, info: FilmInfo) -> Output:
        return plan_output(self.manifest.video.format, info)  # type: ignore[arg-type]

    def is_stored_as(self, output: Output) -> bool:
        return self.manifest.video.format == output.kind and (self._stands_upright or not output.turned)

    @property
    def _stands_upright(self) -> bool:
        return int(self.manifest.software["method"]) >= FIRST_TO_TURN_IMAGES


@dataclass(frozen=True)
class Kept:
    shot: ShotRecord
    """`held` if this run asks for something else."""
    master: Published


def published(dest: Store, film: str, source_sha256: str | None) -> Published | None:
    found = load_manifest(dest, film)
    return Published(dest, found[0]) if found and found[0].source.sha256 == source_sha256 else None


def kept_shots(job: FilmJob, recipe: Recipe, own: Published | None, first: Published | None) -> list[Kept]:
    """A shot stays if it is accepted, or if nothing else is asked of it, whatever release or device made it.

    `own` is the job's master. `first` is the film's first master, where that is another.
    """
    if job.options.replace:
        return []
    masters = [master for master in (own, first) if master]
    # Reviewers judge the first master, so its accepted shots come before all others.
    offers = [
        (shot, master, True) for master in reversed(masters) for shot in accepted_shots(job.dest, master.manifest)
    ]
    offers += [(shot, master, job.options.decisions_only) for master in masters for shot in master.manifest.shots]
    kept: dict[int, Kept] = {}
    taken = bytearray(max((master.manifest.video.frame_count for master in masters), default=0))
    for shot, master, whatever_is_asked in offers:
        frames, as_asked = shot.frames, shot.request == recipe.shot_request(shot.frames)
        undone = shared([frames], (span for span in recipe.decisions.undone if overlap(span, frames)))
        as_decided = undone == ((frames,) if shot.undone else ())
        if as_decided and (as_asked or whatever_is_asked or shot.undone) and not any(taken[frames.start : frames.stop]):
            taken[frames.start : frames.stop] = b"\1" * len(frames)
            request = recipe.shot_request(frames) if shot.undone else shot.request  # no setting changes an undone shot
            kept[frames.start] = Kept(
                shot.model_copy(update={"held": not (as_asked or shot.undone), "request": request}), master
            )
    return [kept[start] for start in sorted(kept)]
