"""The default method's results on synthetic land."""

import numpy as np
import pytest

from cpd_core import InputError, detect
from cpd_core.assess.scores import calibration_error
from cpd_core.synthetic.series import (
    draw_histories,
    draw_land,
    draw_years,
    hide,
    synthetic_classes,
    uncertain_scene,
)

close = np.testing.assert_allclose
MODEL = synthetic_classes(5, 4, 8)
FOREST, PASTURE, CROPLAND = range(3)
DIRECTION = np.median(MODEL.means[1:], axis=0) - MODEL.means[0]


def mix_in(x, cleared, fraction, start):
    """From each pixel's start year on, a fraction of x gives way to the series `cleared`."""
    share = (fraction[:, None] * (np.arange(x.shape[1]) >= start[:, None]))[..., None, None]
    return (x * (1 - share) + cleared * share).astype(np.float32)


def land(classes, rng):
    return hide(draw_land(MODEL, np.asarray(classes), rng), rng, 0.2)


def forest(rng, pixels=400):
    return land(np.zeros((pixels, 10), int), rng)


@pytest.mark.parametrize("share", [0.2, 0.85])
def test_partial_clearing_at_any_year_even_if_most_pixels_have_it(rng, share):
    fraction = rng.uniform(0.2, 0.4, 600) * (rng.random(600) < share)
    start = rng.integers(1, 10, 600)
    found = detect(MODEL, mix_in(forest(rng, 600), MODEL.means[0] + DIRECTION, fraction, start))
    cut = fraction > 0
    assert (fraction[found.changed.any(axis=1)] > 0).mean() > 0.98
    assert (found.status[~cut] == "stable").mean() > 0.95
    assert (found.status[cut] == "partial").mean() > 0.9
    assert (found.change_year == start)[cut].mean() > 0.85
    assert np.nanmedian(np.abs(found.fraction - fraction)[cut]) < 0.06


def test_fractions_lie_within_their_stated_spread(rng):
    fraction, start = rng.uniform(0.2, 0.7, 600) * (np.arange(600) % 2), np.full(600, 5)
    cleared = land(np.tile(rng.choice([PASTURE, CROPLAND], (600, 1)), 10), rng)  # y: 0.7, 1.3
    found = detect(MODEL, mix_in(forest(rng, 600), cleared, fraction, start))
    errors = ((found.fraction - fraction) / found.fraction_sd)[found.has_status("partial")]
    assert len(errors) > 100
    assert (np.abs(errors) < 2).mean() > 0.9
    assert np.std(errors) > 0.7
    x = forest(rng, 600) + mix_in(np.zeros((600, 10, 1, 1)), DIRECTION, fraction, start)
    assert set(detect(MODEL, x).status[fraction > 0.62]) == {"changed"}


@pytest.mark.parametrize("year", [0, 4, 9])
def test_a_drought_is_not_change(rng, year):
    x = forest(rng)
    x[:, year] += rng.normal(0.25, 0.05, (400, 1, 1)) * DIRECTION
    x[:20, 6:] = land(np.full((20, 4), CROPLAND), rng)
    found = detect(MODEL, x)
    assert (found.status[20:] == "stable").mean() > 0.99
    assert set(found.change_year[:20]) == {6}


@pytest.mark.parametrize(
    "shift", [np.linspace(0, 0.4, 10), 0.25 * (np.arange(10) >= 8), 0.25 * (np.arange(10) < 2)]
)
def test_sensor_drift_or_two_dry_years_are_not_change(rng, shift):
    x = forest(rng) + shift[:, None, None] * DIRECTION
    assert (detect(MODEL, x).status == "stable").mean() > 0.99


def test_a_partial_clearing_of_every_pixel_is_no_drift(rng):
    x = forest(rng) + 0.25 * (np.arange(10) >= 5)[:, None, None] * DIRECTION
    assert (detect(MODEL, x).change_year == 5).mean() > 0.9


def test_a_drought_is_estimated_from_the_few_intact_pixels(rng):
    x = land(np.outer(np.arange(600) >= 40, CROPLAND * (np.arange(10) >= 7)), rng)
    x[:, 8:] += 0.25 * DIRECTION
    assert (detect(MODEL, x).status[:40] == "stable").mean() > 0.9


@pytest.mark.parametrize("year", [1, 5, 9])
def test_a_region_cleared_all_at_once_is_no_drought(rng, year):
    found = detect(MODEL, land(np.tile(CROPLAND * (np.arange(10) >= year), (200, 1)), rng))
    assert (found.change_year == year).mean() > 0.98


def test_a_background_unlike_the_trained_one_is_learnt(rng):
    x = forest(rng) + np.array([80, 500, 60, 100], np.float32)[:, None]
    assert (detect(MODEL, x).status == "stable").mean() > 0.99


def test_leftover_cloud_is_no_change(rng):
    x = forest(rng)
    x += (rng.random((400, 10, 1, 8)) < 0.08) * rng.uniform(500, 4000, (400, 10, 1, 8))
    assert (detect(MODEL, x).status == "stable").mean() > 0.98


def test_pasture_then_crops_is_reported_as_such(rng):
    history = np.tile([FOREST] * 3 + [PASTURE] * 3 + [CROPLAND] * 4, (50, 1))
    found = detect(MODEL, np.concatenate([land(history, rng), forest(rng)]))
    assert (found.class_by_year[:50] == history).mean() > 0.95


def test_rates_are_estimated_unless_given(rng):
    x = land(draw_histories(3000, 10, 5, rng, changed=0.4), rng)
    rates = detect(MODEL, x).weights.rates
    assert rates["pi_0"] == pytest.approx(0.4, abs=0.03)
    assert rates["pi_r"] == pytest.approx(0.2 * np.mean(1 - 1 / np.arange(1, 10)), abs=0.03)
    assert detect(MODEL, x[:50], pi_0=0.01).weights.rates["pi_0"] == 0.01


@pytest.mark.parametrize("mixed", [False, True])
def test_p_change_is_calibrated(rng, mixed):
    model, x, changed = uncertain_scene(6000, rng, mixed)
    p_change = detect(model, x).p_change
    assert ((p_change > 0.1) & (p_change < 0.9)).mean() > 0.05
    assert calibration_error(p_change, changed) <= 0.03


def test_the_spatial_prior_helps_where_clearings_are_patches(rng):
    model, places = synthetic_classes(4, 2, 3), np.indices((60, 60)).reshape(2, -1)
    history = draw_histories(100, 8, 4, rng)[places[0] // 6 * 10 + places[1] // 6]
    x = hide(draw_years(model, history, rng, 5e4), rng, 0.4)
    alone, together = (detect(model, x, spatial=pull, places=places).changed for pull in (0, 0.5))
    assert (together != (history > 0)).sum() < 0.85 * (alone != (history > 0)).sum()
    with pytest.raises(InputError, match="needs places"):
        detect(model, x, spatial=0.5)


def test_old_pasture_is_not_dated(rng):
    model, history = synthetic_classes(5), draw_histories(1500, 10, 5, rng)
    history[:300] = PASTURE
    found = detect(model, hide(draw_land(model, history, rng), rng, 0.3))
    assert (found.status[:300] == "never_background").mean() >= 0.98
