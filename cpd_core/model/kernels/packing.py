"""Arrays laid out for the kernels, with a row in each lane, and back again."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from cpd_core.model.kernels.jit import inlined
from cpd_core.model.kernels.lanes import WIDTH, Lanes, shuffled

_turn_square: Callable[..., None]


def zero_lanes(shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """An array (*shape, lane) that starts on a cache line, so that no load straddles two."""
    size = math.prod(shape) * WIDTH * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(*shape, WIDTH)


def aligned(array: np.ndarray, dtype: type) -> np.ndarray:
    copy = zero_lanes(array.shape[:-1], dtype)
    copy[...] = array
    return copy


@inlined
def deal_group(rows: np.ndarray, group: int, lanes: np.ndarray) -> None:
    """`lanes` (column, lane) gets one group of `rows` (row, column)."""
    some = rows[group * WIDTH : (group + 1) * WIDTH]
    transpose(some, lanes)
    for lane in range(len(some), WIDTH):
        for column in range(len(lanes)):
            lanes[column, lane] = some[-1, column]


@inlined
def transpose(source: np.ndarray, target: np.ndarray) -> None:
    """target[j, i] = source[i, j], as far as both reach. The last squares may overlap others."""
    height, width = min(source.shape[0], target.shape[1]), min(source.shape[1], target.shape[0])
    if min(height, width) < WIDTH:
        for i in range(height):
            for j in range(width):
                target[j, i] = source[i, j]
        return
    for top in range(0, height, WIDTH):
        for left in range(0, width, WIDTH):
            _turn_square(source, target, min(top, height - WIDTH), min(left, width - WIDTH))


@intrinsic  # type: ignore[no-redef]
def _turn_square(_: Any, source: Any, target: Any, top: Any, left: Any) -> Any:
    """Each riffle of the square's upper half with its lower swaps one bit of row and column."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, half = context.get_value_type(Lanes(source.dtype)), WIDTH // 2

        def lines(which: int, row: Any, column: Any) -> list[Any]:
            array = context.make_array(signature.args[which])(context, builder, arguments[which])
            length = builder.extract_value(array.shape, 1)
            rows = (builder.add(row, row.type(n)) for n in range(WIDTH))
            starts = (builder.add(builder.mul(each, length), column) for each in rows)
            floats = (builder.gep(array.data, [at], source_etype=vector.element) for at in starts)
            return [builder.bitcast(first, vector.as_pointer()) for first in floats]

        square = [builder.load(line, align=4, typ=vector) for line in lines(0, *arguments[2:])]
        riffles = [[at + n // 2 + n % 2 * WIDTH for n in range(WIDTH)] for at in (0, half)]
        for _ in range(half.bit_length()):
            pairs = zip(square[:half], square[half:], strict=True)
            square = [shuffled(builder, *pair, riffle) for pair in pairs for riffle in riffles]
        for lanes, line in zip(square, lines(1, *arguments[:1:-1]), strict=True):
            builder.store(lanes, line, align=4)
        return context.get_dummy_value()

    fits = source.layout == target.layout == "C" and source.dtype == target.dtype
    return (types.none(source, target, types.intp, types.intp), generate) if fits else None
