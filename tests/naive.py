"""Slow, obvious twins of the fast kernels."""

import itertools
import math

import numpy as np
import shapely
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax
from scipy.stats import t as student

from cpd_core.model.kernels import states


def covariance(model, g, kappa_0, kappa_c):
    dense = np.kron(model.spectral, model.temporal[g])
    return dense + (kappa_c if g else kappa_0) * np.eye(len(dense))


def log_density(values, mean, dense):
    seen = np.isfinite(values)
    if not seen.any():
        return 0.0
    residual = values[seen] - mean[seen]
    factor = cho_factor(dense[np.ix_(seen, seen)])
    log_det = 2 * np.log(np.diag(factor[0])).sum()
    return -0.5 * (
        residual @ cho_solve(factor, residual) + log_det + seen.sum() * np.log(2 * np.pi)
    )


def log_likelihood(model, x, kappa_0=5e4, kappa_c=5e4):
    out = np.empty((*x.shape[:2], len(model.classes)))
    for g, mean in enumerate(model.means):
        dense = covariance(model, g, kappa_0, kappa_c)
        for index in np.ndindex(x.shape[:2]):
            out[(*index, g)] = log_density(x[index].ravel(), mean.ravel(), dense)
    return out


def conditional(values, mean, dense):
    """Expectation of every cell, and the covariance V, padded with zeros at observed cells."""
    seen = np.isfinite(values)
    gain = dense[np.ix_(~seen, seen)] @ np.linalg.inv(dense[np.ix_(seen, seen)])
    filled, spread = values.copy(), np.zeros_like(dense)
    filled[~seen] = mean[~seen] + gain @ (values - mean)[seen]
    spread[np.ix_(~seen, ~seen)] = dense[np.ix_(~seen, ~seen)] - gain @ dense[np.ix_(seen, ~seen)]
    return filled, spread


def score_s(model, x, kappa_0=5e4, kappa_c=5e4):
    """The paper's S, term by term."""
    out = np.empty((*x.shape[:2], len(model.classes)))
    for g, mean in enumerate(model.means):
        dense = covariance(model, g, kappa_0, kappa_c)
        precision, log_det = np.linalg.inv(dense), np.linalg.slogdet(dense)[1]
        for index in np.ndindex(x.shape[:2]):
            filled, spread = conditional(x[index].ravel().astype(float), mean.ravel(), dense)
            r = filled - mean.ravel()
            out[(*index, g)] = log_det + r @ precision @ r + (precision * spread).sum()
    return out


def configurations(n_years, pi_0, pi_r, pi_never=0.0):
    """{(ρ₁, ρ₂): prior}."""
    prior = {(n_years, n_years): 1 - pi_0}
    for a in range(n_years - 1, 0, -1):
        prior[a, n_years] = pi_0 * (1 - pi_r) / (n_years - 1)
        for b in range(n_years - 1, a, -1):
            prior[a, b] = pi_0 * pi_r / math.comb(n_years - 1, 2)
    prior = {rho: p * (1 - pi_never) for rho, p in prior.items()}
    return prior | ({(0, n_years): pi_never} if pi_never else {})


def changed_years(rho, n_years):
    return np.array([rho[0] <= year < rho[1] for year in range(n_years)])


def posterior(likelihood, prior, alpha):
    """{(ρ, change class): probability} for one pixel's likelihood (year, class)."""
    terms = {}
    for (rho, p), g in itertools.product(prior.items(), range(len(alpha))):
        changed = changed_years(rho, len(likelihood))
        weight = 1 / len(alpha) if rho[0] == 0 else alpha[g]
        fit = likelihood[changed, g + 1].sum() + likelihood[~changed, 0].sum()
        terms[rho, g] = np.log(p * weight) + fit
    total = logsumexp(list(terms.values()))
    return {key: np.exp(value - total) for key, value in terms.items()}


def ecm(likelihood, s, prior, pi, printed_start):
    """Section 2.2 of the paper. Returns α and each pixel's ρ."""
    n_pixels, n_years, _ = s.shape
    stable = (n_years, n_years)

    def shares(v, rho, alpha):
        changed = changed_years(rho, n_years)
        return softmax(np.log(alpha) + likelihood[v, changed, 1:].sum(axis=0))

    def cost(v, rho, w, alpha):
        changed = changed_years(rho, n_years)
        fit = s[v, ~changed, 0].sum() + (s[v, changed, 1:] @ w).sum()
        return fit - 2 * (rho != stable) * (w @ np.log(alpha)) - 2 * np.log(prior[rho])

    alpha, rhos, old_q = pi / pi.sum(), [stable] * n_pixels, np.inf
    if not printed_start:
        one = np.ones(len(pi))
        rhos = [
            min(prior, key=lambda rho, v=v: min(cost(v, rho, w, one) for w in np.diag(one)))
            for v in range(n_pixels)
        ]
    while True:
        w = [shares(v, rhos[v], alpha) for v in range(n_pixels)]
        moved = [w[v] for v in range(n_pixels) if rhos[v] != stable]
        alpha = (np.sum(moved, axis=0) + pi - 1) / (len(moved) + pi.sum() - len(pi))
        costs = [{rho: cost(v, rho, w[v], alpha) for rho in prior} for v in range(n_pixels)]
        rhos = [min(options, key=options.get) for options in costs]
        q = -0.5 * sum(min(options.values()) for options in costs) + (pi - 1) @ np.log(alpha)
        if abs(q - old_q) < 1e-6:
            return alpha, rhos
        old_q = q


def year_density(year, fixed, levels):
    """The density of one year's reading at each level, and the part that an outlier year gives."""
    if not year.noise:
        return np.ones(len(levels)), np.zeros(len(levels))
    bare = np.clip(2 * (levels - fixed.intact) / fixed.reach - 1, 0, 1)
    variance = year.noise * (1 + (fixed.cleared_noise - 1) * bare)
    sd, above = np.sqrt(variance + (levels[1] - levels[0]) ** 2 / 8), year.reading - levels
    limit = np.maximum(year.oddest, 4 * sd)
    taper = np.maximum(1 / (1 + (above.clip(0) / limit) ** 16), 1e-6)
    usual = (1 - year.odd_rate) * student.pdf(above, 5, scale=sd) * (taper if year.well_seen else 1)
    outlier = year.odd_rate / limit * taper**2 * (above > 0)
    return usual + outlier, outlier


def year_moves(year, fixed, levels):
    """Matrices (state before, state after) of each way to move; a state is (regime, level)."""
    count, step = len(levels), levels[1] - levels[0]
    rise = np.subtract.outer(np.arange(count), np.arange(count)).T
    low, high = (np.abs(rise) - 0.5).clip(0) * step, (np.abs(rise) + 0.5) * step

    def loss(survival):
        lowest = np.where(rise == 1, year.smallest, np.maximum(low, year.smallest))
        chance = survival(lowest) - survival(np.maximum(high, year.smallest))
        return chance * (rise > 0) / survival(year.smallest)

    def fall(mean):
        return (np.exp(-low / mean) - np.exp(-high / mean)) * (rise <= 0)

    partial = loss(
        lambda d: (
            (1 + (d - year.smallest) / fixed.loss_scale) ** -2 / (1 + (2 * d / fixed.clearing) ** 4)
        )
    )
    whole = loss(lambda d: 1 / (1 + (d / fixed.clearing) ** 5))
    wide = fall(max(fixed.clearing, 2 * states.SMALL_GAIN))
    gain = (1 - states.WIDE_GAINS) * fall(states.SMALL_GAIN) + states.WIDE_GAINS * wide
    ratio = brentq(lambda r: 2 * r / (1 - r) ** 2 - year.drift / step**2, 0, 0.9999, xtol=1e-15)
    drift = ratio ** np.abs(rise) * (1 - ratio) / (1 + ratio)

    settle = np.array([[1, 0], [states.SETTLES, 1 - states.SETTLES]])
    rate, gains = year.loss_rate, np.array([fixed.gain_rate, fixed.recovery_rate])
    lost = rate * np.array([[0, 1], [0, 1]])
    moves = {
        "partial": np.kron(lost, (1 - fixed.whole_share) * partial),
        "whole": np.kron(lost, fixed.whole_share * whole),
        "gain": np.kron((1 - rate) * settle * gains * [1, 0], gain),
        "recovery": np.kron((1 - rate) * settle * gains * [0, 1], gain),
        "drift": np.kron((1 - rate) * settle * (1 - gains), drift),
    }
    if not year.moves:
        moves = {name: np.eye(2 * count) * (name == "drift") for name in moves}
    return moves


def smooth(years, fixed):
    """Forward–backward with dense matrices, for one pixel's `Yearly` rows and its `Fixed`."""
    readings = [year.reading for year in years if year.noise] or [0]
    margin = states.MARGIN
    levels = np.linspace(min(readings) - margin, max(readings) + margin, states.LEVELS)
    step, both = levels[1] - levels[0], np.tile(levels, 2)
    spread = max(fixed.start_spread, step / 2)
    intact = (1 - fixed.old_share) * student.pdf(both, 5, fixed.start, spread) * step
    old = fixed.old_share / fixed.clearing * (both > fixed.intact + fixed.reach) * step
    start = (intact + old) * np.repeat([1 - states.SETTLES, states.SETTLES], len(levels))
    density, outlier = np.tile([year_density(y, fixed, levels) for y in years], 2).transpose(
        1, 0, 2
    )
    moves = [year_moves(year, fixed, levels) for year in years]
    for ways in moves:
        ways["any"] = sum(ways.values())
        ways["rise"] = ways["partial"] + ways["whole"]
        ways["loss"] = ways["rise"] * (both < fixed.ceiling)[:, None]

    forward, spared, backward = [start * density[0]], start * density[0], [np.ones(len(both))]
    for j in range(1, len(years)):
        forward.append(forward[-1] @ moves[j]["any"] * density[j])
        spared = spared @ (moves[j]["any"] - moves[j]["loss"]) * density[j]
        backward.insert(0, moves[-j]["any"] @ (density[-j] * backward[0]))
    total = forward[-1].sum()
    state = np.array(forward) * backward / total
    found = {
        f"p_{way}": [0]
        + [
            forward[j - 1] @ moves[j][way] @ (density[j] * backward[j]) / total
            for j in range(1, len(years))
        ]
        for way in ("loss", "rise", "whole", "gain", "recovery")
    }
    return found | {
        "level": state @ both,
        "variance": state @ both**2 - (state @ both) ** 2 + step**2 / 12,
        "p_steady": state[:, : len(levels)].sum(axis=1),
        "p_odd": (state * outlier / density).sum(axis=1),
        "p_old": state[0] @ (old / (intact + old)),
        "p_no_loss": spared.sum() / total,
        "log_likelihood": np.log(total),
    }


def class_sequences(ratio, first, later, switch):
    """{sequence: likelihood × prior} for class log likelihoods (year, class)."""
    move = (1 - switch) * np.eye(len(later)) + switch * later
    return {
        path: first[path[0]]
        * np.prod([move[a, b] for a, b in itertools.pairwise(path)])
        * np.exp(sum(ratio[year, g] for year, g in enumerate(path)))
        for path in itertools.product(range(len(later)), repeat=len(ratio))
    }


def shares_of(shape, window):
    rows, cols = window.pixels()
    squares = shapely.box(cols, rows, cols + 1, rows + 1)
    return shapely.area(shapely.intersection(squares, shape)).reshape(window.shape)
