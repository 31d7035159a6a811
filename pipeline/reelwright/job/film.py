"""One film from start to end. The same steps serve every engine; only the runner differs."""

import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

from reelwright.errors import FilmError, ReelwrightError, StoreError
from reelwright.job.discovery.catalogue import Catalogue
from reelwright.job.discovery.completion import still_held
from reelwright.job.discovery.naming import standing
from reelwright.job.jobs import FilmJob, FilmResult, Status
from reelwright.job.making import Maker
from reelwright.job.plan.method import COPY_KINDS
from reelwright.job.plan.recipe import attempt_key, read_recipe
from reelwright.job.records.decisions import decisions_in_force, read_decisions
from reelwright.job.records.sources import address, confirm_unchanged, same_place
from reelwright.job.records.tracking import Tracker
from reelwright.job.runner import Result, Runner, Step, Stopped, Task
from reelwright.quality import logs, schemas
from reelwright.store.base import ConflictError, MissingError
from reelwright.store.lease import BusyError, Lease, LeaseLostError
from reelwright.store.manifest import NewerFormatError

LEASE_POLL_SECONDS = 1.0

log = logging.getLogger(__name__)


def restore_film(job: FilmJob, runner: Runner, wait: bool = False) -> FilmResult:
    """Make the master and its copies, unless they exist. A fault of the film is its result, and is never raised."""
    began = time.monotonic()
    while True:
        try:
            if runner.stopping():
                return _ended(job, "stopped")
            with Lease(job.dest, job.layout.lease, job.options.settings.storage.lease_s) as lease:
                result = _HeldFilm(job, runner, lease).restore()
        except (BusyError, LeaseLostError) as error:
            result = _ended(job, "busy", str(error))
        except ReelwrightError as error:
            result = _ended(job, "failed", str(error))
        if result.status != "busy" or not wait:
            return replace(result, seconds=time.monotonic() - began)
        time.sleep(LEASE_POLL_SECONDS)


def _ended(job: FilmJob, status: Status, reason: str | None = None) -> FilmResult:
    return FilmResult(job.film, address(job.source), status, reason)


class _HeldFilm:
    """A film while this run has its lease."""

    def __init__(self, job: FilmJob, runner: Runner, lease: Lease) -> None:
        self._job, self._runner, self._lease = job, runner, lease
        _confirm_name(job)
        self._tracker = Tracker(job.dest, job.film, address(job.source), job.options.run_id, runner.frames_done)

    def restore(self) -> FilmResult:
        job, recipe = self._job, None
        maker = Maker(job, self._runner, self._lease, self._tracker, self._run)
        try:
            if job.options.decisions_only:
                recipe = read_recipe(job, read_decisions(job.dest, job.first_master, job.sha256 or ""))
            else:
                recipe = read_recipe(job, decisions_in_force(job.dest, job.first_master))
            with self._tracker.running(attempt_key(job, recipe), self._lease.claim):
                master = maker.make(recipe, "master", None)
                copies = [maker.make(recipe, kind, master) for kind in recipe.copies]
                if self._tracker.earlier:
                    maker.drop_unfinished_copies([kind for kind in COPY_KINDS if kind not in recipe.copies])
        except Stopped:
            with suppress(StoreError):
                self._lease.confirm()
                self._tracker.store(status="stopped")
            return _ended(job, "stopped")
        except LeaseLostError:
            raise
        except Exception as error:
            return self._fail(attempt_key(job, recipe), error)
        finally:
            maker.close()
        job.dest.delete([job.layout.state])
        frames = master.video.frame_count
        notices = [*job.notices, *maker.notices, *(f"replaced {what}" for what in maker.replaced)]
        notices += still_held(job) if any(shot.held for shot in master.shots) and not job.options.decisions_only else []
        notices += [notice for each in (master, *copies) for notice in each.notices] if maker.published else []
        return FilmResult(
            job.film,
            master.source.url,
            "restored" if maker.published else "skipped",
            frames=frames,
            frames_reused=max(frames - maker.frames_restored, 0),
            shots=len(master.shots),
            copies=tuple(copy.film for copy in copies),
            notices=tuple(dict.fromkeys(notices)),
            replaced=tuple(maker.replaced),
        )

    def _run(self, step: Step, tasks: Sequence[Task[Result]]) -> list[Result]:
        self._tracker.note(step=step)
        return self._runner.run(step, tasks) if tasks else []

    def _fail(self, recipe: str, error: Exception) -> FilmResult:
        job, reason = self._job, _reason(self._job, error)
        if not isinstance(error, NewerFormatError):
            try:
                self._lease.confirm()
                self._tracker.fail(recipe, reason, own_fault=not isinstance(error, StoreError))
                self._log_failure(reason)
            except LeaseLostError:  # the run that took over has cleared our files away, and that was the fault
                raise
            except StoreError as unstored:  # the disk may be full, or the bucket out of reach
                log.info("The failure of %s could not be stored: %s", job.film, unstored)
        return _ended(job, "failed", reason)

    def _log_failure(self, reason: str) -> None:
        job = self._job
        if not job.home and not job.dest.stat(job.layout.manifest):
            now = datetime.now(UTC)
            record = logs.FilmRecord(job.film, job.options.run_id, "failed", address(job.source), now, reason)
            job.dest.write(job.layout.metrics("films"), schemas.encode(logs.films_table(record)))
            job.dest.delete([job.layout.metrics("shots"), job.layout.metrics("frames")])


def _confirm_name(job: FilmJob) -> None:
    """Another run may have given the name away since the films were found."""
    catalogue = Catalogue(job.dest)
    if summary := catalogue.summary(job.film):
        source = summary.source
        ours = source.sha256 in (job.sha256, job.overwrites) or same_place(source.url, address(job.source))
    else:
        ours = standing(job.film, job.source, catalogue) != "taken"
    if not ours or (summary and summary.kind != "master"):
        raise job.source.fault(f"another source has just taken the name {job.film}; run again to get the next one")


def _reason(job: FilmJob, error: Exception) -> str:
    """A source that is being replaced fails in many ways, none of which is the cause."""
    try:
        with suppress(StoreError):
            if not isinstance(error, StoreError) or isinstance(error, ConflictError | MissingError):
                confirm_unchanged(job.source)
    except FilmError as changed:
        return str(changed)
    if isinstance(error, ReelwrightError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"{job.source.url}: there is not enough memory for it; run again with fewer --workers"
    log.info("%s failed", job.film, exc_info=error)
    detail = " ".join(str(error).split())
    return f"{job.source.url}: a fault in Reelwright ({type(error).__name__}: {detail}); please report it"
