"""A SIMD value for numba: `WIDTH` floats that add, multiply and divide as one.

The likelihood factors dozens of small matrices that share one shape. Written with this type it
reads as scalar code, and the accumulators stay in vector registers. LLVM splits the vector to fit
whatever processor it runs on.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 32  # four AVX2 registers of float32: enough independent sums to hide FMA latency

load: Callable[..., Any]
store: Callable[..., None]
splat: Callable[..., Any]
sqrt: Callable[..., Any]


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


def aligned(array: np.ndarray, dtype: type) -> np.ndarray:
    """A copy that starts on a cache line, so that no vector load straddles two."""
    size = array.size * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    copy: np.ndarray = raw[start : start + size].view(dtype).reshape(array.shape)
    copy[...] = array
    return copy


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
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`array[index] = lanes`, for a C-contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    fits = array.layout == "C" and lanes == Lanes(array.dtype)
    return (types.none(array, index, lanes), generate) if fits else None


@intrinsic  # type: ignore[no-redef]
def splat(_: Any, number: Any, like: Any) -> Any:
    """`number` in every lane, at the precision of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        value = context.cast(builder, arguments[0], number, like.dtype)
        first = builder.insert_element(empty, value, ir.IntType(32)(0))
        zeros = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
        return builder.shuffle_vector(first, empty, zeros)

    return Lanes(like.dtype)(number, like), generate


@intrinsic  # type: ignore[no-redef]
def sqrt(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0].type
        name = f"llvm.sqrt.v{WIDTH}f{lanes.dtype.bitwidth}"
        kind = ir.FunctionType(vector, [vector])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return lanes(lanes), generate


def _define(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return left(left, right), generate

    def select(left: Any, right: Any) -> Any:
        if isinstance(left, Lanes) and left == right:
            return lambda left, right: apply(left, right)  # type: ignore[call-arg]
        return None

    for symbol in operators:
        overload(symbol, strict=False)(select)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
