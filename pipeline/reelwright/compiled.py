"""Compiled twins. A hot function is written in torch, for every device, and once more as loops for the CPU.

The loops make one pass where torch makes many, and leave the interpreter to the other workers meanwhile.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

# A plain number would widen a kernel's arithmetic to float64, and halve its speed.
f32 = np.float32
ZERO, QUARTER, HALF, ONE = f32(0), f32(0.25), f32(0.5), f32(1)

# No approximations, and no reordering: a value must not depend on which lane of a vector it falls in.
_EXACT = frozenset({"nnan", "ninf", "nsz", "contract"})

TWINS: list[Callable[..., Any]] = []
"""The torch function of every twin, so that a test can tell whether it has missed one."""


def kernel(function: Function, liberties: frozenset[str] = _EXACT) -> Function:
    """Compiled at its first call, and kept on disk until the file that holds it changes."""
    compiler = partial(numba.njit, function, nogil=True, error_model="numpy", fastmath=set(liberties))
    try:
        return cast(Function, compiler(cache=True))
    except RuntimeError:  # nowhere to keep it
        return cast(Function, compiler())


def on_host(*tensors: Tensor) -> bool:
    """Whether these tensors' values can be read without waiting for a device."""
    return all(tensor.is_cpu and not tensor.requires_grad for tensor in tensors)


def twin(loops: Callable[..., Any]) -> Callable[[Function], Function]:
    """On the host `loops` runs in place of the decorated function, with an array for each tensor."""

    def decorate(reference: Function) -> Function:
        TWINS.append(reference)

        @wraps(reference)
        def either(*arguments: Any) -> Any:
            return _run_either(reference, loops, arguments)

        return cast(Function, either)

    return decorate


def _run_either(reference: Callable[..., Any], loops: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    if not on_host(*(argument for argument in arguments if isinstance(argument, Tensor))):
        return reference(*arguments)
    result = loops(*map(_as_array, arguments))
    return tuple(map(torch.from_numpy, result)) if isinstance(result, tuple) else torch.from_numpy(result)


def _as_array(argument: Any) -> Any:
    if isinstance(argument, Tensor):
        return np.ascontiguousarray(argument.numpy())
    return tuple(map(_as_array, argument)) if isinstance(argument, tuple) else argument


@kernel
def clamp(value: np.float32, low: np.float32, high: np.float32) -> np.float32:
    return min(max(value, low), high)


@partial(kernel, liberties=_EXACT | {"reassoc"})
def dot(first: np.ndarray, second: np.ndarray) -> np.float32:
    """Summed in an order that depends on the length alone."""
    total = ZERO
    for at in range(len(first)):
        total += first[at] * second[at]
    return total
