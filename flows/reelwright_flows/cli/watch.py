"""`reelwright watch`."""

from dataclasses import replace
from typing import Annotated

import typer

from reelwright.errors import UsageError
from reelwright_flows import overriding
from reelwright_flows.cli.restore import carry_out
from reelwright_flows.cli.run_options import Invocation, with_run_options
from reelwright_flows.notification import VARIABLE
from reelwright_flows.request import RunRequest, parse_duration

ATTEMPTS = 3
"""Passes that may fail on a film before it is set aside."""
SHORTEST_INTERVAL_S = 10


@with_run_options
def watch(
    invocation: Invocation,
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="The folder or s3:// prefix where films arrive.")],
    once: Annotated[bool, typer.Option("--once", help="Make one pass and exit.")] = False,
    every: Annotated[str | None, typer.Option(metavar="10m", help="Make a pass now and at this interval.")] = None,
    cron: Annotated[
        str | None, typer.Option(metavar="'0 20 * * *'", help="Make passes at these times on the local clock.")
    ] = None,
    settle: Annotated[
        str, typer.Option(metavar="DURATION", help="A film that changed more recently waits for the next pass.")
    ] = "30s",
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Try the films that were set aside once more.")
    ] = False,
) -> None:
    """Restore what is new or changed in SOURCE, on a schedule."""
    if once + (every is not None) + (cron is not None) != 1:
        raise UsageError("Give one of --once, --every and --cron.")
    every_s = None if every is None else parse_duration(every, "--every")
    if every_s is not None and every_s < SHORTEST_INTERVAL_S:
        raise UsageError(f"--every {every}: the shortest interval is {SHORTEST_INTERVAL_S}s.")
    if cron is not None:
        _check_cron(cron)
    settle_s = parse_duration(settle, "--settle")
    request = replace(invocation.request, sources=[source], watching=True, settle_s=settle_s, max_attempts=ATTEMPTS)
    first_attempts = None if retry_failed else ATTEMPTS
    if once or invocation.dry_run:
        carry_out(replace(request, max_attempts=first_attempts), invocation)
    else:
        _serve(request.anchored(), invocation, every_s, cron, first_attempts)


def _check_cron(cron: str) -> None:
    from datetime import datetime

    from cronsim import CronSim, CronSimError

    try:
        next(CronSim(cron, datetime.now()))
    except (CronSimError, StopIteration):
        raise UsageError(f"--cron '{cron}': write minute, hour, day, month and weekday, as in '0 20 * * *'.") from None


def _serve(
    request: RunRequest, invocation: Invocation, every_s: float | None, cron: str | None, first_attempts: int | None
) -> None:
    from reelwright_flows.console import set_up_logging
    from reelwright_flows.launch import find_work
    from reelwright_flows.orchestration.server import PrefectServer

    set_up_logging(invocation.verbose)
    with invocation.notifier.on_failure(), PrefectServer(scheduler=True) as server:
        server.start()
        find_work(request)  # a wrong path, secret or setting is reported now, not at eight in the evening
        from reelwright_flows.orchestration.schedule import OUTPUT_VARIABLE
        from reelwright_flows.orchestration.watching import serve

        words = {"json": invocation.as_json, "verbose": invocation.verbose, "frequent": not cron}
        output = " ".join(word for word, holds in words.items() if holds)
        with overriding.variables({OUTPUT_VARIABLE: output, VARIABLE: invocation.notifier.url}), server.connected():
            serve(request, every_s, cron, first_attempts, server, invocation.notifier)
