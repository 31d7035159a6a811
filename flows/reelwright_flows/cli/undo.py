"""`reelwright undo`."""

from typing import Annotated

import typer

from reelwright.errors import UsageError
from reelwright_flows.cli.status import ExitStatus


def undo(
    dest: Annotated[
        str, typer.Argument(metavar="DEST", help="The folder or s3:// prefix that films were restored to.")
    ],
    film: Annotated[str | None, typer.Argument(metavar="FILM", help="The master's path within DEST.")] = None,
    further_shots: Annotated[list[int] | None, typer.Argument(metavar="N", hidden=True)] = None,
    shot: Annotated[
        list[int] | None, typer.Option("--shot", metavar="N...", help="The shots to put back, counted from 0.")
    ] = None,
    rejected: Annotated[
        bool, typer.Option("--rejected", help="Put back every shot that was rejected in the dashboard.")
    ] = False,
) -> None:
    """Put shots back as they were in the source. Later runs leave them so."""
    if rejected == bool(film) or bool(film) != bool(shot):
        raise UsageError("Say what to undo: either FILM --shot N..., or --rejected.")

    from reelwright.review import undo as undoing
    from reelwright.store import open_store

    store, shots = open_store(dest), sorted({*(shot or ()), *(further_shots or ())})
    outcomes = [(undoing.undo(store, film, shots), shots)] if film else undoing.undo_rejected(store)
    statuses = []
    for result, numbers in outcomes:
        statuses.append(result.done)
        if result.done:
            which = f"shot{'s' if len(numbers) > 1 else ''} {', '.join(map(str, numbers))}"
            typer.echo(f"{result.film}: {which} put back as in the source.")
        else:
            typer.echo(f"{result.film}: failed: {result.reason}", err=True)
    if not statuses:
        typer.echo("No rejected shot is left to undo.")
    if not all(statuses):
        raise typer.Exit(ExitStatus.FAILED)
