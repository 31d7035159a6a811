"""The flow of a whole run, and its summary."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar

from prefect import flow
from prefect.artifacts import create_markdown_artifact
from prefect.exceptions import TerminationSignal
from prefect.states import Completed, Failed, State

from reelwright.job.jobs import FilmResult
from reelwright_flows.cli.status import ExitStatus
from reelwright_flows.console.summary import exit_status, headline, markdown, printable
from reelwright_flows.orchestration.server import explain_refusal

log = logging.getLogger(__name__)

_archive_body: ContextVar[Callable[[], list[FilmResult]]] = ContextVar("archive_body")


@flow(name="restore-archive", persist_result=False, validate_parameters=False)
def archive_flow(sources: list[str], dest: str, run_id: str) -> State:
    """Restore every film of the sources that DEST does not hold yet."""
    return conclude(_archive_body.get()())


def conclude(results: Sequence[FilmResult]) -> State:
    """Attach the summary to the running flow, and give its final state."""
    with suppress(Exception):  # the server may have gone; DEST has the same facts
        create_markdown_artifact(markdown(results), key="reelwright-summary", description=headline(results))
    return (Failed if exit_status(results) == ExitStatus.FAILED else Completed)(message=headline(results))


def as_flow(work: Callable[[], list[FilmResult]], sources: Sequence[str], dest: str, run_id: str) -> list[FilmResult]:
    outcome: list[list[FilmResult] | Exception] = []

    def body() -> list[FilmResult]:
        try:
            outcome.append(results := work())
        except Exception as error:
            outcome.append(error)
            raise
        return results

    _archive_body.set(body)
    try:
        named = archive_flow.with_options(flow_run_name=run_id)
        named(list(map(printable, sources)), printable(dest), run_id, return_state=True)
    except TerminationSignal:
        raise KeyboardInterrupt from None
    except Exception as error:
        if not outcome:
            raise explain_refusal(error) from error
        log.warning("The Prefect server did not record the end of this run.")
    if not outcome:  # cancelled from Prefect's side
        raise KeyboardInterrupt
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]
