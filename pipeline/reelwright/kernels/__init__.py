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

_SIMULATED_WAIT: ContextVar[Callable[[], None] | None] = ContextVar("simulated_wait", default=None)


def on_host(*tensors: Tensor) -> bool:
    """Whether these tensors' values can be read without waiting for a device."""
    return _SIMULATED_WAIT.get() is None and all(tensor.is_cpu and not tensor.requires_grad for tensor in tensors)


@contextmanager
def as_on_a_gpu(on_wait: Callable[[], None] = lambda: None) -> Iterator[None]:
    """CPU tensors take a GPU's way through the code, so that it can be checked and counted anywhere."""
    token = _SIMULATED_WAIT.set(on_wait)
    try:
        yield
    finally:
        _SIMULATED_WAIT.reset(token)


def wait_for(event: torch.cuda.Event | None) -> None:
    if event is not None:
        event.synchronize()
    elif simulated := _SIMULATED_WAIT.get():
        simulated()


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
