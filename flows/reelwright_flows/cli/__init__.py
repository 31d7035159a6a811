"""The `reelwright` command. Each command's file imports only typer until it runs, so that `--help` is quick."""

import importlib
import signal
import sys
from typing import Annotated

import typer

from reelwright.errors import ReelwrightError, UsageError
from reelwright_flows.cli.status import ExitStatus

COMMANDS = (
    "demo",
    "trial",
    "restore",
    "watch",
    "enhance",
    "measure",
    "report",
    "dashboard",
    "verify",
    "undo",
    "deliver",
    "train",
    "doctor",
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"reelwright {version('reelwright')}")
        raise typer.Exit


def _reelwright(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Restore film: flicker and dirt go; grain, fades and sound stay."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        name="reelwright",
        callback=_reelwright,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in COMMANDS:
        app.command(name)(getattr(importlib.import_module(f"{__name__}.{name}"), name))
    return app


def main(arguments: list[str] | None = None) -> None:
    # A service manager's SIGTERM gets the same orderly end as Ctrl-C.
    on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        build_app()(arguments, prog_name="reelwright")
    except ReelwrightError as error:
        print("Error:", " ".join(str(error).splitlines()), file=sys.stderr)
        sys.exit(ExitStatus.WRONG_COMMAND if isinstance(error, UsageError) else ExitStatus.FAILED)
    except KeyboardInterrupt:
        sys.exit(ExitStatus.INTERRUPTED)
    finally:
        signal.signal(signal.SIGTERM, on_terminate)
