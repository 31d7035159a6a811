"""Quicker forms, for the CPU, of the few torch functions that it is slow at. Tests hold each to its torch form."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

_AS_ON_A_GPU = ContextVar("as_on_a_gpu", default=False)


def on_host(*tensors: Tensor) -> bool:
    """Whether these tensors' values can be read without waiting for a device."""
    return not _AS_ON_A_GPU.get() and all(tensor.is_cpu and not tensor.requires_grad for tensor in tensors)


@contextmanager
def as_on_a_gpu() -> Iterator[None]:
    """CPU tensors take a GPU's way through the code, so that it can be checked and counted anywhere."""
    token = _AS_ON_A_GPU.set(True)
    try:
        yield
    finally:
        _AS_ON_A_GPU.reset(token)


def host_form(quick: Callable[..., Any]) -> Callable[[Function], Function]:
    """On the host `quick` runs in place of the decorated function, with an array for each tensor."""

    def decorate(reference: Function) -> Function:
        @wraps(reference)
        def either(*arguments: Any) -> Any:
            if not on_host(*(argument for argument in arguments if isinstance(argument, Tensor))):
                return reference(*arguments)
            arrays = (np.ascontiguousarray(one.numpy()) if isinstance(one, Tensor) else one for one in arguments)
            return torch.from_numpy(quick(*arrays))

        return cast(Function, either)

    return decorate
