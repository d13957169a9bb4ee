"""Slow, obvious twins of the fast kernels."""

import itertools
import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from cpd_core.model.adaptive.constants import LOOSE, MIXED, MIXED_UP_TO, ROUGH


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


def cover_index(x, mean, direction, noise, nu):
    """Reweighted least squares for one pixel-year (band, date), each date on its own bands."""
    dates = []
    for values, centre, toward in zip(x.T, mean.T, direction.T, strict=True):
        if (seen := np.isfinite(values)).any():
            dates.append(
                ((values - centre)[seen], toward[seen], np.linalg.inv(noise[np.ix_(seen, seen)]))
            )
    if not dates:
        return 0.0, 0.0
    guesses = [(r @ p @ d) / (d @ p @ d) for r, d, p in dates]
    for _ in range(4):
        total = moment = 0.0
        for y, (r, d, p) in zip(guesses, dates, strict=True):
            weight = (nu + len(r)) / (nu + (r - y * d) @ p @ (r - y * d))
            total, moment = total + weight * (d @ p @ d), moment + weight * (r @ p @ d)
        guesses = [moment / total] * len(dates)
    return guesses[0], total


def class_sequences(ratio, first, later, switch):
    """{sequence: likelihood × prior} for class log likelihoods (year, class)."""
    move = (1 - switch) * np.eye(len(later)) + switch * later
    return {
        path: first[path[0]]
        * np.prod([move[a, b] for a, b in itertools.pairwise(path)])
        * np.exp(sum(ratio[year, g] for year, g in enumerate(path)))
        for path in itertools.product(range(len(later)), repeat=len(ratio))
    }


def adaptive_histories(scores, bounds, prior):
    """One pixel's whole and mixed posteriors, its blip and its Σ p·f, by sums over b and f."""
    ratio, loose, y, w = scores[:, :-3], *scores[:, -3:].T.astype(float)
    seen, b = w > 0, np.linspace(-1.5, 1.5, 1201)
    sd = prior.noise.between_pixels**0.5
    flat = norm.cdf(b + MIXED_UP_TO, 0, sd) - norm.cdf(b - MIXED_UP_TO, 0, sd)
    p_b = (1 - MIXED) * norm.pdf(b, 0, sd) + MIXED * flat / (2 * MIXED_UP_TO)

    def index_density(years, shift):
        years = years & seen
        residual = (y - shift)[years] - b[:, None]
        given_b = sum(
            share * norm.pdf(residual, 0, np.sqrt(factor / w[years])).prod(axis=1)
            for share, factor in [(1 - ROUGH, 1), (ROUGH, prior.noise.rough)]
        )
        return (1 - LOOSE) * np.trapezoid(given_b * p_b, b)

    def background(years):
        return index_density(years, 0) + LOOSE * np.exp(loose[years].sum())

    def stepped(years, low, high):
        f = low + (np.arange(60) + 0.5) / 60 * (high - low)
        density = np.array([index_density(seen, each * years) for each in f])
        return density.mean(), (density * f).mean()

    whole, mixed, moment = np.zeros(len(bounds)), np.zeros(len(bounds)), 0.0
    for k, (start, stop) in enumerate(bounds):
        years = changed_years((start, stop), len(y))
        if start == stop:
            whole[k] = background(seen)
        elif start == 0:
            whole[k] = sum(class_sequences(ratio, prior.later, prior.later, prior.switch).values())
        elif seen[:start].any() and seen[years].any():
            paths = class_sequences(ratio[years], prior.alpha, prior.later, prior.switch)
            whole[k] = sum(paths.values()) * background(~years)
            mixed[k], first = np.exp(prior.mixed[k]) * np.array(
                stepped(years, prior.smallest, 0.75)
            )
            moment += first
    whole *= np.exp(prior.whole)
    odd = [stepped(year, -0.5, 0.5)[0] for year in np.eye(len(y), dtype=bool)[seen]]
    blip = np.exp(prior.blip) * sum(odd)
    total = whole.sum() + mixed.sum() + blip
    return whole / total, mixed / total, blip / total, moment / total
