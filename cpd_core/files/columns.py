"""Columns held as dictionaries, since a long table repeats its ids, places, dates and values."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_FEW = 2**15  # distinct cells, whose codes then take two bytes


def compact(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """A dictionary, if it holds texts or numbers that often come again."""
    kind = column.type
    if not (is_number(kind) or pa.types.is_string(kind) or pa.types.is_large_string(kind)):
        return column
    if kind == pa.float16() or len(pc.unique(start := column[: 2 * _FEW])) >= len(start) / 2:
        return column
    whole = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    return narrowed(whole.dictionary_encode())


def narrowed(column: pa.DictionaryArray) -> pa.DictionaryArray:
    few = len(column.dictionary) < _FEW
    return column.cast(pa.dictionary(pa.int16(), column.type.value_type)) if few else column


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def numbered(*columns: np.ndarray | pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    """For each distinct row of these columns its first place; and each row's number among those."""
    number = np.zeros(len(columns[0]), np.int32)
    for column in columns:
        distinct, codes = coded(
            pa.chunked_array([column]) if isinstance(column, np.ndarray) else column
        )
        pairs = np.multiply(number, len(distinct), dtype=np.int64)
        number = _in_order(np.add(pairs, codes, out=pairs))
    return np.flatnonzero(np.diff(np.maximum.accumulate(number), prepend=np.int32(-1))), number


def _in_order(keys: np.ndarray) -> np.ndarray:
    """Each key's place among the distinct ones, in the order in which they come."""
    size = keys.max(initial=0) + 1
    if size > len(keys):
        return coded(pa.chunked_array([keys]))[1]
    # A slot for every possible key takes less room than a hash table.
    slots = np.full(size, len(keys), np.int32)
    np.minimum.at(slots, keys, np.arange(len(keys), dtype=np.int32))
    first = np.sort(slots[slots < len(keys)])
    slots[keys[first]] = np.arange(len(first), dtype=np.int32)
    return slots[keys]


def coded(column: pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    """The distinct cells in the order in which they come, and each row's place among them."""
    cells = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(cells.type):  # whose words may no longer all be in use
        used, codes = coded(pa.chunked_array([cells.indices]))
        return cells.dictionary.take(used), codes
    # numpy can reuse the system's memory, where Arrow's own pool would keep it.
    found = pc.dictionary_encode(cells, null_encoding="encode", memory_pool=pa.system_memory_pool())
    return found.dictionary, found.indices.to_numpy()
