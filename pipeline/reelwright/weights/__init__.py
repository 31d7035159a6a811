"""The shipped weights, and the one way that weights are saved and loaded."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar, cast

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import nn

from reelwright.errors import UsageError
from reelwright.tensor_cache import tensor_cache

FORMAT_VERSION = 1

Model = TypeVar("Model", bound=nn.Module)


def shipped(name: str) -> Path:
    return Path(__file__).parent / f"{name}.safetensors"


def save_weights(model: nn.Module, path: Path, metadata: Mapping[str, str] | None = None) -> None:
    """Write the file whole or not at all. `metadata` holds what is needed to build the model again."""
    header = {**(metadata or {}), "format_version": str(FORMAT_VERSION), "model": type(model).__name__}
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in model.state_dict().items()}
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    partial.write_bytes(save(tensors, header))
    partial.replace(path)


def load_weights(build: Callable[[Mapping[str, str]], Model], path: Path, device: torch.device | str) -> Model:
    """The model that `build` makes from the file's metadata, ready to run. It is loaded once for each process."""
    try:
        return cast(Model, _load(build, path, path.stat().st_mtime_ns, torch.device(device)))
    except (OSError, SafetensorError) as error:
        raise UsageError(f"{path}: cannot read these weights: {error}") from error


@tensor_cache(32)
def _load(build: Callable[..., nn.Module], path: Path, modified: int, device: torch.device) -> nn.Module:
    with safe_open(path, "pt") as file:
        metadata = file.metadata() or {}
        tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
    if int(metadata.get("format_version", FORMAT_VERSION)) > FORMAT_VERSION:
        raise UsageError(f"{path}: these weights were written by a newer Reelwright; upgrade to use them")
    try:
        model = build(metadata)
        model.load_state_dict(tensors)
    except (KeyError, ValueError, RuntimeError) as error:
        raise UsageError(f"{path}: these weights are for another model ({metadata.get('model', 'unknown')})") from error
    return model.to(device).eval().requires_grad_(False)
