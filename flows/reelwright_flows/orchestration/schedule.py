"""The flow `ingest`: one pass over a source, as `watch` and infra/prefect.yaml schedule it."""

import hashlib
import logging
import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import PurePosixPath
from typing import Any
from uuid import UUID

from prefect import flow, get_client, runtime
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.states import Cancelled, Crashed, Failed, State

from reelwright.errors import ReelwrightError
from reelwright.store import open_store
from reelwright.store.layout import WORK
from reelwright.store.lease import RENEWALS_PER_TERM, BusyError, Lease
from reelwright_flows import notification
from reelwright_flows.console import set_up_logging, stderr
from reelwright_flows.console.progress_bar import ProgressBar
from reelwright_flows.console.summary import headline, printable, to_json
from reelwright_flows.launch import find_work, perform, settings_of
from reelwright_flows.orchestration.archive import conclude
from reelwright_flows.request import RunRequest

PASSES = f"{WORK}/passes"
OUTPUT_VARIABLE = "REELWRIGHT_WATCH_OUTPUT"
"""Words for each pass, which is a process of its own: `json`, `verbose`, and `frequent` for one on an interval."""
LEASE_POLL_S = 1

log = logging.getLogger(__name__)


def deployment_name(request: RunRequest) -> str:
    """The same for the same places, so that a restart updates the deployment rather than adding one."""
    places = hashlib.sha256(repr((request.sources, request.dest)).encode()).hexdigest()[:8]
    readable = "".join(letter if letter.isalnum() else "-" for letter in PurePosixPath(request.sources[0]).name)
    return f"{readable[:40]}-{places}".lstrip("-")


def announce(outcome: str) -> None:
    stderr().print(printable(f"{datetime.now():%Y-%m-%d %H:%M:%S} {outcome}"))


def _report_crash(flow: Any, flow_run: FlowRun, state: State) -> None:
    """Whoever started the pass calls this if its process was killed."""
    announce(outcome := f"The pass was cut short. {state.message}")
    notification.Notifier(os.environ.get(notification.VARIABLE)).send("failure", outcome)


@flow(name="ingest", persist_result=False, on_crashed=[_report_crash])
def ingest(request: RunRequest) -> State:
    """Restore what is new or changed in the source. The config file is read afresh each time."""
    output = os.environ.get(OUTPUT_VARIABLE, "").split()
    set_up_logging("verbose" in output)
    notifier = notification.Notifier(os.environ.get(notification.VARIABLE))
    try:
        with _only_pass(request):
            work = find_work(request)
            with ProgressBar(work.jobs) as progress:
                results = perform(work, progress, server=None)
    except BusyError as error:
        announce(f"The pass is dropped. {error}")
        return Cancelled(message=printable(str(error)))
    except Exception as error:
        log.debug("The pass failed", exc_info=True)
        cause = error if isinstance(error, ReelwrightError) else f"a fault in Reelwright ({error!r}); please report it"
        announce(f"Error: {cause}")
        notifier.send("failure", f"Error: {cause}")
        return Failed(message=printable(str(cause)))
    finally:
        if OUTPUT_VARIABLE in os.environ:  # this process is about to end, and Ctrl-C would only add a traceback
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        with suppress(Exception):  # without the server no pass has fallen due either
            drop_overdue(UUID(runtime.deployment.id))
    announce(headline(results))
    if "json" in output:
        print(to_json(results), flush=True)
    if work.jobs or "frequent" not in output or any(result.status == "failed" for result in results):
        notifier.results(results, request.dest)
    return conclude(results)


@contextmanager
def _only_pass(request: RunRequest) -> Iterator[None]:
    """A lease in DEST keeps passes apart. Prefect's own limit outlives a killed pass, and cancels a live one.

    Raises `BusyError` once the holder shows that it lives. After a power cut nothing does, and the lease runs out.
    """
    storage = settings_of(request).storage
    dest, key = open_store(request.dest, storage), f"{PASSES}/{deployment_name(request)}.json"
    lease, held = Lease(dest, key, storage.lease_s), None
    while True:
        try:
            lease.acquire()
            break
        except BusyError:
            now = dest.stat(key)
            if held and now and now.version != held.version:
                raise
            held = now
            time.sleep(min(LEASE_POLL_S, storage.lease_s / RENEWALS_PER_TERM))
    try:
        yield
    finally:
        lease.release()


def drop_overdue(deployment: UUID) -> list[FlowRun]:
    """Cancel the passes that have fallen due and not begun. One pass sees all that they would have seen."""
    return _end_runs(deployment, ["SCHEDULED"], Cancelled(message="It fell due while no pass could start."))


def end_abandoned(deployment: UUID) -> list[FlowRun]:
    """For a `watch` that starts: the passes that a killed one has left open."""
    return _end_runs(deployment, ["PENDING", "RUNNING"], Crashed(message="Its `watch` was killed."))


def _end_runs(deployment: UUID, states: list[str], end: State) -> list[FlowRun]:
    chosen = FlowRunFilter.model_validate(
        {
            "deployment_id": {"any_": [deployment]},
            "state": {"type": {"any_": states}},
            "expected_start_time": {"before_": datetime.now(UTC)},
        }
    )
    ended: dict[UUID, FlowRun] = {}
    with get_client(sync_client=True) as client:
        while page := [run for run in client.read_flow_runs(flow_run_filter=chosen) if run.id not in ended]:
            for run in page:
                client.set_flow_run_state(run.id, end.fresh_copy(), force=True)
                ended[run.id] = run
    return list(ended.values())
