"""A SIMD value for numba: `WIDTH` floats that add, multiply and divide as one.

The kernels do the same small sums for dozens of classes or pixels. Written with this type, each
reads as scalar code, and the accumulators stay in vector registers. LLVM splits the vector to fit
whatever processor it runs on.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16  # a power of two; two AVX2 registers of float32, and one cache line
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)

load: Callable[..., Any]
load_shifted: Callable[..., Any]
store: Callable[..., None]
splat: Callable[..., Any]
if_positive: Callable[..., Any]


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


def zero_lanes(shape: tuple[int, ...], dtype: type = np.float32) -> np.ndarray:
    """An array (*shape, lane) that starts on a cache line, so that no load straddles two."""
    size = math.prod(shape) * WIDTH * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(*shape, WIDTH)


def aligned(array: np.ndarray, dtype: type) -> np.ndarray:
    copy = zero_lanes(array.shape[:-1], dtype)
    copy[...] = array
    return copy


def across_lanes(values: np.ndarray) -> np.ndarray:
    """(row, ...) becomes float32 (group, ..., lane), padded with copies of the last row."""
    count, *rest = values.shape
    whole, spare = divmod(count, WIDTH)
    lanes = zero_lanes((whole + bool(spare), *rest))
    rows = np.moveaxis(lanes, -1, 1)
    rows[:whole] = values[: whole * WIDTH].reshape(whole, WIDTH, *rest)
    if spare:
        rows[whole] = values[np.minimum(np.arange(whole * WIDTH, (whole + 1) * WIDTH), count - 1)]
    return lanes


def from_lanes(values: np.ndarray, count: int) -> np.ndarray:
    return np.moveaxis(values, -1, 1).reshape(len(values) * WIDTH, *values.shape[1:-1])[:count]


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A pointer to the lanes `array[index]`, where the array's last axis is `WIDTH` long."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    if isinstance(index_type, types.BaseTuple):
        kinds: Any = index_type
        pairs = list(zip(cgutils.unpack_tuple(builder, arguments[1]), kinds, strict=True))
    else:
        pairs = [(arguments[1], index_type)]
    shape = cgutils.unpack_tuple(builder, array.shape)
    row = context.get_constant(types.intp, 0)
    for length, (value, kind) in zip(shape[:-1], pairs, strict=True):
        row = builder.add(builder.mul(row, length), context.cast(builder, value, kind, types.intp))
    vector = context.get_value_type(Lanes(array_type.dtype))
    first = builder.bitcast(array.data, vector.as_pointer())
    return builder.gep(first, [row], source_etype=vector)


@intrinsic  # type: ignore[no-redef]
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index]` of a C-contiguous array, as lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, arguments), align=4, typ=vector)

    return (Lanes(array.dtype)(array, index), generate) if array.layout == "C" else None


@intrinsic  # type: ignore[no-redef]
def load_shifted(_: Any, array: Any, index: Any, shift: Any) -> Any:
    """The lanes that start `shift` floats after `array[index]` does."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        start = _address(context, builder, signature, arguments)
        floats = builder.bitcast(start, vector.element.as_pointer())
        moved = builder.gep(floats, [arguments[2]], source_etype=vector.element)
        return builder.load(builder.bitcast(moved, vector.as_pointer()), align=4, typ=vector)

    return (Lanes(array.dtype)(array, index, types.intp), generate) if array.layout == "C" else None


@intrinsic  # type: ignore[no-redef]
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`array[index] = lanes`, for a C-contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    fits = array.layout == "C" and lanes == Lanes(array.dtype)
    return (types.none(array, index, lanes), generate) if fits else None


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    """The value as lanes: a number is copied to them all."""
    if kind == lanes:
        return value
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    number = context.cast(builder, value, kind, lanes.dtype)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(_INTEGERS, None))


@intrinsic  # type: ignore[no-redef]
def splat(_: Any, number: Any, like: Any) -> Any:
    """`number` in every lane, at the precision of `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(context, builder, arguments[0], number, signature.return_type)

    return Lanes(like.dtype)(number, like), generate


def _lanes_of(*kinds: Any) -> Lanes | None:
    found = {kind for kind in kinds if not isinstance(kind, types.Number)}
    only = found.pop() if len(found) == 1 else None
    return only if isinstance(only, Lanes) else None


def _typed(emit: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and code of an operation on lanes, in which numbers may be mixed."""
    lanes = _lanes_of(*kinds)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, kinds, strict=True)
        return emit(
            builder, *(_spread(context, builder, *pair, signature.return_type) for pair in pairs)
        )

    return (lanes(*kinds), generate) if lanes else None


def _unary(emit: Callable[..., Any]) -> Callable[..., Any]:
    return intrinsic(lambda _, x: _typed(emit, x))


def _binary(emit: Callable[..., Any]) -> Callable[..., Any]:
    return intrinsic(lambda _, x, y: _typed(emit, x, y))


def _llvm(name: str, flags: tuple[str, ...] = ()) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        bits = 32 if isinstance(x.type.element, ir.FloatType) else 64
        kind = ir.FunctionType(x.type, [x.type])
        function = cgutils.get_or_insert_function(
            builder.module, kind, f"llvm.{name}.v{WIDTH}f{bits}"
        )
        return builder.call(function, [x], fastmath=flags)

    return emit


def _inverse_sqrt(builder: Any, x: Any) -> Any:
    """With these flags LLVM may refine the processor's estimate, which is quicker than dividing."""
    one = ir.Constant(x.type, [1.0] * WIDTH)
    return builder.fdiv(one, _llvm("sqrt", ("fast",))(builder, x), flags=("fast",))


def _integers(value: int) -> Any:
    return ir.Constant(_INTEGERS, [value] * WIDTH)


def _two_to_the(builder: Any, n: Any) -> Any:
    biased = builder.add(builder.fptosi(n, _INTEGERS), _integers(127))
    return builder.bitcast(builder.shl(biased, _integers(23)), n.type)


def _exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _INTEGERS), _integers(23))
    return builder.sitofp(builder.sub(biased, _integers(127)), x.type)


inverse_sqrt, floor = _unary(_inverse_sqrt), _unary(_llvm("floor"))
two_to_the, exponent = _unary(_two_to_the), _unary(_exponent)  # of float32 alone
maximum = _binary(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))


@intrinsic  # type: ignore[no-redef]
def if_positive(_: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then if test > 0 else otherwise`. NaN is not positive."""

    def emit(builder: Any, test: Any, *options: Any) -> Any:
        return builder.select(
            builder.fcmp_ordered(">", test, ir.Constant(test.type, None)), *options
        )

    return _typed(emit, test, then, otherwise)


def _define(instruction: str, *operators: Any) -> None:
    apply = _binary(lambda b, x, y: getattr(b, instruction)(x, y, flags=("contract",)))

    def select(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if _lanes_of(left, right) else None

    for symbol in operators:
        overload(symbol, strict=False)(select)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv, operator.itruediv)
