"""Layers that wait on disk come back as a mosaic in memory would hold them."""

import tempfile
from itertools import product

import numpy as np

from cpd_core.grid.window import Window
from cpd_core.products.cells import MISSING
from cpd_core.sources.rasters.scratch import Scratch

WHOLE = Window(100, 200, 112, 209)


def cuts_of(rng):
    """Band, date and window: some whole, some that overlap, and some dates with none."""
    for _ in range(rng.integers(1, 9)):
        (top, bottom), (left, right) = (
            sorted(rng.choice(n + 1, 2, False).tolist()) for n in WHOLE.shape
        )
        part = Window(100 + top, 200 + left, 100 + bottom, 200 + right)
        yield *map(int, rng.integers(2, size=2)), WHOLE if rng.random() < 0.4 else part


def test_any_cuts_by_any_blocks(rng):
    for _ in range(100):
        land = rng.integers(0, 9000, (2, 2, *WHOLE.shape), np.int16)
        expected, size = np.full_like(land, MISSING), int(rng.integers(1, 13))
        with tempfile.TemporaryFile() as file:
            held = Scratch(file, WHOLE.left - 1, size)
            for band, slot, window in cuts_of(rng):
                at, clear = (band, slot, *window.within(WHOLE)), rng.random(window.shape) < 0.7
                held.add((band, slot), window, np.where(clear, land[at], MISSING), "a file")
                expected[at][clear] = land[at][clear]
            tops, lefts = range(100, WHOLE.bottom, size), range(199, WHOLE.right, size)
            for top, left in product(tops, lefts):
                if not (block := Window(top, left, top + size, left + size) & WHOLE):
                    continue
                held.read(block, cells := np.ones((2, 2, *block.shape), np.int16))
                np.testing.assert_array_equal(cells, expected[..., *block.within(WHOLE)])
