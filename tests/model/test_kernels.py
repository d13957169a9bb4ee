"""The default method's kernels against their slow twins."""

import numpy as np
import pytest
from scipy.stats import multivariate_t

from cpd_core.model.adaptive.gauge import gauge_of_classes
from cpd_core.model.adaptive.succession import SWITCH, Classifier, class_posteriors
from cpd_core.model.kernels import elementary
from cpd_core.model.kernels.cover import band_precisions, cover_index
from cpd_core.model.kernels.jit import kernel
from cpd_core.model.kernels.lanes import across_lanes, load, store
from cpd_core.model.kernels.smoother import smooth
from cpd_core.model.kernels.states import Fixed, Yearly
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


def test_elementary_functions():
    x = across_lanes(np.linspace(-39, 39, 6400))
    out = np.empty((2, *x.shape), np.float32)
    elementary_functions(x, out)
    close(out[0], np.exp(x.astype(float)), rtol=1e-5)
    close(out[1], x, atol=1e-5)


@pytest.mark.parametrize(("dates", "cells"), [(0, 0), (0.3, 0.2), (0.8, 0.5)])
def test_cover_index_matches_its_twin(rng, dates, cells):
    x = hide(draw_land(MODEL, rng.integers(5, size=(21, 4)), rng), rng, dates, cells)
    line, noise = (
        (MODEL.means[0], MODEL.means[2] - MODEL.means[0]),
        1e4 * (MODEL.spectral + np.eye(4)),
    )
    expected = np.array([naive.cover_index(pixel, *line, noise) for pixel in x])
    *found, observed = cover_index(x, *line, band_precisions(noise))
    close(found, expected.transpose(1, 0, 2), rtol=2e-3, atol=2e-4)
    np.testing.assert_array_equal(observed, np.isfinite(x).sum(axis=(2, 3)))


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
    found = smooth(yearly, fixed)._replace(p_whole=smooth(yearly, fixed, fitting=True).p_whole)
    assert ((found.p_loss > 0.1) & (found.p_loss < 0.9)).sum() > 20
    for pixel in range(shape[0]):
        years = [Yearly(*(array[pixel, j] for array in yearly)) for j in range(shape[1])]
        expected = naive.smooth(years, Fixed(*(array[pixel] for array in fixed)))
        for name, values in found._asdict().items():
            close(values[pixel], expected[name], rtol=1e-3, atol=1e-3, err_msg=name)


def test_class_scores_are_student_densities(rng):
    x = hide(draw_land(MODEL, rng.integers(5, size=(60, 4)), rng), rng, 0.2, 0.1)
    gauge = gauge_of_classes(MODEL, x)
    index = cover_index(x, gauge.mean, gauge.direction, band_precisions(gauge.noise))
    scores, _ = Classifier.of(MODEL, gauge, DetectSettings()).score(x, index)
    at = tuple(np.argwhere(index.value > 0.5)[0])
    values, seen = x[at].ravel(), np.isfinite(x[at].ravel())
    expected = [
        multivariate_t(
            MODEL.means[g].ravel()[seen],
            naive.covariance(MODEL, g, 5e4, 5e4)[np.ix_(seen, seen)],
            5,
        ).logpdf(values[seen])
        for g in range(1, 5)
    ]
    close(scores[at], expected - np.max(expected), atol=5e-3)


def test_class_posteriors_match_enumeration(rng):
    scores, (alpha, later) = rng.normal(-3, 2, (10, 8, 3)), rng.dirichlet(np.ones(3), 2)
    spell = np.tile(np.array([1, 1, 0, 1, 1, 1, 1, 0], bool), (10, 1))
    found = class_posteriors(scores.astype(np.float32), spell, alpha, later)
    for values, posterior in zip(scores, found, strict=True):
        for years, first in (slice(0, 2), later), (slice(3, 7), alpha):
            paths = naive.class_sequences(values[years], first, later, SWITCH)
            expected = sum(np.eye(3)[[*path]] * p for path, p in paths.items())
            close(posterior[years], expected / sum(paths.values()), atol=1e-5)
