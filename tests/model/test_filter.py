"""The index, the filter and the seasons' summaries against their slow twins."""

from dataclasses import astuple

import numpy as np
import pytest

from cpd_core.model.adaptive.robust import median
from cpd_core.model.kernels.constants import Priors
from cpd_core.model.kernels.filter import ACCEPTED, STAGE, State, Times, advance
from cpd_core.model.kernels.index import Spectra, in_lanes, project
from cpd_core.model.kernels.lanes import WIDTH
from cpd_core.model.kernels.seasons import step_dates, student_mean
from cpd_core.model.kernels.stored import MISSING
from tests import naive_filter as naive

close, equal = np.testing.assert_allclose, np.testing.assert_array_equal


def lanes(values):
    """(image, pixel) as (image, group, lane)."""
    return in_lanes(values[None], np.arange(values.shape[1]))[:, :, 0].copy()


def by_pixel(array, n_pixels):
    return array.reshape(*array.shape[:-2], -1)[..., :n_pixels]


def with_gaps(values, rng, share):
    return np.where(rng.random(values.shape) < share, np.nan, values).astype(np.float32)


@pytest.mark.parametrize("shape", [(0,), (1,), (3, 0), (0, 3), (9, 4), (3, 5, 6)])
def test_the_median_ignores_gaps(rng, shape):
    values = with_gaps(rng.integers(5, size=shape), rng, 0.5)
    for axis in range(len(shape)):
        equal(median(values, axis, empty=7), naive.median(values, axis, 7))


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
@pytest.mark.parametrize("n_pixels", [0, 1, 16, 37])
def test_pixels_go_into_lanes(rng, dtype, n_pixels):
    values = rng.choice([MISSING, -32767, 0, 250, 32767], (3, 4, 50)).astype(dtype)
    pixels = rng.permutation(50)[:n_pixels]
    equal(in_lanes(values, pixels), naive.in_lanes(values, pixels))


@pytest.mark.parametrize(
    ("n_pixels", "n_bands", "holes"),
    [(1, 1, 0), (1, 4, 0.1), (21, 1, 0), (21, 3, 0.4), (18, 12, 0.02)],
)
def test_the_index_matches_its_twin(rng, n_pixels, n_bands, holes):
    origin, direction = rng.normal([[[2000]], [[0]]], [[[100]], [[700]]], (2, 40, n_bands))
    x = origin[:, None] + rng.normal(0, 0.3, (40, n_pixels, 1)) * direction[:, None]
    x += rng.normal(0, 100, (n_pixels, n_bands)) + 60 * rng.standard_t(3, x.shape)
    x = with_gaps(x, rng, holes) + with_gaps(np.zeros((40, n_pixels, 1)), rng, 0.3)
    x[[0, 7]] = np.nan
    guess, packed = (
        rng.uniform(50, 300, n_bands),
        in_lanes(x.transpose(2, 0, 1), np.arange(n_pixels)),
    )
    line, learnt = np.float32([origin, direction]), Spectra.prior(packed.shape[1], guess)
    halves = [project(packed[at], *line[:, at], learnt) for at in (slice(15), slice(15, None))]
    *found, bands = by_pixel(np.concatenate(halves, axis=1), n_pixels)
    expected = naive.project(x.astype(float), origin, direction, guess)
    equal(bands, np.isfinite(x).sum(axis=2))
    equal(np.isnan(found[0]), bands == 0)
    close(np.array(found)[:, bands > 0], expected[:, bands > 0], rtol=2e-3, atol=2e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n_pixels", "n_images"), [(1, 14), (19, 1), (19, 4), (35, 14)])
def test_the_filter_matches_its_twin(seed, n_pixels, n_images):
    """With two sensors, two images on a day, empty images and seasons, and losses that pass."""
    rng, priors, n_seasons = np.random.default_rng(seed), Priors(), 8
    groups, twin = -(-n_pixels // WIDTH), naive.Filter(n_pixels, priors)
    state = State.prior(groups, 6, 2, priors)
    alerts = np.zeros((n_seasons, groups, 7, WIDTH), np.float32)
    level, offsets = rng.normal(0, 0.1, n_pixels), rng.normal(0, 0.05, (2, n_pixels))
    for season in 0, 1, 2, 3, 5, 6, 7:
        within = np.sort(rng.integers(24, size=n_images))
        times = Times(
            11000 + 365 * season + 15 * within, within // 4, rng.integers(2, size=n_images)
        )
        steps = rng.choice([-0.6, 0.3, 0.9], (n_images, n_pixels))
        steps *= rng.random(steps.shape) < (0.3 + (n_pixels == 1)) / n_images
        levels = level + steps.cumsum(axis=0)
        level, v = levels[-1], np.float32(rng.uniform(0.02, 0.06, steps.shape) ** 2)
        z = levels + offsets[times.sensors] + rng.standard_t(3, v.shape) * v**0.5
        z += rng.normal(0, 0.05, (n_images, 1)) + with_gaps(np.zeros((n_images, 1)), rng, 0.1)
        z = with_gaps(z, rng, 0.25)
        advance(state, lanes(z), lanes(v), times, alerts[: season + 1], priors)
        for image in zip(z.astype(float), v.astype(float), *times, strict=True):
            twin.take(*image, season)

        expected = np.zeros((n_seasons, 7, n_pixels))
        for place, pixel in enumerate(twin.pixels):
            for year, alert in pixel.alerts.items():
                expected[year, :, place] = astuple(alert)
        close(by_pixel(alerts.swapaxes(1, 2), n_pixels), expected, rtol=0, atol=2e-3)
        close(by_pixel(state.chance, n_pixels), [p.chance for p in twin.pixels], atol=2e-3)
        close(
            by_pixel(state.mean.swapaxes(0, 1), n_pixels).T, [p.m for p in twin.pixels], atol=2e-3
        )
        close(state.anomaly, twin.anomaly, rtol=2e-3)
    assert (expected[:, STAGE] == ACCEPTED).any() or 1 in (n_pixels, n_images)
    assert not alerts.swapaxes(1, 2).reshape(n_seasons, 7, -1)[..., n_pixels:].any()


@pytest.mark.parametrize("n_images", [1, 5, 30])
def test_the_mean_of_a_season_matches_its_twin(rng, n_images):
    v = rng.uniform(0.03, 0.06, (n_images, 40)) ** 2
    z = rng.normal(size=40) + rng.normal(size=v.shape) * v**0.5
    z[29:] += 1  # a cloud
    z = with_gaps(z, rng, 0.3)
    z[:, 0] = np.nan
    mean, precision = by_pixel(student_mean(lanes(z), lanes(v)), 40)
    expected = np.transpose([*map(naive.student_mean, z.T, v.T)])
    close(mean, expected[0], atol=2e-3)  # the kernel stops after a few passes
    close(precision, expected[1], rtol=0.02)


@pytest.mark.parametrize("n_images", [1, 2, 12])
def test_the_dates_of_a_step_match_their_twin(rng, n_images):
    days, last_look = 500 + np.sort(rng.integers(9, size=n_images)), rng.choice([0, 400], 40)
    v = rng.uniform(0.01, 0.1, (n_images, 40))
    r = (days[:, None] > rng.integers(498, 509, 40)) + rng.normal(size=v.shape) * v**0.5
    r = with_gaps(r, rng, 0.3)
    found = by_pixel(step_dates(lanes(r), lanes(v), days, lanes(last_look[None])[0]), 40)
    equal(found.T, [naive.step_dates(r[:, i], v[:, i], days, last_look[i]) for i in range(40)])
