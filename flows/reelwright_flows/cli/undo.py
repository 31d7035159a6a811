"""`reelwright undo`."""

from collections.abc import Iterable, Sequence
from typing import Annotated

import typer

from reelwright.errors import UsageError
from reelwright_flows.cli.status import ExitStatus


def undo(
    dest: Annotated[
        str, typer.Argument(metavar="DEST", help="The folder or s3:// prefix that films were restored to.")
    ],
    film: Annotated[str | None, typer.Argument(metavar="FILM", help="The master's path within DEST.")] = None,
    further: Annotated[list[str] | None, typer.Argument(metavar="N", hidden=True)] = None,
    shot: Annotated[
        list[int] | None, typer.Option("--shot", metavar="N...", help="The shots to put back, counted from 0.")
    ] = None,
    repair: Annotated[
        list[str] | None, typer.Option("--repair", metavar="ID...", help="The repairs to take back, by their IDs.")
    ] = None,
    rejected: Annotated[
        bool, typer.Option("--rejected", help="Put back every shot and repair that was rejected in the dashboard.")
    ] = False,
    reverse: Annotated[
        bool, typer.Option("--reverse", help="Have these shots or repairs restored again, after an earlier undo.")
    ] = False,
) -> None:
    """Put shots or single repairs back as they were in the source. Later runs leave them so."""
    if rejected == bool(film) or bool(film) != bool(shot or repair) or (rejected and reverse):
        raise UsageError("Say what to undo: either FILM with --shot N... or --repair ID..., or --rejected.")
    shots, repairs = set(shot or ()), set(repair or ())
    for word in further or ():
        if shot and word.isdecimal():
            shots.add(int(word))
        elif repair:
            repairs.add(word)
        else:
            raise UsageError(f"--shot {word}: write a shot's number, counted from 0.")

    from reelwright.job.jobs import FilmResult
    from reelwright.review.decisions import withdraw
    from reelwright.review.films import find_master
    from reelwright.review.undo import apply_decisions, undo_rejected
    from reelwright.store import open_store
    from reelwright_flows.console.summary import printable

    store, chosen = open_store(dest), sorted(shots)
    if film and reverse:
        withdraw(store, find_master(store, film).film, repairs, chosen)
        outcomes: Iterable[tuple[FilmResult, list[int]]] = [(apply_decisions(store, film), chosen)]
    else:
        outcomes = [(apply_decisions(store, film, chosen, repairs), chosen)] if film else undo_rejected(store)
    statuses = []
    for result, numbers in outcomes:
        statuses.append(result.done)
        if not result.done:
            typer.echo(printable(f"{result.film}: failed: {result.reason}"), err=True)
            continue
        which = " and ".join(filter(None, (_listed("shot", numbers), _listed("repair", sorted(repairs)))))
        done = f"{which} {'restored again' if reverse else 'put back as in the source'}"
        typer.echo(printable(f"{result.film}: {done if which else 'its decisions are carried out'}."))
        for notice in result.notices:
            typer.echo(printable(f"  {notice}"), err=True)
    if not statuses:
        typer.echo("No rejected shot is left to undo.")
    if not all(statuses):
        raise typer.Exit(ExitStatus.FAILED)


def _listed(noun: str, names: Sequence[object]) -> str:
    return f"{noun}{'s' if len(names) > 1 else ''} {', '.join(map(str, names))}" if names else ""
