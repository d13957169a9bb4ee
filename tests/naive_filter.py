"""Slow, obvious twins of the index and the filter, in float64. They follow docs/adaptive.md."""

import math
import statistics
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import stdtr

from cpd_core.model.kernels.constants import (
    BASELINE_LOOKS,
    MOST_A_DATE,
    NU,
    RIDGE,
    RIVALS,
    SMALLEST,
    TRUST,
)
from cpd_core.model.kernels.filter import ACCEPTED, DROPPED, OPEN
from cpd_core.model.kernels.lanes import WIDTH
from cpd_core.model.kernels.stored import MISSING


def median(values, axis, empty):
    def of_row(row):
        known = [float(value) for value in row if not math.isnan(value)]
        return statistics.median(known) if known else empty

    rows = np.moveaxis(values, axis, -1)
    return np.reshape([of_row(rows[at]) for at in np.ndindex(rows.shape[:-1])], rows.shape[:-1])


def in_lanes(values, pixels):
    n_bands, n_images, _ = values.shape
    x = np.full((n_images, math.ceil(len(pixels) / WIDTH), n_bands, WIDTH), np.nan)
    for place, pixel in enumerate(pixels):
        for band, image in np.ndindex(n_bands, n_images):
            if values[band, image, pixel] != MISSING:
                x[image, place // WIDTH, band, place % WIDTH] = values[band, image, pixel]
    return x


def project(x, mu, d, guess):
    """z, v and misfit (3, image, pixel) of x (image, pixel, band). NaN where unseen."""
    n_images, n_pixels, n_bands = x.shape
    scatter, pairs, last = np.diag(guess**2.0), 1.0, {}
    b, n = np.zeros((n_pixels, n_bands)), np.zeros(n_pixels)
    found = np.full((3, n_images, n_pixels), np.nan)
    for t in range(n_images):
        whole = {i: look for i, look in enumerate(x[t]) if np.isfinite(look).all()}
        deltas = [(whole[i] - last[i]) / math.sqrt(2) for i in whole if i in last]
        last |= whole
        weights = [(NU + n_bands) / (NU + sum(e**2 / np.diag(scatter / pairs))) for e in deltas]
        for delta, weight in zip(deltas, weights, strict=True):
            weight *= min(1, MOST_A_DATE / sum(weights))
            scatter, pairs = scatter + weight * np.outer(delta, delta), pairs + weight
        noise = scatter / pairs * (1 + RIDGE * np.eye(n_bands))
        for i in np.flatnonzero(np.isfinite(x[t]).any(axis=1)):
            seen = np.isfinite(x[t, i])
            r, way = (x[t, i] - mu[t] - b[i])[seen], d[t, seen]
            inverse = np.linalg.inv(noise[np.ix_(seen, seen)])
            precision = way @ inverse @ way
            w = inverse @ way / precision
            off = r @ inverse @ r - (way @ inverse @ r) ** 2 / precision
            misfit = (NU + off) / (NU + seen.sum() - 1) if n[i] else 1
            found[:, t, i] = w @ r, misfit / precision, misfit
            n[i] = min(n[i] + 1, BASELINE_LOOKS)
            b[i, seen] += (r - way * (w @ r)) / (n[i] * math.sqrt(max(misfit, 1)))
    return found


def student_mean(z, v):
    """One pixel's mean and its precision, by EM until it has converged."""
    z, v = z[np.isfinite(z)], v[np.isfinite(z)]
    if not len(z):
        return 0, 0
    weights = 1 / v
    for _ in range(200):
        mean = np.average(z, weights=weights)
        weights = k(z - mean, v) / v
    return mean, weights.sum()


def step_dates(r, v, days, last_look):
    """Try a step before each of one pixel's looks, and take the least sum of squares."""
    r, v, days = (array[np.isfinite(r)] for array in (r, v, days))
    if not len(r):
        return 0, 0

    def squares(start):
        after = np.average(r[start:], weights=1 / v[start:])
        return np.sum((r - after * (np.arange(len(r)) >= start)) ** 2 / v)

    first_seen = days[min(range(len(r)), key=squares)]
    return first_seen, max(days[days < first_seen], default=last_look)


def t(r, variance):
    return (1 + r * r / (NU * variance)) ** (-(NU + 1) / 2) / math.sqrt(variance)


def k(r, variance):
    return (NU + 1) / (NU + r * r / variance)


@dataclass
class Mean:
    total: float = 0
    weight: float = 0

    def add(self, value, weight):
        self.total, self.weight = self.total + weight * value, self.weight + weight

    def toward(self, prior):
        return (self.total + TRUST * prior) / (self.weight + TRUST)


@dataclass
class Rival:
    first_seen: int
    last_intact: int
    season: int
    odds: float
    before: float  # B
    size: float  # J
    variance: float  # W
    odds_of_loss: float = 0


@dataclass
class Alert:
    first_seen: int
    last_intact: int
    size: float = 0
    variance: float = 0
    chance: float = 0
    confirmed: int = 0
    stage: int = OPEN


@dataclass
class Pixel:
    m: np.ndarray
    p: np.ndarray
    offsets: dict  # by sensor: o and V
    u: float = 0
    chance: float = 0
    score: float = 0  # ε'
    first_look: int = 0
    last_look: int = 0
    g: Mean = field(default_factory=Mean)
    rivals: list = field(default_factory=list)
    alerts: dict = field(default_factory=dict)  # by season
    pending: tuple = ()  # the alert that is open, after its season


class Filter:
    """One cell. The methods are the steps on the page."""

    def __init__(self, n_pixels, priors):
        self.priors, self.day, self.anomaly = priors, None, priors.anomaly**2
        p = np.diag([1, priors.anomaly, priors.unknown, priors.unknown]) ** 2
        unmatched = 0, priors.unknown**2
        self.pixels = [
            Pixel(np.zeros(4), p.copy(), defaultdict(lambda: unmatched)) for _ in range(n_pixels)
        ]
        self.course, self.f, self.f_of_all = defaultdict(Mean), defaultdict(Mean), Mean()

    def take(self, z, v, day, slot, sensor, season):
        """One image: z and v are (pixel,)."""
        looks = [look for look in zip(self.pixels, z, v, strict=True) if np.isfinite(look[1])]
        if not looks:
            return
        self.predict(day - (self.day or day))
        self.day, angle = day, 2 * math.pi * day / 365.25
        h = np.array([1, 1, math.cos(angle), math.sin(angle)])
        c, s = self.date_effect(looks, h, slot, sensor)
        f, told = self.f[slot].toward(self.f_of_all.toward(1)), []
        for pixel, z, v in looks:
            if not pixel.first_look:
                pixel.first_look, pixel.m[0], pixel.offsets[sensor] = day, z - c, (0, 0)
            (o, unmatched), g = pixel.offsets[sensor], pixel.g.toward(1)
            r, unsure = z - c - h @ pixel.m - o, h @ pixel.p @ h + unmatched
            variance = max(unsure + f * g * v + pixel.u**2, s**2)
            self.weigh_rivals(pixel, r, variance, season)

            weight, ph = k(r, variance), pixel.p @ h
            gain = 1 / (unsure + (variance - unsure) / min(weight, 1))
            pixel.m, pixel.p = pixel.m + gain * r * ph, pixel.p - gain * np.outer(ph, ph)
            pixel.offsets[sensor] = o + gain * r * unmatched, unmatched - gain * unmatched**2
            tau, e = (1 - pixel.chance) * f * g * v / variance, weight * r * r / variance
            score = weight * r / math.sqrt(variance)
            pixel.g.add(g * e, tau)
            told.append((tau, tau * f * e, tau * score * pixel.score))
            pixel.score, pixel.last_look = score, day
            self.raise_alert(pixel)
        taus, squares, products = np.sum(told, axis=0)
        for mean in (self.f[slot], self.f_of_all) if taus else ():
            mean.add(squares / taus, min(taus, MOST_A_DATE))
        growth = math.exp(self.priors.learning * products / (taus + TRUST))
        self.anomaly = max(self.anomaly * growth, self.priors.anomaly**2)

    def predict(self, days):
        years, rho = days / 365, math.exp(-days / self.priors.anomaly_days)
        move, drift = np.diag([1, rho, 1, 1]), years * self.priors.drift**2
        for pixel in self.pixels:
            u = pixel.u = pixel.u * math.exp(-years)
            noise = [drift + years * u**2, (1 - rho**2) * (self.anomaly + u**2), drift, drift]
            pixel.m, pixel.p = move @ pixel.m, move @ pixel.p @ move + np.diag(noise)

    def date_effect(self, looks, h, slot, sensor):
        course = self.course[slot]
        usual = course.total / course.weight if course.weight else 0
        innovations = sorted(
            z - h @ pixel.m - pixel.offsets[sensor][0]
            for pixel, z, _ in looks
            if pixel.last_look and pixel.chance <= 0.5 and pixel.u <= SMALLEST
        )
        if not (n := len(innovations)):
            return usual, 0
        # Each is the middle of the 256th of a clearing in which it lies.
        middle, low = (
            (np.clip(math.floor(256 * innovations[math.ceil(n / parts) - 1]), -512, 511) + 0.5)
            / 256
            for parts in (2, 10)
        )
        share, bound = n / (n + TRUST), self.priors.unknown
        c = usual + np.clip(share * (middle - usual), -bound, bound)
        course.add(c, share)
        return c, share * (middle - low) / 1.2816

    def weigh_rivals(self, pixel, r, variance, season):
        priors, day, (level, anomaly, _, _) = self.priors, self.day, pixel.m
        years, until = (day - pixel.last_look) / 365, pixel.last_look if pixel.chance > 0.5 else day
        rivals = [rival for rival in pixel.rivals if until - rival.first_seen <= 365]
        for rival in rivals:
            rival.variance += years * (priors.unrest * max(rival.size, 0)) ** 2
        if years > 0 and day - pixel.first_look >= 365:
            if len(rivals) == RIVALS:
                rivals.remove(min(rivals, key=lambda rival: rival.odds))
            start = priors.rate * years, level, priors.jump, priors.unknown**2
            rivals.append(Rival(day, pixel.last_look, season, *start))
        for rival in rivals:
            noise = variance + (priors.unrest * max(rival.size, 0)) ** 2
            own, doubt = r + level + anomaly - rival.before - rival.size, rival.variance
            rival.odds = min(rival.odds * t(own, doubt + noise) / t(r, variance), 1e12)
            gain = doubt / (doubt + noise / min(k(own, doubt + noise), 1))
            rival.size, rival.variance = rival.size + gain * own, (1 - gain) * doubt
        pixel.rivals = rivals = [rival for rival in rivals if rival.odds > 1e-12]
        scores = [(rival.size - SMALLEST) / math.sqrt(rival.variance) for rival in rivals]
        for rival, over in zip(rivals, stdtr(2, scores), strict=True):
            rival.odds_of_loss = rival.odds * over
        every = 1 + sum(rival.odds for rival in rivals)
        pixel.chance = sum(rival.odds_of_loss for rival in rivals) / every

    def raise_alert(self, pixel):
        priors, day = self.priors, self.day
        season, alert = pixel.pending or (None, None)
        if alert:
            alert.stage, pixel.pending = DROPPED, ()
        if pixel.chance <= 0.5:
            return
        lead = max(pixel.rivals, key=lambda rival: rival.odds_of_loss)
        if not (alert and alert.confirmed):
            wait = priors.snow_days if lead.first_seen - lead.last_intact > 365 / 2 else 0
            sure = pixel.chance > priors.threshold and day - lead.first_seen > wait
            sure = sure and pixel.score > 0
            season = lead.season
            alert = Alert(lead.first_seen, lead.last_intact, confirmed=day if sure else 0)
        alert = replace(alert, size=lead.size, variance=lead.variance, chance=pixel.chance)
        takes_over = alert.confirmed and day - lead.first_seen >= priors.trial_days
        alert.stage = ACCEPTED if takes_over else OPEN
        if season not in pixel.alerts or pixel.alerts[season].stage != ACCEPTED:
            pixel.alerts[season], pixel.pending = alert, () if takes_over else (season, alert)
        if takes_over:
            pixel.m[:2] = lead.before + lead.size, 0
            pixel.p += priors.unknown**2 * np.diag([1, 0, 1, 1])
            pixel.u, pixel.chance, pixel.rivals = priors.unrest, 0, []
