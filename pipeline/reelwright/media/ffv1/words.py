"""One 32-bit integer for each of `COUNT` slices, as one value. It exists only inside a kernel.

Python's operators, `min`, `max` and `abs` go word by word, and take plain integers too. A comparison gives -1 where it
holds and 0 elsewhere. The same goes for `narrowed` words, which are signed bytes, and four times as quick.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from reelwright.lanes import WIDE, call_llvm, instruction, pointer, shuffled

# More than a register holds, so that one half is worked on while the other waits for memory.
COUNT = 2 * WIDE
WORD_BYTES, WORD_BITS = 4, 32

Words = Any

_WORD, _VECTOR, _PAIRS = ir.IntType(32), ir.VectorType(ir.IntType(32), COUNT), ir.VectorType(ir.IntType(64), COUNT)


class _WordsType(types.Type):
    def __init__(self, bits: int) -> None:
        super().__init__(f"words of {bits} bits")
        self.bits = bits

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.IntType(self.bits), COUNT)


_WORDS, _BYTES = _WordsType(32), _WordsType(8)


@register_model(_WordsType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def _vector(context: Any, builder: Any, kind: Any, value: Any, wanted: _WordsType = _WORDS) -> Any:
    if kind == wanted:
        return value
    number = context.cast(builder, value, kind, types.Integer.from_bitwidth(wanted.bits))
    first = builder.insert_element(wanted.vector(None), number, _WORD(0))
    return shuffled(builder, first, first, [0] * COUNT)


def _holds(builder: Any, words: Any) -> Any:
    return builder.icmp_signed("<", words, words.type(None))


def _define(operations: tuple[Callable[..., Any], ...], count: int, build: Callable[..., Any]) -> None:
    def one(words: Any) -> Any:
        return words if isinstance(words, _WordsType) else None

    def two(first: Any, second: Any) -> Any:
        kinds = {kind for kind in (first, second) if not isinstance(kind, types.Integer)}
        return one(*kinds) if len(kinds) == 1 else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(signature.args, values, strict=True)
        return build(builder, *(_vector(context, builder, *each, signature.return_type) for each in given))

    forms = (
        [(_WordsType,)] if count == 1 else [(_WordsType,) * 2, (_WordsType, types.Integer), (types.Integer, _WordsType)]
    )
    for operation in operations:
        type_callable(operation)(lambda _: one if count == 1 else two)
        for form in forms:
            lower_builtin(operation, *form)(generate)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, *both: builder.sext(builder.icmp_signed(sign, *both), both[0].type)


def _choice(sign: str) -> Callable[..., Any]:
    return lambda builder, *both: builder.select(builder.icmp_signed(sign, *both), *both)


_define((operator.add, operator.iadd), 2, ir.IRBuilder.add)
_define((operator.sub, operator.isub), 2, ir.IRBuilder.sub)
_define((operator.mul,), 2, ir.IRBuilder.mul)
_define((operator.and_, operator.iand), 2, ir.IRBuilder.and_)
_define((operator.or_, operator.ior), 2, ir.IRBuilder.or_)
_define((operator.xor,), 2, ir.IRBuilder.xor)
_define((operator.lshift,), 2, ir.IRBuilder.shl)
_define((operator.rshift,), 2, ir.IRBuilder.ashr)
_define((operator.lt,), 2, _comparison("<"))
_define((operator.le,), 2, _comparison("<="))
_define((operator.gt,), 2, _comparison(">"))
_define((operator.ge,), 2, _comparison(">="))
_define((operator.eq,), 2, _comparison("=="))
_define((min,), 2, _choice("<"))
_define((max,), 2, _choice(">"))
_define((operator.neg,), 1, ir.IRBuilder.neg)
_define((operator.invert,), 1, ir.IRBuilder.not_)
_define((abs,), 1, lambda builder, words: builder.select(_holds(builder, words), builder.neg(words), words))


@instruction
def zeros(_: Any) -> Any:
    return _WORDS(), lambda *_: _VECTOR(None)


@instruction
def where(_: Any, condition: Any, chosen: Any, other: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = (_vector(context, builder, signature.args[at], values[at]) for at in (1, 2))
        return builder.select(_holds(builder, values[0]), *both)

    return _WORDS(condition, chosen, other), generate


@instruction
def anywhere(_: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(_holds(builder, values[0]), ir.IntType(COUNT))
        return builder.icmp_signed("!=", bits, bits.type(0))

    return types.boolean(condition), generate


@instruction
def narrowed(_: Any, words: Any) -> Any:
    return _BYTES(_WORDS), lambda _, builder, __, values: builder.trunc(values[0], _BYTES.vector)


@instruction
def widened(_: Any, words: Any) -> Any:
    return _WORDS(_BYTES), lambda _, builder, __, values: builder.sext(values[0], _VECTOR)


@instruction
def float_bits(_: Any, words: Any) -> Any:
    """Those of each word's value as a float32. They give its logarithm, for which AVX2 has no instruction."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(builder.sitofp(values[0], ir.VectorType(ir.FloatType(), COUNT)), _VECTOR)

    return _WORDS(_WORDS), generate


@instruction
def top_bits(_: Any, words: Any, count: Any) -> Any:
    """`count` is from 1 to 32."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.lshr(values[0], builder.sub(_VECTOR([32] * COUNT), _vector(context, builder, count, values[1])))

    return _WORDS(words, count), generate


@instruction
def load_row(_: Any, rows: Any, row: Any) -> Any:
    """Of a contiguous array (n, COUNT) of bytes or of int32."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = pointer(context, builder, rows, values[0], builder.mul(values[1], values[1].type(COUNT)), COUNT)
        return builder.zext(builder.load(place, align=1), _VECTOR)

    return _WORDS(rows, types.intp), generate


@instruction
def store_row(_: Any, rows: Any, row: Any, words: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = pointer(context, builder, rows, values[0], builder.mul(values[1], values[1].type(COUNT)), COUNT)
        builder.store(builder.trunc(values[2], place.type.pointee), place, align=1)

    return types.void(rows, types.intp, words), generate


def _places(context: Any, builder: Any, signature: Any, values: Any, element: Any) -> list[Any]:
    """A pointer to an `element` in the flat array that is the first argument, at each index of the second."""
    held, count = cgutils.alloca_once(builder, _VECTOR), element.width // signature.args[0].dtype.bitwidth
    builder.store(values[1], held)
    places = []
    for lane in range(COUNT):
        # Through memory, which is quicker than taking each from its register, or than a gathering instruction.
        slot = builder.gep(builder.bitcast(held, _WORD.as_pointer()), [_WORD(lane)])
        index = builder.zext(builder.load_atomic(slot, "monotonic", 4), cgutils.intp_t)
        place = pointer(context, builder, signature.args[0], values[0], index, count)
        places.append(builder.bitcast(place, element.as_pointer()))
    return places


def _gathered(context: Any, builder: Any, signature: Any, values: Any, vector: Any) -> Any:
    result = vector(None)
    for lane, place in enumerate(_places(context, builder, signature, values, vector.element)):
        result = builder.insert_element(result, builder.load(place, align=1), _WORD(lane))
    return result


def _scatter(context: Any, builder: Any, signature: Any, values: Any, vector: Any) -> None:
    for lane, place in enumerate(_places(context, builder, signature, values, vector.type.element)):
        builder.store(builder.extract_element(vector, _WORD(lane)), place, align=1)


@instruction
def gather_bytes(_: Any, data: Any, at: Any) -> Any:
    """The four bytes from each index on, the first as the highest."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_llvm(
            builder, f"bswap.v{COUNT}i32", _VECTOR, _gathered(context, builder, signature, values, _VECTOR)
        )

    return _WORDS(data, at), generate


@instruction
def scatter_bytes(_: Any, data: Any, at: Any, words: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _scatter(context, builder, signature, values, call_llvm(builder, f"bswap.v{COUNT}i32", _VECTOR, values[2]))

    return types.void(data, at, words), generate


@instruction
def gather_pairs(_: Any, flat: Any, at: Any) -> Any:
    """The int32 at each index, and the next."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = builder.bitcast(_gathered(context, builder, signature, values, _PAIRS), ir.VectorType(_WORD, 2 * COUNT))
        halves = [shuffled(builder, both, both, range(side, 2 * COUNT, 2)) for side in (0, 1)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_WORDS, 2)(flat, at), generate


@instruction
def scatter_pairs(_: Any, flat: Any, at: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        both = shuffled(builder, values[2], values[3], (lane + side for lane in range(COUNT) for side in (0, COUNT)))
        _scatter(context, builder, signature, values, builder.bitcast(both, _PAIRS))

    return types.void(flat, at, first, second), generate
