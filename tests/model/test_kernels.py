"""The default method's kernels against their slow twins."""

import numpy as np
import pytest
from scipy.stats import multivariate_t

from cpd_core.model.adaptive import spells
from cpd_core.model.adaptive.line import Line
from cpd_core.model.adaptive.noise import student_misfit
from cpd_core.model.adaptive.robust import at_years, earliest, latest, running_median
from cpd_core.model.adaptive.succession import SWITCH, Classifier, class_posteriors
from cpd_core.model.kernels import elementary, packing
from cpd_core.model.kernels.jit import kernel
from cpd_core.model.kernels.lanes import load, store
from cpd_core.model.kernels.packing import zero_lanes
from cpd_core.model.kernels.smoother import smooth
from cpd_core.model.kernels.states import Fixed, Yearly
from cpd_core.model.kernels.stored import MISSING, Stored
from cpd_core.model.settings import DetectSettings
from cpd_core.synthetic.series import draw_land, hide, synthetic_classes
from tests import naive

close = np.testing.assert_allclose
MODEL = synthetic_classes(5, 4, 8)


@kernel
def elementary_functions(x, out):
    for i in range(len(x)):
        store(out, (0, i), elementary.exp(load(x, i)))
        store(out, (1, i), elementary.log(load(out, (0, i))))


@kernel
def transpose(source, target):
    packing.transpose(source, target)


@kernel
def load_group(rows, group, lanes):
    packing.load_group(rows, group, lanes)


def test_elementary_functions():
    x = np.linspace(-39, 39, 6400, dtype=np.float32).reshape(-1, 16)
    out = np.empty((2, *x.shape), np.float32)
    elementary_functions(x, out)
    close(out[0], np.exp(x.astype(float)), rtol=1e-5)
    close(out[1], x, atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (40, 3), (3, 50), (16, 16), (17, 5), (33, 25)])
def test_rows_go_into_lanes_and_back(rng, shape):
    rows = rng.random(shape, np.float32)
    turned, lanes = np.empty(shape[::-1], np.float32), zero_lanes(shape[1:])
    transpose(rows, turned)
    np.testing.assert_array_equal(turned, rows.T)
    last = (len(rows) - 1) // 16
    load_group(rows, last, lanes)
    np.testing.assert_array_equal(lanes.T, rows[(16 * last + np.arange(16)).clip(0, len(rows) - 1)])


@pytest.mark.parametrize("n_years", [1, 2, 9])
def test_years_around_gaps_match_their_twins(rng, n_years):
    values = np.where(rng.random((30, n_years)) < 0.6, rng.normal(size=(30, n_years)), np.nan)
    seen, years = np.isfinite(values), rng.integers(-2, n_years + 2, values.shape)
    found = latest(seen), earliest(seen), at_years(values, years, 7), running_median(values, 2, 1)
    for pixel, year in np.ndindex(values.shape):
        own, at = np.flatnonzero(seen[pixel]), years[pixel, year]
        near = values[pixel, own[(own >= year - 2) & (own <= year + 1)]]
        expected = [max(own[own <= year], default=-1), min(own[own >= year], default=n_years)]
        expected += [
            values[pixel, at] if 0 <= at < n_years else 7,
            np.median(near) if len(near) else np.nan,
        ]
        close([array[pixel, year] for array in found], expected)


@pytest.mark.parametrize(("start", "stop"), [(0, 75), (0, 64), (3, 40), (74, 75), (9, 9)])
def test_stored_pixels_read_as_their_series(rng, start, stop):
    x = hide(draw_land(MODEL, rng.integers(5, size=(75, 4)), rng), rng, 0.3, 0.1).round()
    x[:, 0, 0, :2] = -32767, 32767
    cells = np.moveaxis(np.nan_to_num(x, nan=MISSING), 0, -1).astype(np.int16, "C")
    stored, x = Stored(cells, start, stop), x[start:stop]
    np.testing.assert_array_equal(stored.series(), x, strict=True)
    for share in 0, 0.1, 1:
        wanted = rng.random(x.shape[:2]) < share
        np.testing.assert_array_equal(stored.years(wanted), x[wanted], strict=True)


def test_smoother_matches_dense_forward_backward(rng):
    shape = 37, 7
    steps = rng.choice([0, 0, 0, 4, 15, -8], shape)
    seen = rng.random(shape) < 0.8
    seen[0] = False
    yearly = Yearly(
        reading=steps.cumsum(axis=1) + rng.normal(size=shape),
        noise=rng.uniform(0.5, 3, shape) * seen,
        well_seen=rng.random(shape) < 0.7,
        odd_rate=rng.uniform(0, 0.2, shape),
        oddest=rng.uniform(3, 10, shape),
        moves=rng.random(shape) < 0.9,
        drift=rng.uniform(0.01, 2, shape),
        smallest=rng.uniform(1, 5, shape),
        loss_rate=rng.uniform(0.01, 0.3, shape),
    )
    yearly.moves[steps != 0] = True
    yearly.smallest[12:] = yearly.smallest[12:, :1]  # later groups of lanes then share one table
    ranges = {
        "start": (-1, 1),
        "start_spread": (0.3, 3),
        "old_share": (0, 0.5),
        "intact": (-1, 1),
        "reach": (4, 9),
        "clearing": (6, 20),
        "cleared_noise": (1, 4),
        "loss_scale": (4, 12),
        "whole_share": (0, 1),
        "ceiling": (5, 25),
        "gain_rate": (0.01, 0.1),
        "recovery_rate": (0.1, 0.5),
    }
    fixed = Fixed(**{name: rng.uniform(*limits, shape[0]) for name, limits in ranges.items()})
    p_whole = smooth(yearly, fixed, p_whole=True).p_whole
    found = smooth(yearly, fixed, p_no_loss=True)._replace(p_whole=p_whole)
    assert ((found.p_loss > 0.1) & (found.p_loss < 0.9)).sum() > 20
    for pixel in range(shape[0]):
        years = [Yearly(*(array[pixel, j] for array in yearly)) for j in range(shape[1])]
        expected = naive.smooth(years, Fixed(*(array[pixel] for array in fixed)))
        for name, values in found._asdict().items():
            close(values[pixel], expected[name], rtol=1e-3, atol=1e-3, err_msg=name)


@pytest.mark.parametrize("scale", [1e-12, 1e-3, 1e6])
def test_the_misfit_of_the_noise_is_a_sum_of_logarithms(rng, scale):
    weights, terms = scale * rng.uniform(0.1, 1, 3), rng.uniform(0.1, 1, (3, 5000))
    squares = 1e-3 * rng.standard_t(2, 5000) ** 2
    variance = weights @ terms
    misfit, slope = student_misfit(weights, terms, squares)
    close(misfit, (4 * np.log(variance + squares) - 3 * np.log(variance)).sum(), rtol=1e-12)
    close(slope, terms @ (4 / (variance + squares) - 3 / variance), rtol=1e-9)


def test_class_scores_are_student_densities(rng):
    x = hide(draw_land(MODEL, rng.integers(5, size=(60, 4)), rng), rng, 0.2, 0.1)
    wanted, at = np.zeros(x.shape[:2], bool), (7, 2)
    wanted[at] = wanted[9] = True
    scores, _ = Classifier.of(MODEL, Line.of_classes(MODEL), DetectSettings()).score(x, wanted)
    values, seen = x[at].ravel(), np.isfinite(x[at].ravel())
    expected = [
        multivariate_t(
            MODEL.means[g].ravel()[seen],
            naive.covariance(MODEL, g, 5e4, 5e4)[np.ix_(seen, seen)],
            5,
        ).logpdf(values[seen])
        for g in range(1, 5)
    ]
    close(scores[0], (expected - np.max(expected)).clip(-40), atol=5e-3)


def test_class_posteriors_match_enumeration(rng):
    scores, (alpha, later) = rng.normal(-3, 2, (10, 8, 3)), rng.dirichlet(np.ones(3), 2)
    spell = np.tile(np.array([1, 1, 0, 1, 1, 1, 1, 0], bool), (10, 1))
    found = class_posteriors(scores.astype(np.float32), spell, alpha, later)
    for values, posterior in zip(scores, found, strict=True):
        for years, first in (slice(0, 2), later), (slice(3, 7), alpha):
            paths = naive.class_sequences(values[years], first, later, SWITCH)
            expected = sum(np.eye(3)[[*path]] * p for path, p in paths.items())
            close(posterior[years], expected / sum(paths.values()), atol=1e-5)


@pytest.mark.parametrize("by_year", [False, True])
def test_no_event_is_lost_by_skipping_stable_pixels(rng, by_year):
    shape = 3000, 8
    level = rng.normal(0, 0.08, shape).cumsum(axis=1)
    chances = rng.random((2, *shape)) ** 25
    path = spells.Trajectory(
        rng.random(shape) < 0.8, level, level, *np.full((2, *shape), 0.05), *chances
    )
    quick, every = (find(path, by_year, True) for find in (spells.find_spells, spells._spells_of))
    assert 500 < len(np.unique(every.events.pixel)) < 2000
    np.testing.assert_equal(quick, every)
