"""Slow, obvious twins of the fast kernels."""

import itertools
import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import logsumexp, softmax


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
