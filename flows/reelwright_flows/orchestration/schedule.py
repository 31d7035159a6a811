"""`watch`: a Prefect deployment whose every run is one pass over the source."""

import asyncio
import hashlib
import os
import signal
from dataclasses import asdict, replace
from datetime import timedelta
from pathlib import PurePosixPath
from typing import Any

from prefect import flow, get_client
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.runner import Runner
from prefect.schedules import Cron, Interval
from prefect.states import Failed, State
from prefect.types.entrypoint import EntrypointType
from tzlocal import get_localzone_name

from reelwright.errors import ReelwrightError
from reelwright_flows.console import set_up_logging, stderr
from reelwright_flows.console.progress_bar import ProgressBar
from reelwright_flows.console.summary import headline, printable, to_json
from reelwright_flows.launch import find_work, perform
from reelwright_flows.orchestration.archive import conclude
from reelwright_flows.orchestration.server import explain_refusal
from reelwright_flows.request import RunRequest

POLL_S = 5
OUTPUT_VARIABLE = "REELWRIGHT_WATCH_OUTPUT"
"""Hands `--json` and `--verbose` to each pass, which is a process of its own."""


@flow(name="ingest", persist_result=False)
def ingest(request: RunRequest) -> State:
    """Restore what is new or changed in the source. The config file is read afresh each time."""
    output = os.environ.get(OUTPUT_VARIABLE, "").split()
    set_up_logging("verbose" in output)
    try:
        work = find_work(request)
        with ProgressBar(work.jobs) as progress:
            results = perform(work, progress, server=None)
    except ReelwrightError as error:
        stderr().print(printable(f"Error: {error}"))
        return Failed(message=printable(str(error)))
    stderr().print(headline(results))
    if "json" in output:
        print(to_json(results), flush=True)
    return conclude(results)


def deployment_name(request: RunRequest) -> str:
    """The same for the same places, so that a restart updates the deployment rather than adding one."""
    places = hashlib.sha256(repr((request.sources, request.dest)).encode()).hexdigest()[:8]
    readable = "".join(letter if letter.isalnum() else "-" for letter in PurePosixPath(request.sources[0]).name)
    return f"{readable[:40]}-{places}".lstrip("-")


def serve(request: RunRequest, every_s: float | None, cron: str | None, first_attempts: int | None) -> None:
    """Until interrupted. On an interval the first pass starts at once, and allows a film `first_attempts`."""
    runner = Runner(name="reelwright", query_seconds=POLL_S, prefetch_seconds=0, pause_on_shutdown=True)
    try:
        deployment = runner.add_flow(
            ingest,
            name=deployment_name(request),
            schedule=Cron(cron, timezone=get_localzone_name()) if cron else Interval(timedelta(seconds=every_s or 0)),
            parameters={"request": asdict(request)},
            # A pass that falls due during another is dropped: the next one sees all that it would have seen.
            concurrency_limit=ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW),
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        if not cron or first_attempts != request.max_attempts:
            first: dict[str, Any] = {"request": asdict(replace(request, max_attempts=first_attempts))}
            with get_client(sync_client=True) as client:
                client.create_flow_run_from_deployment(deployment, parameters=first)
    except Exception as error:
        raise explain_refusal(error) from error
    stderr().print(f"Serving the deployment ingest/{deployment_name(request)}. Ctrl-C stops it.")
    signal.signal(signal.SIGINT, runner.handle_sigterm)  # which also ends the pass in hand, and pauses the schedule
    asyncio.run(runner.start())
    raise KeyboardInterrupt
