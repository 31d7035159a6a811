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


def kernel(function: Function, liberties: frozenset[str] = _EXACT, forced_inline: bool = False) -> Function:
    """Compiled at its first call, and kept on disk until the file that holds it changes.

    Array expressions and calls of large kernels take seconds to compile, so leave those to plain NumPy around it.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": set(liberties), "no_cfunc_wrapper": True}
    compiler: Callable[..., Any] = partial(numba.njit, forceinline=forced_inline)
    try:
        compiled = compiler(function, cache=True, **options)
    except RuntimeError:  # nowhere to keep it
        compiled = compiler(function, **options)
    # Otherwise it is compiled once more for each constant that another kernel calls it with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda kinds, named: template(tuple(map(numba.types.unliteral, kinds)), named)
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """A kernel that others call in a loop. A real call would count the references to each array, up and down."""
    return kernel(function, forced_inline=True)


def on_host(*tensors: Tensor) -> bool:
    """Whether these tensors' values can be read without waiting for a device."""
    return all(tensor.is_cpu and not tensor.requires_grad for tensor in tensors)


def may_count(weights: Tensor) -> bool:
    """False if they are known to be all zero. On a GPU it is quicker to work than to ask."""
    return not on_host(weights) or bool(weights.any())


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
    if not on_host(*[argument for argument in arguments if isinstance(argument, Tensor)]):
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
    result = ZERO
    for at in range(len(first)):
        result += first[at] * second[at]
    return result


@partial(kernel, liberties=_EXACT | {"reassoc"})
def total(values: np.ndarray) -> np.float32:
    """Summed as by `dot`."""
    result = ZERO
    for at in range(len(values)):
        result += values[at]
    return result


@kernel
def ranked(values: np.ndarray, rank: int) -> np.float32:
    """What sorting would put at `rank`. It is found bit by bit, from keys that are ordered as the floats are."""
    keys, found = values.view(np.int32).copy(), np.full(1, -(2**31), np.int32)
    for at in range(len(keys)):
        keys[at] ^= keys[at] >> 31 & 0x7FFFFFFF
    for bit in range(31, -1, -1):
        tried, smaller = np.int32(found[0] + (1 << bit)), np.int32(0)
        for at in range(len(keys)):
            smaller = np.int32(smaller + (keys[at] < tried))
        if smaller <= rank:
            found[0] = tried
    found[0] ^= found[0] >> 31 & 0x7FFFFFFF
    return found.view(f32)[0]
