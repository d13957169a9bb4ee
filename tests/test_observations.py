"""The season matrix, beside a twin that looks up one value at a time."""

from datetime import date, timedelta

import numpy as np

from cpd_core.grid.pixels import Pixels
from cpd_core.observations import MISSING, Observations, SeasonMatrix
from cpd_core.products.season import Season
from cpd_core.products.selection import Selection

A = "MOD13Q1"


def selecting(season, *bands):
    return Selection(A, bands, season)


def test_any_dates_and_pixels_land_in_their_season_and_slot(rng):
    season, years = Season((353, 1, 17)), (2003, 2004, 2005)  # it crosses New Year
    days = [
        day + timedelta(n) for y in range(2002, 2007) for day in season.dates(y) for n in (0, 3)
    ]
    for _ in range(50):
        parts, truth = [], {}
        for dates in np.array_split(rng.permutation(days)[:20], 3):
            pixels = Pixels(*np.divmod(rng.choice(6, rng.integers(1, 7), replace=False), 3))
            values = rng.integers(0, 9000, (2, len(dates), len(pixels)), np.int16)
            parts.append(Observations(pixels, ["red", "nir"], [*dates], [A] * len(dates), values))
            for band, n, p in np.ndindex(values.shape):
                truth[band, dates[n], pixels.places[p]] = values[band, n, p]
        matrix = SeasonMatrix.of(parts, selecting(season, "red", "nir"), years)
        assert {*matrix.pixels.places} == {place for _, _, place in truth}
        for year, band, slot, p in np.ndindex(matrix.cells.shape):
            key = band, season.date_of(years[year], slot), matrix.pixels.places[p]
            assert matrix.cells[year, band, slot, p] == truth.get(key, MISSING)


def test_a_date_with_no_image_is_missing():
    dates = [date(2003, 5, day) for day in (1, 9, 17)]
    one = Observations(Pixels(*np.zeros((2, 1), int)), ["red"], dates[1:2], [A], np.int16([[[7]]]))
    assert one.with_images([(when, A) for when in dates]).values.ravel().tolist() == [
        MISSING,
        7,
        MISSING,
    ]


def test_new_years_day_keeps_its_slot_after_day_366():
    season, pixels = Season((361, 366, 1, 6)), Pixels(*np.zeros((2, 1), int))
    image = Observations(pixels, ["red"], [date(2004, 1, 1)], [A], np.int16([[[7]]]))
    stored = image.with_images([(when, A) for when in season.dates(2004)]).values
    read = Observations(pixels, ["red"], season.dates(2004), [A] * 4, stored)
    expected = [MISSING, MISSING, 7, MISSING]
    assert (
        SeasonMatrix.of([read], selecting(season, "red"), [2004]).cells.ravel().tolist() == expected
    )
    assert stored.ravel().tolist() == expected
