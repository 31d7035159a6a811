"""`reelwright train`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

MODEL_HELP = "lfista, judge, census, paper or niqe; or for enhance: denoise, deblur, deinterlace, upscale2 or upscale4."


def train(
    model: Annotated[str, typer.Argument(metavar="MODEL", help=MODEL_HELP)],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="WEIGHTS", help="The safetensors file to write.")],
    footage: Annotated[
        list[Path] | None,
        typer.Argument(metavar="FOOTAGE", help="Clean videos or folders. Without any, scenes are generated."),
    ] = None,
    steps: Annotated[int | None, typer.Option(min=1, metavar="N", help="In place of the model's usual number.")] = None,
    start: Annotated[
        Path | None, typer.Option(metavar="WEIGHTS", help="For the judge: learn on from these, and end halfway back.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="For enhance's models: the sizes and the schedule.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="For enhance's models: train on N GPUs with Ray Train.")
    ] = None,
    ray_address: Annotated[str | None, typer.Option(metavar="ADDRESS", help="With --workers: a Ray cluster.")] = None,
) -> None:
    """Train a model and write its weights. A config's `weights` keys put them to use."""
    from rich.progress import MofNCompleteColumn, Progress

    from reelwright.errors import UsageError
    from reelwright.training import enhance, restoration
    from reelwright_flows.console import set_up_logging, stderr

    set_up_logging(False)
    if model not in (*restoration.MODELS, *enhance.MODELS):
        raise UsageError(f"There is no model {model!r}. Choose {MODEL_HELP}")
    if model in restoration.MODELS and (config or workers):
        raise UsageError(f"{model} trains in one process and has no config. Leave out --config and --workers.")
    if start and model != "judge":
        raise UsageError(f"{model} cannot learn on from other weights. Leave out --start.")
    if ray_address and not workers:
        raise UsageError("--ray-address needs --workers, the number of GPUs to train on.")
    _check_writable(output)
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=stderr()) as bar:
        task = bar.add_task(f"Training {model}", total=None)

        def report(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)

        if model in restoration.MODELS:
            restoration.train(model, footage or [], output, steps, report, start)
        else:
            arguments = {"config": config, "steps": steps, "on_progress": _with_validation(report)}
            _enhance_trainer(workers, ray_address)(model, footage or [], output, **arguments)
    print(f"Wrote {output}")


def _check_writable(output: Path) -> None:
    """Before hours of training, not after."""
    from tempfile import TemporaryFile

    from reelwright.errors import UsageError

    if output.exists() and output.suffix != ".safetensors":
        raise UsageError(f"{output}: this exists and is no weights file. Name a .safetensors file with -o.")
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=output.parent).close()
    except OSError as error:
        raise UsageError(f"{output}: cannot write there ({error.strerror}). Name another file with -o.") from error


def _with_validation(report: Callable[[int, int], None]) -> Callable[[Any], None]:
    from reelwright_flows.console import stderr

    def on_progress(progress: Any) -> None:
        report(progress.done, progress.steps)
        if progress.gain is not None:
            stderr().print(f"Step {progress.done}: {progress.gain:+.2f} dB over the classical estimate.")

    return on_progress


def _enhance_trainer(workers: int | None, address: str | None) -> Callable[..., float]:
    from functools import partial

    from reelwright.training import enhance

    if not workers:
        return enhance.train
    from reelwright_flows.ray_training import train_on_ray

    return partial(train_on_ray, workers=workers, address=address)
