"""Whether this process can use a GPU, and why not."""

import os
import shutil
import subprocess
import warnings
from contextlib import suppress
from typing import Literal

from reelwright.errors import UsageError

DeviceKind = Literal["cpu", "cuda"]
DRIVER_TIMEOUT_S = 30


def local_device(wanted: Literal["auto", "cpu", "cuda"]) -> DeviceKind:
    """What `cluster.device` means on this machine. A GPU that does not work is an error, not a reason for the CPU."""
    if wanted == "cpu" or (wanted == "auto" and not has_gpu()):
        return "cpu"
    if fault := cuda_fault():
        raise UsageError(f"The GPU cannot be used: {fault} To do without it, add --set cluster.device=cpu.")
    return "cuda"


def has_gpu() -> bool:
    """Whether torch or the driver shows one that CUDA_VISIBLE_DEVICES does not hide."""
    import torch

    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    return bool(torch.cuda.device_count()) or _driver_lists_gpus()


def cuda_fault() -> str | None:
    """What keeps torch from running a kernel on each visible GPU, and how to mend it."""
    import torch

    if not torch.version.cuda and not torch.version.hip:
        found = "" if _driver_lists_gpus() else ", and no NVIDIA driver lists a GPU"
        return f"torch {torch.__version__} is a CPU build{found}. Install a CUDA build of torch."
    try:
        with warnings.catch_warnings(action="ignore"):  # they repeat the error
            for index in range(max(torch.cuda.device_count(), 1)):
                torch.ones(8, device=f"cuda:{index}").sum().item()
    except RuntimeError as error:
        cause = str(error).strip().partition("\n")[0].partition(" Please ")[0].rstrip(".")
        return (
            f"torch {torch.__version__} fails on it ({cause}). Check CUDA_VISIBLE_DEVICES, "
            f"and that the driver and the card support CUDA {torch.version.cuda}."
        )
    return None


def _driver_lists_gpus() -> bool:
    with suppress(OSError, subprocess.TimeoutExpired):
        if program := shutil.which("nvidia-smi"):
            return b"GPU 0" in subprocess.run([program, "-L"], capture_output=True, timeout=DRIVER_TIMEOUT_S).stdout
    return False
