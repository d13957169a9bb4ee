"""The new class from year to year: it stays, or with some chance is drawn afresh."""

import numpy as np

from cpd_core.model.kernels.jit import kernel


@kernel
def likeliest_sequences(
    values: np.ndarray, spans: np.ndarray, first: np.ndarray, later: np.ndarray, switch: float
) -> np.ndarray:
    """Classes (pixel, year), 0 outside each pixel's span: Viterbi's path from its first class."""
    n_pixels, n_years, _ = values.shape
    n_classes = len(later)
    sequences = np.zeros((n_pixels, n_years), np.int16)
    log_fresh, log_kept = np.log(switch * later), np.log(1 - switch + switch * later)
    best = np.zeros((n_years + 1, n_classes))  # of the years from here on, given this year's class
    onward = np.zeros((n_years, n_classes), np.int16)
    for pixel in range(n_pixels):
        start, stop = spans[pixel, 0], spans[pixel, 1]
        best[stop] = 0.0
        for year in range(stop - 1, start - 1, -1):
            fresh = 0
            for g in range(n_classes):
                if log_fresh[g] + best[year + 1, g] > log_fresh[fresh] + best[year + 1, fresh]:
                    fresh = g
            moved = log_fresh[fresh] + best[year + 1, fresh] if year + 1 < stop else -np.inf
            for g in range(n_classes):
                kept = log_kept[g] + best[year + 1, g] if year + 1 < stop else 0.0
                onward[year, g] = g if kept >= moved else fresh
                best[year, g] = values[pixel, year, g] + max(kept, moved)
        g = first[pixel]
        for year in range(start, stop):
            sequences[pixel, year] = g + 1
            g = onward[year, g]
    return sequences
