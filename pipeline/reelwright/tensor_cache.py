"""Tensors that depend only on a size and a device, made once for restoring and training alike."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar, cast

import torch

Maker = TypeVar("Maker", bound=Callable[..., Any])


def tensor_cache(size: int) -> Callable[[Maker], Maker]:
    """An `lru_cache` that steps out of the stages' inference mode: autograd refuses whatever was made there."""

    def decorate(maker: Maker) -> Maker:
        return cast(Maker, lru_cache(size)(torch.inference_mode(False)(maker)))

    return decorate
