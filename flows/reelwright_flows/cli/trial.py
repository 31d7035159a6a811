"""`reelwright trial`."""

import re
from itertools import count
from pathlib import Path
from typing import Annotated

import typer


def trial(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="One video or folder of numbered frames.")],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="DIR", help="The folder for the page and its films.")
    ],
    frames: Annotated[
        str, typer.Option(metavar="A:B", help="From frame A up to, and without, frame B. Timecodes work too.")
    ],
    presets: Annotated[
        list[str] | None, typer.Option("--preset", metavar="NAME", help="A preset to try. Give it once for each.")
    ] = None,
    configs: Annotated[
        list[str] | None, typer.Option("--config", metavar="FILE.toml", help="A config file to try, likewise.")
    ] = None,
    frame_rate: Annotated[
        str | None, typer.Option(metavar="R", help="The rate of numbered frames, such as 18 or 24000/1001.")
    ] = None,
) -> None:
    """Restore a few frames under one or more settings, and write one page that compares them."""
    from rich.progress import Progress

    from reelwright.media.read.probing import parse_rate
    from reelwright.review.trial import plan_trial
    from reelwright.settings import DEFAULT_PRESET, load_settings
    from reelwright.store import open_store
    from reelwright_flows.console import stderr
    from reelwright_flows.console.summary import printable
    from reelwright_flows.dashboard.comparison import write_comparison

    variants = {name: load_settings(name) for name in presets or ([] if configs else [DEFAULT_PRESET])}
    for config in dict.fromkeys(configs or ()):
        stem = re.sub(r"[^\w.-]+", "-", Path(config).stem)
        names = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
        variants[next(name for name in names if name not in variants)] = load_settings(config=config)
    planned = plan_trial(source, frames, variants, parse_rate(frame_rate) if frame_rate else None)
    with Progress(console=stderr(), transient=True, disable=not stderr().is_interactive) as progress:
        bar = progress.add_task("Restoring", total=len(planned.frames))
        page = write_comparison(planned, open_store(output), lambda: progress.advance(bar))
    stderr().print(printable(f"Open {page}"))
