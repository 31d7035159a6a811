"""Eight float32 values as one, for kernels whose sums Numba would not keep in a processor's vector registers.

These work only inside a kernel, on flat contiguous arrays. `+`, `-` and `*` go lane by lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_ZEROS = ir.Constant(_VECTOR, None)

Lanes = Any
"""A value that exists only in compiled code."""


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _instruction(definition: Callable[..., Any]) -> Callable[..., Lanes]:
    """Kernels call it without the definition's first argument, which is Numba's own."""
    return intrinsic(definition)


def _address(context: Any, builder: Any, signature: Any, values: Any, count: int) -> Any:
    """Of `count` values of the array `values[0]`, from index `values[1]` on."""
    array, at = context.make_array(signature.args[0])(context, builder, values[0]), values[1]
    if context.enable_boundscheck:
        for index in (at, builder.add(at, at.type(count - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.gep(array.data, [at])


@_instruction
def load(_: Any, flat: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, LANES)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return _LANES(flat, types.intp), generate


@_instruction
def store(_: Any, flat: Any, at: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values, LANES)
        builder.store(values[2], builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return types.void(flat, types.intp, _LANES), generate


@_instruction
def spread(_: Any, value: Any) -> Any:
    """The number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _in_every_lane(builder, values[0])

    return _LANES(types.float32), generate


@_instruction
def load_spread(_: Any, flat: Any, at: Any) -> Any:
    """`spread(flat[at])`, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _in_every_lane(builder, builder.load(_address(context, builder, signature, values, 1)))

    return _LANES(flat, types.intp), generate


def _in_every_lane(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_ZEROS, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, _ZEROS, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


@_instruction
def rectify(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", values[0], _ZEROS), values[0], _ZEROS)

    return _LANES(_LANES), generate


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @_instruction
    def apply(_: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=("contract",))

        return _LANES(_LANES, _LANES), generate

    @overload(operation)
    def choose(first: Any, second: Any) -> Any:
        def implementation(first: Any, second: Any) -> Any:
            return apply(first, second)

        return implementation if first == second == _LANES else None


for _operation, _name in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_operation, _name)
