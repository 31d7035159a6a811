"""A training config that runs in a moment."""

import torch
from safetensors.torch import load_file

TINY = {
    "channels": 8,
    "levels": [[1, 0]],
    "reach": 1,
    "frames": 2,
    "patch": 16,
    "batch": 2,
    "clips": 2,
    "clip_side": 32,
    "renew_every": 3,
    "validate_every": 2,
    "validation_clips": 2,
}


def tiny_config(folder, model, **changes):
    path = folder / "tiny.toml"
    path.write_text("".join(f"{model}.{key} = {value}\n" for key, value in (TINY | changes).items()))
    return path


def same_weights(first, second):
    first, second = load_file(first), load_file(second)
    return all(torch.equal(first[name], second[name]) for name in first)
