"""Memory that is kept for the next use, or given back to the system."""

import math

import numpy as np
import numpy.typing as npt
import pyarrow as pa


def pooled(shape: tuple[int, ...], dtype: npt.DTypeLike) -> np.ndarray:
    """As `np.empty`, for large arrays that come and go.

    Arrow's pool has the last one's memory at hand, where numpy would wait for fresh pages.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer(pa.allocate_buffer(size), dtype).reshape(shape)


def release_memory() -> None:
    """What parsing has freed goes back to the system. The workers' threads could not reuse it."""
    for pool in pa.default_memory_pool(), pa.system_memory_pool():
        pool.release_unused()
