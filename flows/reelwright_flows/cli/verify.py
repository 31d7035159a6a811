"""`reelwright verify`."""

from typing import Annotated

import typer

from reelwright_flows.cli.status import ExitStatus


def verify(
    dest: Annotated[
        str, typer.Argument(metavar="DEST", help="The folder or s3:// prefix that films were restored to.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Check every master and copy for damage.

    Each frame is decoded and compared with its recorded checksum.
    """
    import json
    from contextlib import closing
    from dataclasses import asdict

    from reelwright.job.process.cores import usable_cores
    from reelwright.review.verify import verify as verify_dest
    from reelwright.store import open_store

    findings = []
    with closing(verify_dest(open_store(dest), usable_cores())) as checked:
        for finding in checked:
            findings.append(finding)
            verdict = f"FAILED: {'; '.join(finding.faults)}" if finding.faults else "ok"
            typer.echo(f"{finding.film}: {verdict}", err=as_json)
    if as_json:
        typer.echo(json.dumps({"films": [asdict(finding) for finding in findings]}, indent=1))
    if failed := sum(bool(finding.faults) for finding in findings):
        advice = "Put back a backup, or move the damaged file away and restore its film again."
        typer.echo(f"{failed} of {len(findings)} failed. {advice}", err=True)
        raise typer.Exit(ExitStatus.FAILED)
