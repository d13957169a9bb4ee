"""Layers that wait on disk come back as a mosaic in memory would hold them."""

import time

import numpy as np

from cpd_core.modis.cells import MISSING
from cpd_core.modis.grid import Window
from cpd_core.sources import spill
from cpd_core.sources.spill import open_spill

WHOLE = Window(100, 200, 112, 209)


def cuts_of(rng):
    """Band, date and window: some whole, some that overlap, and some dates with none."""
    for _ in range(rng.integers(1, 9)):
        (top, bottom), (left, right) = (
            sorted(rng.choice(n + 1, 2, False).tolist()) for n in WHOLE.shape
        )
        part = Window(100 + top, 200 + left, 100 + bottom, 200 + right)
        yield *map(int, rng.integers(2, size=2)), WHOLE if rng.random() < 0.4 else part


def test_any_cuts_by_any_strips_and_nothing_left_from_the_last_use(rng):
    for _ in range(100):
        land = rng.integers(0, 9000, (2, 2, *WHOLE.shape), np.int16)
        expected, height = np.full_like(land, MISSING), int(rng.integers(1, 13))
        with open_spill() as held:
            for band, slot, window in cuts_of(rng):
                at, clear = (band, slot, *window.within(WHOLE)), rng.random(window.shape) < 0.7
                held.add(band, slot, window, np.where(clear, land[at], MISSING), "a file")
                expected[at][clear] = land[at][clear]
            for top in range(WHOLE.top, WHOLE.bottom, height):
                strip = Window(top, WHOLE.left, top + height, WHOLE.right) & WHOLE
                held.read(strip, cells := np.ones((2, 2, *strip.shape), np.int16))
                np.testing.assert_array_equal(cells, expected[..., *strip.within(WHOLE)])


def test_a_scratch_file_serves_one_at_a_time_and_is_then_given_up(monkeypatch):
    monkeypatch.setattr(spill, "_KEPT_SECONDS", 0.05)
    with open_spill():
        pass
    with open_spill() as one, open_spill() as other:
        files = one._file, other._file
        assert files[0] is not files[1]
    deadline = time.monotonic() + 30
    while not all(file.closed for file in files):
        assert time.monotonic() < deadline
        time.sleep(0.02)
