"""`reelwright doctor`."""

from typing import Annotated

import typer

from reelwright_flows.cli.status import ExitStatus


def doctor(
    sources: Annotated[list[str] | None, typer.Argument(metavar="SOURCE", help="Check that these can be read.")] = None,
    dest: Annotated[
        str | None, typer.Option("--output", "-o", metavar="DEST", help="Check that this can be written.")
    ] = None,
    config: Annotated[str | None, typer.Option(metavar="FILE.toml", help="Use its storage and cluster tables.")] = None,
    ray_address: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Check every node of this cluster, not an embedded one.")
    ] = None,
) -> None:
    """Check devices, codecs, storage and the cluster.

    Each fault comes with a way to mend it.
    """
    from reelwright.settings import load_settings
    from reelwright_flows.checkup import examine
    from reelwright_flows.console.summary import printable

    healthy = True
    for finding in examine(load_settings(config=config), sources or [], dest, ray_address):
        print(printable(f"{'ok' if finding.ok else 'FAULT':<6}{finding.subject:<9}{finding.detail}"), flush=True)
        healthy &= finding.ok
    raise typer.Exit(ExitStatus.DONE if healthy else ExitStatus.FAILED)
