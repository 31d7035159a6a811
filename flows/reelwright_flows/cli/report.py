import sys
from pathlib import Path
from typing import Annotated

import typer


def report(
    dest: Annotated[str, typer.Argument(metavar="DEST", help="The folder or s3:// prefix to report on.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="FILE.html, or FILE.csv for the table of shots.")
    ],
) -> None:
    """Write one self-contained file about the restored films."""
    from reelwright_flows.dashboard.report import write_report

    for warning in write_report(dest, output):
        print(f"Left out: {warning}", file=sys.stderr)
    print(f"Wrote {output}", file=sys.stderr)
