"""`watch`: serves a Prefect deployment whose every run is one pass over the source."""

import asyncio
import logging
import signal
import time
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import timedelta
from typing import NoReturn
from uuid import UUID

from prefect import get_client
from prefect.client.schemas.objects import FlowRun
from prefect.runner import Runner
from prefect.schedules import Cron, Interval, Schedule
from prefect.types.entrypoint import EntrypointType
from tzlocal import get_localzone_name

from reelwright_flows.console import stderr
from reelwright_flows.notification import Notifier
from reelwright_flows.orchestration.schedule import announce, deployment_name, drop_overdue, end_abandoned, ingest
from reelwright_flows.orchestration.server import PrefectServer, explain_refusal
from reelwright_flows.request import RunRequest

POLL_S = 5

log = logging.getLogger(__name__)


def serve(
    request: RunRequest,
    every_s: float | None,
    cron: str | None,
    first_attempts: int | None,
    server: PrefectServer,
    notifier: Notifier,
) -> NoReturn:
    """Until interrupted. The first pass allows a film `first_attempts`."""
    schedule = Cron(cron, timezone=get_localzone_name()) if cron else Interval(timedelta(seconds=every_s or 0))
    try:
        runner, deployment = _deploy(request, schedule, first_attempts)
    except Exception as error:
        raise explain_refusal(error) from error
    stderr().print(f"Serving the deployment ingest/{deployment_name(request)}. Ctrl-C stops it.")
    try:
        while _lost_server(runner):
            server.wait()  # an embedded one that is left dead ends it here
            announce(news := "The Prefect server does not answer. No pass starts until it is back.")
            notifier.send("failure", news)
            while True:
                time.sleep(POLL_S)
                try:
                    runner, deployment = _deploy(request, schedule, request.max_attempts)
                    break
                except Exception:
                    log.debug("The server is still away", exc_info=True)
            announce("The Prefect server is back.")
    finally:
        with suppress(Exception), get_client(sync_client=True) as client:
            client.pause_deployment(deployment)
    raise KeyboardInterrupt


def _deploy(request: RunRequest, schedule: Schedule, first_attempts: int | None) -> tuple[Runner, UUID]:
    """A pass starts at once on an interval, and in place of one that was cut short or missed."""
    runner = Runner(name="reelwright", query_seconds=POLL_S, prefetch_seconds=0, limit=1, pause_on_shutdown=False)
    deployment = runner.add_flow(
        ingest,
        name=deployment_name(request),
        schedule=schedule,
        paused=False,
        parameters={"request": asdict(request)},
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    missed = [*end_abandoned(deployment), *drop_overdue(deployment)]
    if (
        schedule.interval
        or first_attempts != request.max_attempts
        or any(_still_in_time(request, run) for run in missed)
    ):
        with get_client(sync_client=True) as client:
            first = {"request": asdict(replace(request, max_attempts=first_attempts))}
            client.create_flow_run_from_deployment(deployment, parameters=first)
    return runner, deployment


def _still_in_time(request: RunRequest, run: FlowRun) -> bool:
    """A night's pass is not made up for by day."""
    until = request.deadline(run.expected_start_time.astimezone().replace(tzinfo=None))
    return until is None or until.timestamp() > time.time()


def _lost_server(runner: Runner) -> bool:
    """Run passes until a signal, or until the server has been away for minutes. The pass in hand outlasts that."""
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    signal.signal(signal.SIGINT, runner.handle_sigterm)  # which also ends the pass in hand
    try:
        asyncio.run(runner.start())
    except SystemExit:  # the handler's way while the runner starts or ends
        return False
    except Exception:
        log.debug("The runner failed", exc_info=True)
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
    return not runner.stopping
