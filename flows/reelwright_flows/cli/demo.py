"""`reelwright demo`."""

import shlex
import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer


def demo(
    folder: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Where the files go.")] = Path("demo"),
) -> None:
    """Restore a generated reel, and show before and after.

    The run goes through Prefect and Ray, as an archive's would.
    """
    from reelwright.errors import UsageError
    from reelwright_flows.console import set_up_logging, stderr
    from reelwright_flows.console.summary import exit_status
    from reelwright_flows.demo import write_comparison, write_reel
    from reelwright_flows.launch import restore_with_progress
    from reelwright_flows.request import RunRequest

    set_up_logging(False)
    source, dest = folder / "damaged" / "demo-reel.mkv", folder / "restored"
    master, video, picture = dest / source.name, folder / "side-by-side.mp4", folder / "before-and-after.png"
    stderr().print("Drawing a reel of three shots, and damaging it.")
    try:
        truth = write_reel(source)
    except OSError as error:
        raise UsageError(f"{folder}: cannot write there ({error.strerror}). Name another folder with -o.") from error
    results = restore_with_progress(RunRequest([str(source)], str(dest), engine="ray", chunk_frames=60))
    if status := exit_status(results):
        raise typer.Exit(status)
    before, after = write_comparison(source, master, truth, video, picture)
    command = "reelwright" if shutil.which("reelwright") else str(Path(sys.executable).with_name("reelwright"))
    print(f"Restored {results[0].frames} frames in {results[0].shots} shots.")
    print(f"PSNR against the undamaged reel: {before:.1f} dB before, {after:.1f} dB after.\n")
    print(f"  master        {master}\n  side by side  {video}\n  picture       {picture}")
    print(f"  figures       {dest / 'reelwright' / 'metrics'}\n")
    print(f"To review it in a browser:  {shlex.join([command, 'dashboard', str(dest)])}")
