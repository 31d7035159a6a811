"""Eight float32 values as one, for kernels whose sums Numba would not keep in a processor's vector registers.

These work only inside a kernel, on flat contiguous arrays. `+`, `-`, `*` and `/` go lane by lane. The wide forms hold
sixteen values where a register does. They serve only work whose result does not depend on their number.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

FEATURES = frozenset(cpu_target.target_context.codegen().magic_tuple()[2].split(","))
"""Of the processor that kernels are compiled for, such as "+avx2"."""
LANES = 8
# Processors with AVX-512 but without VNNI slow their clock for it.
WIDE = 16 if "+avx512vnni" in FEATURES else LANES

Lanes = Any
"""A value that exists only in compiled code."""


class _LanesType(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(f"{count} lanes")
        self.count = count

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.FloatType(), self.count)


LANES_TYPE, WIDE_TYPE = _LanesType(LANES), _LanesType(WIDE)


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def instruction(definition: Callable[..., Any]) -> Callable[..., Lanes]:
    """Kernels call it without the definition's first argument, which is Numba's own."""
    return intrinsic(definition)


def pointer(context: Any, builder: Any, kind: Any, flat: Any, at: Any, count: int) -> Any:
    """To a vector of `count` values of the array `flat`, whose Numba type is `kind`, from index `at` on."""
    array = context.make_array(kind)(context, builder, flat)
    if context.enable_boundscheck:
        for index in (at, builder.add(at, at.type(count - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(builder.gep(array.data, [at]), ir.VectorType(array.data.type.pointee, count).as_pointer())


def shuffled(builder: Any, first: Any, second: Any, places: Iterable[int]) -> Any:
    """The values at these places of the two vectors, end to end."""
    order = list(places)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """One of LLVM's intrinsics, which gives a value of the type `result`."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments)


def _as_floats(builder: Any, samples: Any) -> Any:
    floats = ir.VectorType(ir.FloatType(), samples.type.count)
    return samples if samples.type == floats else builder.uitofp(samples, floats)


def _makers(kind: _LanesType) -> tuple[Callable[..., Lanes], ...]:
    @instruction
    def load(_: Any, flat: Any, at: Any) -> Any:
        """From float32, or from unsigned integers."""

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            place = pointer(context, builder, flat, values[0], values[1], kind.count)
            return _as_floats(builder, builder.load(place, align=1))

        return kind(flat, types.intp), generate

    @instruction
    def spread(_: Any, value: Any) -> Any:
        """The number in every lane."""

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            first = builder.insert_element(kind.vector(None), values[0], ir.IntType(32)(0))
            return shuffled(builder, first, first, [0] * kind.count)

        return kind(types.float32), generate

    @instruction
    def load_spread(_: Any, flat: Any, at: Any) -> Any:
        """`spread(flat[at])`, without the test for a negative index."""

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value = builder.load(pointer(context, builder, flat, values[0], values[1], 1), align=4)
            return shuffled(builder, value, value, [0] * kind.count)

        return kind(flat, types.intp), generate

    return load, spread, load_spread


load, spread, load_spread = _makers(LANES_TYPE)
load_wide, spread_wide, load_spread_wide = _makers(WIDE_TYPE)


@instruction
def load_pairs(_: Any, flat: Any, indices: Any, at: Any, offset: Any) -> Any:
    """`flat` at `offset` past each of the eight unsigned `indices` from `at` on, and at one place further."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # In this order x86 can part the pairs without moving them between the halves of a register.
        order, parts = (0, 1, 4, 5, 2, 3, 6, 7), []
        for lane in order:
            held = pointer(context, builder, indices, values[1], builder.add(values[2], values[2].type(lane)), 1)
            index = builder.extract_element(builder.load(held, align=1), ir.IntType(32)(0))
            place = builder.add(builder.zext(index, values[3].type), values[3])
            pair = pointer(context, builder, flat, values[0], place, 2)
            # Each pair is read as one number, or the compiler would fetch its halves one by one.
            parts.append(builder.load(builder.bitcast(pair, ir.IntType(2 * flat.dtype.bitwidth).as_pointer()), align=1))
        words = ir.Constant(ir.VectorType(parts[0].type, LANES), None)
        for slot, part in enumerate(parts):
            words = builder.insert_element(words, part, ir.IntType(32)(slot))
        both = builder.bitcast(words, ir.VectorType(pair.type.pointee.element, 2 * LANES))
        sides = (shuffled(builder, both, both, (2 * slot + side for slot in order)) for side in (0, 1))
        return context.make_tuple(builder, signature.return_type, [_as_floats(builder, side) for side in sides])

    return types.UniTuple(LANES_TYPE, 2)(flat, indices, types.intp, types.intp), generate


@instruction
def store(_: Any, flat: Any, at: Any, lanes: Any) -> Any:
    """To float32, or to bytes, which take the whole part as far as they can hold it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        stored = values[2]
        if flat.dtype == types.uint8:
            whole, zeros = ir.VectorType(ir.IntType(32), lanes.count), lanes.vector(None)
            top = lanes.vector([255.0] * lanes.count)
            stored = builder.select(builder.fcmp_ordered("<", stored, top), stored, top)
            stored = builder.select(builder.fcmp_ordered(">", stored, zeros), stored, zeros)
            stored = builder.trunc(builder.fptosi(stored, whole), ir.VectorType(ir.IntType(8), lanes.count))
        builder.store(stored, pointer(context, builder, flat, values[0], values[1], lanes.count), align=1)

    return types.void(flat, types.intp, lanes), generate


@instruction
def greater(_: Any, first: Any, second: Any) -> Any:
    """The greater of the two, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values), *values)

    return first(first, first), generate


@instruction
def lesser(_: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values), *values)

    return first(first, first), generate


@instruction
def sum_lanes(_: Any, lanes: Any) -> Any:
    """The sum of the lanes, in the same order on every processor."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (sums,), count = values, LANES
        while count := count // 2:
            sums = builder.fadd(*[shuffled(builder, sums, sums, range(at, at + count)) for at in (0, count)])
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(LANES_TYPE), generate


def _define(operation: Callable[[Any, Any], Any], name: str) -> None:
    @instruction
    def apply(_: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, name)(*values, flags=("contract",))

        return first(first, first), generate

    @overload(operation)
    def choose(first: Any, second: Any) -> Any:
        def implementation(first: Any, second: Any) -> Any:
            return apply(first, second)

        return implementation if first == second and isinstance(first, _LanesType) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
