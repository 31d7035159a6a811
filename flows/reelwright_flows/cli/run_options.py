"""The options that `restore`, `enhance` and `watch` share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from reelwright_flows.notification import VARIABLE, Notifier
from reelwright_flows.request import Engine, RunRequest

MOST_WORKERS = 100_000
Sources = Annotated[
    list[str],
    typer.Argument(metavar="SOURCE", help="A video, a folder of numbered frames, a tree of either, or s3://..."),
]


@dataclass(frozen=True)
class Invocation:
    request: RunRequest
    """Its sources are the command's to fill in."""
    dry_run: bool
    as_json: bool
    verbose: bool
    notifier: Notifier


def _invocation(
    dest: Annotated[str, typer.Option("--output", "-o", metavar="DEST", help="A folder or s3:// prefix for results.")],
    preset: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="archive (default), fast, full, access, local, high-speed, paper or copy."),
    ] = None,
    config: Annotated[str | None, typer.Option(metavar="FILE.toml", help="Settings on top of the preset.")] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="One setting, such as dirt.strength=0.5.")
    ] = None,
    engine: Annotated[
        Engine, typer.Option(help="ray: a Prefect flow with Ray workers. inline: this process. auto: inline if short.")
    ] = "auto",
    ray_address: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Join the Ray cluster at HOST:PORT instead of starting one.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=MOST_WORKERS, help="By default, all GPUs or cores are used.")
    ] = None,
    chunk_frames: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Frames in one unit of work. It changes no pixel.")
    ] = None,
    frame_rate: Annotated[
        str | None, typer.Option(metavar="R", help="The rate of numbered frames, such as 18 or 24000/1001.")
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="HH:MM", help="Start no chunk after this time; the next run resumes.")
    ] = None,
    replace: Annotated[
        bool,
        typer.Option(
            "--replace",
            help="Overwrite what is otherwise kept: accepted shots, shots of an earlier release, "
            "another format or another film under the same name.",
        ),
    ] = False,
    notify: Annotated[
        str | None, typer.Option(metavar="URL", envvar=VARIABLE, help="Say how the run ended, at this Apprise URL.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the plan, with hours and storage from a sample. Write nothing.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON on stdout.")] = False,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Show Ray's and Prefect's logs.")] = False,
) -> Invocation:
    request = RunRequest(
        [],
        dest,
        preset,
        config,
        overrides or [],
        engine,
        ray_address,
        workers,
        chunk_frames,
        frame_rate,
        until,
        replace=replace,
    )
    return Invocation(request, dry_run, as_json, verbose, Notifier(notify))


def with_run_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the shared options in place of the command's first parameter, an `Invocation`."""
    shared = inspect.signature(_invocation).parameters
    own = list(inspect.signature(command).parameters.values())[1:]
    dest, *others = shared.values()
    parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in (dest, *own, *others)]

    @functools.wraps(command)
    def wrapper(**values: Any) -> None:
        command(_invocation(**{name: values.pop(name) for name in shared}), **values)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
