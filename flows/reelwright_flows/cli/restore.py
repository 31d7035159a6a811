"""`reelwright restore`."""

from dataclasses import replace

import typer

from reelwright_flows.cli.run_options import Invocation, Sources, with_run_options
from reelwright_flows.request import RunRequest


@with_run_options
def restore(invocation: Invocation, sources: Sources) -> None:
    """Remove flicker and dirt, and write lossless masters to DEST.

    Running it again resumes, and skips films that are finished.
    """
    carry_out(replace(invocation.request, sources=sources), invocation)


def carry_out(request: RunRequest, invocation: Invocation) -> None:
    from reelwright_flows.console import set_up_logging, stderr
    from reelwright_flows.console.summary import exit_status, headline, to_json
    from reelwright_flows.launch import find_work, restore_with_progress

    set_up_logging(invocation.verbose)
    if invocation.dry_run:
        from reelwright_flows.console.dry_run import print_plan

        raise typer.Exit(print_plan(find_work(request, dry_run=True), invocation.as_json))
    try:
        with invocation.notifier.on_failure():
            results = restore_with_progress(request)
    except KeyboardInterrupt:
        stderr().print("Interrupted. The same command resumes.")
        raise
    stderr().print(headline(results))
    if invocation.as_json:
        print(to_json(results), flush=True)
    invocation.notifier.results(results, request.dest)
    raise typer.Exit(exit_status(results))
