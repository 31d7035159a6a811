"""`reelwright deliver`."""

from typing import Annotated, Literal

import typer

from reelwright_flows.cli.run_options import MOST_WORKERS
from reelwright_flows.cli.status import ExitStatus


def deliver(
    dest: Annotated[
        str, typer.Argument(metavar="DEST", help="The folder or s3:// prefix that films were restored to.")
    ],
    target: Annotated[str, typer.Option("--output", "-o", metavar="DIR", help="A folder or s3:// prefix to write to.")],
    formats: Annotated[
        list[str],
        typer.Option(
            "--format",
            metavar="FORMAT...",
            help="prores-422-hq, prores-4444, dpx, tiff, exr, h264, masks, edl or premis.",
        ),
    ],
    films: Annotated[
        list[str] | None, typer.Argument(metavar="[FILM]...", help="Masters' paths within DEST. By default, all.")
    ] = None,
    bag: Annotated[bool, typer.Option("--bag", help="Make DIR a BagIt bag.")] = False,
    engine: Annotated[
        Literal["auto", "inline", "ray"], typer.Option(help="auto: this process, unless --ray-address is given.")
    ] = "auto",
    ray_address: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Encode on the Ray cluster at HOST:PORT.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=MOST_WORKERS, help="By default, all cores are used.")
    ] = None,
) -> None:
    """Make other formats from the approved masters, without restoring again.

    Running it again makes only what is missing, or what a master has changed since.
    """
    from reelwright_flows.console import set_up_logging, stderr
    from reelwright_flows.console.summary import printable
    from reelwright_flows.delivering import Placement, deliver_films

    set_up_logging(verbose=False)
    failed = False
    for result in deliver_films(dest, films or [], target, formats, bag, Placement(engine, ray_address, workers)):
        failed |= bool(result.fault)
        parts = {"failed": [result.fault] if result.fault else [], "made": result.made, "up to date": result.current}
        outcome = "; ".join(f"{word}: {', '.join(keys)}" for word, keys in parts.items() if keys)
        for line in (f"{result.film}: {outcome}", *(f"  {notice}" for notice in result.notices)):
            stderr().print(printable(line))
    if failed:
        raise typer.Exit(ExitStatus.FAILED)
