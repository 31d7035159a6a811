"""Tensors that depend only on a size and a device, made once for restoring and training alike."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import torch

Maker = TypeVar("Maker", bound=Callable[..., Any])

_MAKING = ContextVar("making_constants", default=False)
making_constants = _MAKING.get


def tensor_cache(size: int) -> Callable[[Maker], Maker]:
    """An `lru_cache` that steps out of the stages' inference mode: autograd refuses whatever was made there."""

    def decorate(maker: Maker) -> Maker:
        @lru_cache(size)
        @wraps(maker)
        def make(*arguments: Any) -> Any:
            token = _MAKING.set(True)
            try:
                with torch.inference_mode(False):
                    return maker(*arguments)
            finally:
                _MAKING.reset(token)

        return cast(Maker, make)

    return decorate
