"""`reelwright verify`."""

from typing import Annotated

import typer

from reelwright_flows.cli.status import ExitStatus

NAMED_STRAYS = 100


def verify(
    dest: Annotated[
        str, typer.Argument(metavar="DEST", help="The folder or s3:// prefix that films were restored to.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Check every master and copy for damage.

    Each frame is decoded and compared with its recorded checksum. Sound, masks and logs are checked too.
    """
    import json
    from contextlib import closing
    from dataclasses import asdict
    from itertools import chain

    from reelwright.job.process.cores import usable_cores
    from reelwright.review.films import nothing_published
    from reelwright.review.verify import find_strays
    from reelwright.review.verify import verify as verify_dest
    from reelwright.store import open_store
    from reelwright_flows.console.summary import printable

    store, findings = open_store(dest), []
    store.check()
    strays = find_strays(store)
    with closing(verify_dest(store, usable_cores())) as checked:
        for finding in chain(checked, strays.unpublished):
            findings.append(finding)
            verdict = f"FAILED: {'; '.join(finding.faults)}" if finding.faults else "ok"
            typer.echo(printable(f"{finding.film}: {verdict}"), err=as_json)
    if not findings:
        raise nothing_published(store)
    for stray in strays.files[:NAMED_STRAYS]:
        typer.echo(printable(f"{stray}: stray: it belongs to no published film"), err=as_json)
    if len(strays.files) > NAMED_STRAYS:
        typer.echo(f"And {len(strays.files) - NAMED_STRAYS:,} more strays; --json lists them all.", err=as_json)
    if as_json:
        typer.echo(json.dumps({"films": [asdict(finding) for finding in findings], "strays": strays.files}, indent=1))
    if failed := sum(bool(finding.faults) for finding in findings):
        advice = "Put back a backup, or move the damaged file away and restore its film again."
        typer.echo(f"{failed} of {len(findings)} failed. {advice}", err=True)
        raise typer.Exit(ExitStatus.FAILED)
