"""`reelwright measure`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

# Each score's label and format.
ROWS = {
    "ofe1": ("OFE1 ↓", ".3e"),
    "ofe2": ("OFE2 ↓", ".3e"),
    "ofep": ("OFEP (ResNet-18) ↓", ".3e"),
    "sm": ("SM ↑", ".3f"),
    "psnr": ("PSNR, dB ↑", ".2f"),
    "ssim": ("SSIM ↑", ".4f"),
    "brisque": ("BRISQUE ↓", ".1f"),
    "niqe": ("NIQE ↓", ".2f"),
    "brightness": ("brightness", ".4f"),
    "brightness_deviation": ("brightness deviation", ".4f"),
    "contrast": ("contrast", ".4f"),
}


def measure(
    video: Annotated[str, typer.Argument(metavar="VIDEO", help="A video or a folder of frames, local or s3://...")],
    original: Annotated[
        str | None, typer.Option(metavar="VIDEO", help="The film before restoring: measured beside it, and gives SM.")
    ] = None,
    truth: Annotated[str | None, typer.Option(metavar="VIDEO", help="The undamaged film: gives PSNR and SSIM.")] = None,
    resnet: Annotated[
        Path | None, typer.Option(metavar="FILE", help="ResNet-18 weights for OFEP, in place of Hugging Face's.")
    ] = None,
    niqe: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A model from `reelwright train niqe`, in place of ours.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with the curves frame by frame.")] = False,
) -> None:
    """Measure how steady, faithful and natural a video is."""
    from rich.progress import Progress

    from reelwright.quality.measures.measuring import measure_video
    from reelwright_flows.console import stderr

    with Progress(console=stderr(), transient=True, disable=not stderr().is_terminal) as bar:
        task = bar.add_task("Measuring", total=None)
        result = measure_video(
            video, original, truth, resnet, niqe, lambda done, total: bar.update(task, completed=done, total=total)
        )
    for notice in result.notices:
        stderr().print(notice)
    if as_json:
        print(json.dumps(asdict(result)))
    else:
        print(_table(result.video.scores, result.original.scores if result.original else None))


def _table(after: dict[str, float | None], before: dict[str, float | None] | None) -> str:
    rows = [["", "original", "video", "change"] if before else ["", "video"]]
    for name, (label, style) in ROWS.items():
        if (value := after[name]) is None:
            continue
        cells = [format(value, style)]
        if before and (old := before[name]) is not None:
            change = f"{value - old:+.2f}" if name == "psnr" else f"{value / old - 1:+.1%}" if old else ""
            cells = [format(old, style), *cells, change]
        elif before:
            cells.insert(0, "")
        rows.append([label, *cells])
    return "\n".join(f"{label:22}" + "".join(f"{cell:>12}" for cell in cells) for label, *cells in rows)
