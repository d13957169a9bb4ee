"""Composites of the images of one period."""

import numpy as np

from cpd_core.model.kernels.jit import kernel
from cpd_core.model.kernels.stored import MISSING

_CHUNK = 1024  # pixels, so that a period's images stay in the cache


@kernel
def median_image(images: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    """Write to `out` (pixel,) the median of the `chosen` rows of `images` (image, pixel).

    All are int16. MISSING values are left out, and the mean of two values is rounded down.
    """
    count = len(chosen)
    rows, gaps = np.empty((count, _CHUNK), np.int16), np.empty(_CHUNK, np.int16)
    for start in range(0, len(out), _CHUNK):
        size = min(_CHUNK, len(out) - start)
        gaps[:] = 0
        for n in range(count):
            image, row = images[chosen[n], start : start + size], rows[n]
            for at in range(size):
                row[at] = image[at]
                gaps[at] += image[at] == MISSING
            # An insertion sort of whole rows, which has no branches. MISSING sorts first.
            for k in range(n, 0, -1):
                below, above = rows[k - 1], rows[k]
                for at in range(size):
                    low, high = below[at], above[at]
                    below[at], above[at] = min(low, high), max(low, high)
        for at in range(size):
            ends = gaps[at] + count - 1
            lower, upper = rows[ends // 2, at], rows[min((ends + 1) // 2, count - 1), at]
            out[start + at] = (np.int32(lower) + np.int32(upper)) // 2
