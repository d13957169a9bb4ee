"""Read one cell's images season by season: its alerts, and each season's mean index."""

from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from cpd_core.model.adaptive.dynamics import OFF
from cpd_core.model.adaptive.line import INTACT, Line
from cpd_core.model.adaptive.robust import MAD, median
from cpd_core.model.kernels.constants import TRUST, Priors
from cpd_core.model.kernels.filter import LEVEL, State, Times, advance
from cpd_core.model.kernels.index import Index, Spectra, in_lanes, project
from cpd_core.model.kernels.lanes import WIDTH
from cpd_core.model.kernels.seasons import step_dates, student_mean

_ENOUGH_LOOKS = 3  # among which one snowy or smoky date is outvoted
_DEAF = 1e18  # a scatter at which a band has no weight
_SAMPLE_GROUPS = 10  # of pixels, from which the usual season is learnt


class Images(NamedTuple):
    """One season of imagery."""

    values: np.ndarray  # (band, image, pixel), × 10000; NaN or MISSING where not seen
    times: Times


class Seasons(NamedTuple):
    """Arrays (year, ..., group, lane). Everything is 0 in a year that was not seen."""

    means: np.ndarray  # (year, sensor, 2, ...): the index less its usual season, and its precision
    step: np.ndarray  # (year, 2, ...): the days after and before a step, if there was one
    looks: np.ndarray  # how many images saw the pixel
    values: np.ndarray  # how many values they had
    misfit: np.ndarray  # their mean distance from the line
    enough: np.ndarray  # 1 if they can stand for the season, with no later one to correct them


class Monitor:
    """A cell's record so far. A later image needs only this, and not the earlier images.

    Attributes:
        spectra: What the index has learnt.
        state: The filter's.
        alerts: (year, group, 7, lane), by the season in which the loss was first seen.
        seasons: The summary of each year.
        usual: (2, slot): the usual index of intact land less its yearly mean, and a factor on v.
        level: (group, lane), the mean index of the last season seen.
    """

    def __init__(
        self, line: Line, priors: Priors, n_pixels: int, n_years: int, n_sensors: int
    ) -> None:
        if len(line.origin) >= 3:  # snow then lies off the line, and is weighed down anyway
            priors = priors._replace(snow_days=0.0)
        self.line, self.priors, self.n_pixels = line, priors, n_pixels
        lanes, n_slots = (-(-n_pixels // WIDTH), WIDTH), line.origin.shape[1]
        self.spectra = Spectra.prior(lanes[0], line.noise)
        self.state = State.prior(lanes[0], n_slots, n_sensors, priors)
        self.alerts = np.zeros((n_years, lanes[0], 7, WIDTH), np.float32)
        shapes = (n_sensors, 2), (2,), (), (), (), ()
        self.seasons = Seasons(*(np.zeros((n_years, *s, *lanes), np.float32) for s in shapes))
        self.usual = np.array([[0], [1]], np.float32).repeat(n_slots, axis=1)
        self.level = np.zeros(lanes, np.float32)

    @property
    def arrays(self) -> list[np.ndarray]:
        """All that it has learnt, in float32. Fill these to restore it."""
        return [*self.spectra, *self.state, self.alerts, *self.seasons, self.usual, self.level]

    def by_pixel(self, array: np.ndarray) -> np.ndarray:
        """(..., group, lane) as (..., pixel)."""
        return array.reshape(*array.shape[:-2], -1)[..., : self.n_pixels]

    def read(self, seasons: Sequence[Images], pixels: np.ndarray, first_year: int) -> None:
        """Take in the seasons from `first_year` on. From year 0, it also learns the usual season.

        `pixels` are the cell's, as indices into the images.
        """
        read, baselines = [], []
        for year, (values, times) in enumerate(seasons, first_year):
            if len(times.days):
                last_look = self.state.last_look.copy()
                index = self._index(in_lanes(values, pixels), times)
                advance(self.state, index.z, index.v, times, self.alerts[: year + 1], self.priors)
                read.append((year, index, times, last_look))
                baselines.append(self.spectra.baseline.copy())
                self._unsettle_fields()
        # All seasons get the latest weights, or learning them would look like a change.
        weights = self.spectra.weights(self.line.direction).astype(np.float32)
        for (_, index, times, _), baseline in zip(read, baselines, strict=True):
            index.z[:] += np.tensordot(weights[:, times.slots], baseline, (0, 1))
        if read and not first_year:
            self.usual[:] = _usual_season([each[1:3] for each in read], self.usual.shape[1])
        for each in read:
            self._sum_up(*each)

    def _unsettle_fields(self) -> None:
        """Give unrest to land far from the cell's greenest, or each harvest would be an alert."""
        state, seen = self.state, self.state.last_look > 0
        weights = self.spectra.weights(self.line.direction).mean(axis=1)
        level = state.mean[:, LEVEL] + weights @ self.spectra.baseline
        if seen.any():
            level -= np.sort(level[seen])[seen.sum() // 10]
            unrest = self.priors.unrest * level.clip(0, 1) * (seen & (level > OFF))
            state.unrest[:] = np.maximum(state.unrest, unrest)

    def _index(self, x: np.ndarray, times: Times) -> Index:
        origin, direction = (np.require(a.T[times.slots], np.float32, "C") for a in self.line)
        if not self.spectra.looks.any():  # the first season has no alerts, so it may be read twice
            self._start_spectra(x, origin, direction)
        return project(x, origin, direction, self.spectra)

    def _start_spectra(self, x: np.ndarray, origin: np.ndarray, direction: np.ndarray) -> None:
        spectra, trial = self.spectra, deepcopy(self.spectra)
        z = project(x, origin, direction, trial).z
        z += np.tensordot(trial.weights(direction.T), trial.baseline, (0, 1))
        spectra.scatter[:], spectra.pairs[:] = trial.scatter, trial.pairs
        spectra.looks[:] = trial.looks
        spectra.baseline[:] = median(x - origin[:, None, :, None], axis=0)
        if (unseen := np.isnan(spectra.baseline)).any():  # such a band follows the others
            on_line = median(z, axis=0, empty=0)[:, None] * direction.mean(axis=0)[:, None]
            spectra.baseline[unseen] = on_line[unseen]
        # A band that is stuck at one value would pass for free of noise, and outvote the rest.
        low, high = (end.reduce(end.reduce(x), (0, 2)) for end in (np.fmin, np.fmax))
        stuck = low == high
        if trial.pairs[0] > TRUST and not stuck.all():
            spectra.scatter[stuck, stuck] = _DEAF

    def _sum_up(self, year: int, index: Index, times: Times, last_look: np.ndarray) -> None:
        means, step, looks, values, misfit, enough = (array[year] for array in self.seasons)
        course, factor = self.usual[:, times.slots, None, None]
        z, v, n_slots = index.z - course, index.v * factor, self.usual.shape[1]
        for sensor in np.unique(times.sensors):
            own = slice(None) if np.ptp(times.sensors) == 0 else times.sensors == sensor
            means[sensor] = student_mean(z[own], v[own])
            if year == len(self.alerts) - 1:  # a loss lasts to the latest look, and snow does not
                back = np.isfinite(z[own][::-1]).argmax(axis=0)[None]
                latest, noise = (np.take_along_axis(a[own][::-1], back, 0)[0] for a in (z, v))
                has_passed = means[sensor, 0] > latest + 3 * np.sqrt(noise + self.state.anomaly[0])
                means[sensor, 0, has_passed] = latest[has_passed]
        step[:] = step_dates(z - self.level, v, times.days, last_look)
        precision = means[:, 1].sum(axis=0)
        np.divide(means.prod(axis=1).sum(axis=0), precision, self.level, where=precision > 0)
        looks[:], values[:] = (index.bands > 0).sum(axis=0), index.bands.sum(axis=0)
        misfit[:] = index.misfit.sum(axis=0) / np.maximum(looks, 1)
        # Snow can outlast any number of early dates.
        late = index.bands[times.slots >= n_slots // 2].any(axis=0)
        enough[:] = late & (looks >= min(_ENOUGH_LOOKS, n_slots / 2))


def _usual_season(seasons: Sequence[tuple[Index, Times]], n_slots: int) -> np.ndarray:
    """For each slot, how far intact land lies from its yearly mean, and how noisy it is."""
    some = slice(None, None, -(-seasons[0][0].z.shape[1] // _SAMPLE_GROUPS))
    looks = [[np.ascontiguousarray(a[:, some]) for a in (index.z, index.v)] for index, _ in seasons]
    means, precisions = np.stack([student_mean(*each) for each in looks], axis=1)
    greenest = np.quantile(means[precisions > 0], 0.1) if precisions.any() else 0
    means[means > greenest + INTACT] = np.nan
    r = np.concatenate([z - mean for (z, _), mean in zip(looks, means, strict=True)])
    v = np.concatenate([v for _, v in looks])
    slots, usual = np.concatenate([times.slots for _, times in seasons]), np.empty((2, n_slots))
    for slot in range(n_slots):
        seen = np.isfinite(own := r[slots == slot])
        own, count = own[seen], seen.sum()
        course = median(own, empty=0) * count / (count + 1)
        factor = MAD**2 * median((own - course) ** 2 / v[slots == slot][seen], empty=0)
        usual[:, slot] = course, (count * factor + TRUST) / (count + TRUST)
    usual[1] /= np.median(usual[1])  # residuals from a mean of few looks understate the noise
    return usual
