"""The kernels and calendars of irregular dates, beside slow and obvious versions."""

import statistics
from collections import Counter
from datetime import date, timedelta

import numpy as np
import pytest

from cpd_core.model.kernels.composites import median_image
from cpd_core.products.cells import MISSING, within
from cpd_core.products.season import Periods, day_of


@pytest.mark.parametrize("count", [1, 2, 3, 4, 9])
def test_median_image(rng, count):
    images = rng.integers(-32767, 32768, (12, 2100)).astype(np.int16)  # more than two chunks
    images[rng.random(images.shape) < np.linspace(0, 1, 2100)] = MISSING
    chosen, found = rng.choice(12, count, replace=False), np.empty(2100, np.int16)
    median_image(images, chosen, found)
    seen = ([v for v in pixel if v != MISSING] for pixel in images[chosen].T.tolist())
    assert found.tolist() == [statistics.median(v) // 1 if v else MISSING for v in seen]


@pytest.mark.parametrize("kind", ["int16", "uint16", "int32", "float32", "float64", ">i2"])
@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (9 / 32, -2000), (1, -1000), (10000, 0)])
@pytest.mark.parametrize("fill", [0, -9999, 32767])
def test_within(rng, kind, factor, offset, fill):
    low, high = -1000, 16000
    edges = [fill, 0, 1, low - 1, low, high, high + 1, 32767, -32768, 65535]
    values = np.append(rng.integers(-2000, 66000, 190), edges).astype(kind)
    if values.dtype.kind == "f":
        values[:100] = [np.nan, np.inf, -np.inf, 0.5, *rng.uniform(-0.2, 1.7, 96)]
    for part in values.reshape(20, 10).T, values[values == fill], values[values < 1]:
        scaled = [
            np.nan if v == fill else np.rint(v * factor + offset) for v in part.ravel().tolist()
        ]
        cells, some_high = within(part, (low, high), fill, factor, offset)
        assert (cells.shape, cells.dtype) == (part.shape, np.int16)
        assert cells.ravel().tolist() == [v if low <= v <= high else MISSING for v in scaled]
        assert some_high == any(v > high for v in scaled)


def seasons(rng):
    edges = [(1, 366), (1, 365), (2, 1), (366, 365), (365, 1), (366, 366), (60, 59), (305, 60)]
    for first, last in [*edges, *rng.integers(1, 367, (40, 2)).tolist()]:
        step = int(rng.choice([4, 16, 30, 400]))
        yield first, last, Periods.spanning(first, last, step)


def test_each_day_of_a_season_is_in_one_period_and_they_are_equally_long(rng):
    for first, last, season in seasons(rng):
        days = [*range(first, last + 1)] or [*range(first, 367), *range(1, last + 1)]
        slots = [season.slot_of(day) for day in days]
        assert slots == sorted(slots)
        assert [days[slots.index(n)] for n in range(slots[-1] + 1)] == [*season.days]
        assert np.ptp([*Counter(slots).values()]) <= 1
        assert season.last_day == last
        assert all(season.slot_of(day) is None for day in {*range(1, 367)} - {*days})


def test_a_date_belongs_to_the_year_in_which_its_season_ends(rng):
    every = [date(2018, 1, 1) + timedelta(n) for n in range(4 * 365 + 1)]  # 2020 is a leap year
    for first, last, season in seasons(rng):
        for year in 2019, 2020, 2021:
            start, end = (year - (first > last), first), (year, last)
            expected = [when for when in every if start <= (when.year, day_of(when)) <= end]
            assert season.possible_dates(year) == expected
            assert {season.locate(when)[0] for when in expected} <= {year}
            assert [season.date_on(year, day_of(when)) for when in expected] == expected
            assert {season.first_to_reach(when) for when in expected} <= {year}
