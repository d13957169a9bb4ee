"""Memory that is kept for the next use, or given back to the system."""

import ctypes
import gc
import math
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import numpy.typing as npt
import pyarrow as pa

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3  # from glibc's malloc.h
_HEAP = 2**26  # bytes; a thread's memory comes in heaps of this size


@cache
def keep_freed_memory() -> None:
    """For the rest of this process, what one block frees serves the next.

    Left to itself, glibc hands it back, and the system must clear each page again.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _HEAP // 2)  # the most that it allows
        mallopt(_M_TRIM_THRESHOLD, 2 * _HEAP)
        mallopt(_M_TOP_PAD, _HEAP)  # with less, a heap is given up as soon as it is empty


def pooled(shape: tuple[int, ...], dtype: npt.DTypeLike) -> np.ndarray:
    """As `np.empty`, for arrays that come and go, and are too large for a heap.

    Arrow's pool has the last one's memory at hand, where numpy would wait for fresh pages.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer(pa.allocate_buffer(size), dtype).reshape(shape)


@contextmanager
def old_objects_frozen() -> Iterator[None]:
    """Meanwhile no full collection spends a third of a second on the libraries' objects."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def release_memory() -> None:
    """What parsing has freed goes back to the system. The workers' threads could not reuse it."""
    for pool in pa.default_memory_pool(), pa.system_memory_pool():
        pool.release_unused()
