"""The step between sensors, on series whose true gain and offset are known."""

import numpy as np
import pytest

from cpd_core.model.steps import Step, join_sensors, learn_steps
from cpd_core.observations import MISSING

GAIN, OFFSET, PIXELS, DATES = 0.92, 350, 600, 8


def seen(rng, land, years, gain=1, offset=0, cloud=0.2):
    """Composites of a sensor whose values × gain + offset are those of `land(year)`."""
    seasons = {}
    for year in years:
        true = land(year) + 300 * np.sin(np.arange(DATES))[:, None]
        cells = np.rint((true + rng.normal(0, 150, true.shape) - offset) / gain).astype(np.int16)
        seasons[year] = np.where(rng.random(cells.shape) < cloud, MISSING, cells)[None]
    return seasons


def nothing(years):
    """A lake has the first product's dates in every year, even after it has ended."""
    return {year: np.full((1, DATES, PIXELS), MISSING) for year in years}


def level(cells):
    return np.ma.masked_equal(cells[0], MISSING).mean(axis=0).filled(np.nan)


@pytest.mark.parametrize("first_of_new", [2007, 2010, 2012], ids=["overlap", "none", "gap"])
def test_a_known_gain_and_offset_are_recovered(rng, first_of_new):
    land = rng.uniform(2000, 8500, PIXELS)
    old = seen(rng, lambda _: land, range(2001, 2010)) | nothing(range(2010, 2016))
    new = seen(rng, lambda _: land, range(first_of_new, 2016), GAIN, OFFSET)
    (step,) = learn_steps({"old": old, "new": new}, False)
    assert step.gain[0] == pytest.approx(GAIN, abs=0.01)
    assert step.offset[0] == pytest.approx(OFFSET, abs=50)
    assert bool(step.pairs) == (first_of_new < 2010)


@pytest.mark.parametrize("first_of_new", [2007, 2010], ids=["overlap", "none"])
@pytest.mark.parametrize("share", [0.02, 0.2, 0.35])
def test_a_loss_at_the_handover_survives(rng, first_of_new, share):
    standing, lost = rng.normal(8000, 200, PIXELS), np.arange(PIXELS) < share * PIXELS

    def land(year):
        return standing - 4000 * lost * (year >= 2010)

    sensors = {
        "old": seen(rng, land, range(2001, 2010)),
        "new": seen(rng, land, range(first_of_new, 2014), 1, -500),
    }
    joined = join_sensors(sensors, learn_steps(sensors, False), False)
    change = level(joined[2010]) - level(joined[2009])
    assert change[lost].mean() == pytest.approx(-4000, abs=200)
    assert change[~lost].mean() == pytest.approx(0, abs=25)


def test_a_mixed_pixel_keeps_its_own_offset_long_after_the_overlap(rng):
    land, mixed = rng.normal(8000, 200, PIXELS), np.arange(PIXELS) < 60
    sensors = {
        "old": seen(rng, lambda _: land, range(2001, 2010)) | nothing(range(2010, 2018)),
        "new": seen(rng, lambda _: land - 2000 * mixed, range(2007, 2018)),
    }
    joined = join_sensors(sensors, learn_steps(sensors, False), False)
    for year in range(2010, 2018):
        assert (level(joined[year]) - land)[mixed].mean() == pytest.approx(0, abs=200)


def test_mixed_pixels_do_not_give_the_others_offsets_of_noise(rng):
    land, mixed = np.full(PIXELS, 8000), np.arange(PIXELS) < 60
    sensors = {
        "old": seen(rng, lambda _: land, [2008, 2009]),
        "new": seen(rng, lambda _: land - 2000 * mixed, [2009, 2010]),
    }
    joined = join_sensors(sensors, learn_steps(sensors, False), False)
    moved = level(joined[2010]) - level(sensors["new"][2010])
    assert moved[~mixed].std() < 40  # the noise of one year's pairs is about 110
    assert np.median(moved[mixed]) == pytest.approx(2000, abs=150)


def test_a_few_noisy_pairs_give_a_pixel_no_offset_of_its_own(rng):
    land = rng.uniform(2000, 8500, PIXELS)
    sensors = {
        "old": seen(rng, lambda _: land, [2008, 2009], cloud=0.6),
        "new": seen(rng, lambda _: land, [2009, 2010], cloud=0.6),
    }
    (step,) = learn_steps(sensors, False)
    assert step.prior_pairs[0] > 5


def test_a_pixel_does_not_depend_on_the_years_that_only_other_pixels_have(rng):
    sensors = {
        "old": seen(rng, lambda _: np.full(2, 8000), range(2001, 2009)),
        "new": seen(rng, lambda _: np.full(2, 7000), range(2001, 2012)),
    }
    for year in range(2005, 2009):
        sensors["old"][year][..., 0] = MISSING
    alone = {
        name: {y: cells[..., :1] for y, cells in own.items() if (cells[..., 0] != MISSING).any()}
        for name, own in sensors.items()
    }
    steps = [Step("new", [1], [0], [2], [200], 100)]
    together, apart = (join_sensors(each, steps, False) for each in (sensors, alone))
    for year, cells in apart.items():
        np.testing.assert_array_equal(together[year][..., :1], cells)


def test_a_chain_of_sensors_is_matched_through_the_one_between(rng):
    land = rng.uniform(2000, 8500, PIXELS)
    sensors = {
        "first": seen(rng, lambda _: land, range(2001, 2005)),
        "last": seen(rng, lambda _: land, range(2008, 2012), 1.05, -400),
        "between": seen(rng, lambda _: land, range(2003, 2010), GAIN, OFFSET),
    }
    steps = learn_steps(sensors, True)
    assert [step.sensor for step in steps] == ["between", "last"]
    assert steps[1].gain[0] == pytest.approx(1.05, abs=0.01)
    assert np.mean(level(join_sensors(sensors, steps, True)[2011]) - land) == pytest.approx(
        300 * np.sin(np.arange(DATES)).mean(), abs=15
    )


def test_too_few_pixels_with_no_overlap_are_left_as_they_are(rng):
    sensors = {
        "old": seen(rng, lambda _: np.full(3, 8000), [2001, 2002]),
        "new": seen(rng, lambda _: np.full(3, 4000), [2003, 2004]),
    }
    joined = join_sensors(sensors, learn_steps(sensors, False), False)
    np.testing.assert_array_equal(joined[2003], sensors["new"][2003])


def test_a_shared_date_has_the_mean_or_the_earlier_sensors_value():
    cells = {"a": [100, -101, 16000, MISSING, MISSING], "b": [201, -200, 32000, 7, MISSING]}
    sensors = {name: {2001: np.int16([[own]])} for name, own in cells.items()}
    assert join_sensors(sensors, [], True)[2001].ravel().tolist() == [150, -151, 24000, 7, MISSING]
    assert join_sensors(sensors, [], False)[2001].ravel().tolist() == [100, -101, 16000, 7, MISSING]
