"""A pixel's events, summed up as one status and one main loss."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cpd_core.model.adaptive.dynamics import HALF, OFF
from cpd_core.model.adaptive.robust import earliest, latest, shifted
from cpd_core.model.adaptive.spells import Spells, Trajectory
from cpd_core.model.adaptive.succession import class_posteriors, settled_classes
from cpd_core.model.events import Events
from cpd_core.model.results import CODE, Detection
from cpd_core.model.weights import Weights


class Labels(NamedTuple):
    scores: np.ndarray  # (pixel, year, change class): log likelihoods
    later: np.ndarray  # (change class,): prior of a class that is drawn afresh
    levels: np.ndarray  # (change class,): of land that has all become that class
    spreads: np.ndarray  # (change class,): variance of that level


class _Classes(NamedTuple):
    by_year: np.ndarray  # (pixel, year)
    events: Events
    opening: np.ndarray  # (event, change class): posterior of the class that a loss leads to
    old: np.ndarray  # (pixel, 2): first and settled class of land cleared before the record


def verdict(
    classes: tuple[str, ...],
    weights: Weights,
    path: Trajectory,
    p_change: np.ndarray,
    spells: Spells,
    labels: Labels | None,
    observed: np.ndarray,
) -> Detection:
    seen, cleared, alpha = path.seen, spells.cleared, np.array(weights.alpha, np.float32)
    named = _name_classes(path, spells, labels, alpha)
    events = named.events
    if labels:  # a size is a share of the pixel only if the cleared part has a level of 1
        doubt = (named.opening * ((labels.levels - 1) ** 2 + labels.spreads)).sum(axis=1)
        size_sd = np.sqrt(events.size_sd**2 + events.size**2 * doubt * ~events.whole)
        events = events._replace(size_sd=size_sd.astype(np.float32))
    is_main = events.main(cleared)
    main, old = events.take(is_main), cleared[:, 0]

    def of_main(values: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
        spread = np.broadcast_to(otherwise, (len(seen), *values.shape[1:])).astype(values.dtype)
        spread[main.pixel] = values
        return spread

    dated, whole = of_main(main.year, -1) >= 0, of_main(main.whole, False)
    regrown = np.where(old & ~cleared.all(axis=1), cleared.argmin(axis=1), -1)
    recovery_year = of_main(events.undone_in[is_main], regrown)
    after_last = earliest(seen) == seen.shape[1]
    unseen = (1 - path.p_loss * after_last).prod(axis=1) < 0.5
    status = np.select(
        [dated & ~whole, dated & (recovery_year >= 0), dated, old, unseen | ~seen.any(axis=1)],
        [CODE[s] for s in ("partial", "recovered", "changed", "never_background", "no_data")],
        CODE["stable"],
    )

    p_old = ndtr((path.level[:, 0] - np.where(old, OFF, HALF)) / path.sd[:, 0])
    # A further loss on land that was never background is an event, but no change of status.
    further = ~dated & (np.bincount(events.pixel, ~events.regrowth, len(seen)) > 0)
    p_change = np.where(further, np.minimum(p_change, 1 - p_old), p_change)
    p_change = np.where(seen.any(axis=1), p_change, np.nan).astype(np.float32)
    possible = _possible_years(events, seen.shape[1])
    # The main loss's year is told by the chances that no other loss accounts for.
    others = _by_pixel(events, possible * (~events.regrowth & ~is_main)[:, None], len(seen))
    own = path.p_loss * ((others == 0) | of_main(possible[is_main], True))
    known = np.nan_to_num(p_change)[:, None]
    chances = possible * (events.regrowth * events.probability / possible.sum(axis=1))[:, None]
    expected = path.p_loss * _areas(path, spells, possible, after_last, labels is not None)
    inside = (latest(seen) >= 0) & ~after_last
    # A pixel's partial years do not count as changed if it has whole ones, as they are background.
    partial = spells.thinned & (dated & ~whole)[:, None]
    return Detection(
        classes=classes,
        weights=weights,
        status_code=status.astype(np.int8),
        class_by_year=np.where(partial, np.int16(alpha.argmax() + 1), named.by_year),
        change_year=of_main(main.year, -1),
        recovery_year=recovery_year,
        to_class=of_main(main.to_class, named.old[:, 0]),
        fraction=of_main(_shares_changed(path, main, cleared, labels), np.nan),
        fraction_sd=of_main(main.size_sd, np.nan),
        p_change=p_change,
        p_never=np.minimum(p_old, 1 - p_change),
        p_change_year=own * known / np.maximum(own.sum(axis=1, keepdims=True), 1e-30),
        p_recovery_year=_by_pixel(events, chances, len(seen)),
        p_class=np.pad(of_main(named.opening[is_main], alpha) * known, ((0, 0), (1, 0))),
        expected_fraction=np.minimum(expected.sum(axis=1), 1),
        observed=observed,
        settled_class=of_main(main.settled_class, named.old[:, 1]),
        p_loss=path.p_loss,
        cover=np.where(inside, (1 - path.level).clip(0, 1), np.nan),
        cover_sd=np.where(inside, path.sd, np.nan),
        cleared=cleared,
        expected_loss=expected,
        events=events,
        alerts=events.take(np.arange(0)),
    )


def _name_classes(
    path: Trajectory, spells: Spells, labels: Labels | None, alpha: np.ndarray
) -> _Classes:
    cleared, events = spells.cleared, spells.events
    opening, old = np.tile(alpha, (len(events.year), 1)), np.full((len(cleared), 2), -1, np.int16)
    by_year = cleared.astype(np.int16)
    if labels is None:
        return _Classes(by_year, events, opening, old)

    some = cleared.any(axis=1)
    place, stops = some.cumsum() - 1, earliest(~cleared)
    posterior = class_posteriors(labels.scores[some], cleared[some], alpha, labels.later)
    by_year[some] *= (posterior.argmax(axis=2) + 1).astype(np.int16)

    loss = np.zeros_like(cleared)
    loss[events.pixel, events.year] = ~events.regrowth
    last_loss = latest(loss)  # the land has not settled until the last loss of a spell

    def settled(pixel: np.ndarray, year: np.ndarray) -> np.ndarray:
        stop = stops[pixel, year]
        spell = np.maximum(year, last_loss[pixel, stop - 1]), stop, path.seen[pixel]
        return settled_classes(posterior[place[pixel]], *spell) + 1

    # A mixed pixel says little of its class, so a loss that leaves it background takes α.
    off = ~events.regrowth & cleared[events.pixel, events.year]
    opening[off] = posterior[place[events.pixel[off]], events.year[off]]
    to_class = np.where(events.regrowth, -1, opening.argmax(axis=1) + 1).astype(np.int16)
    settled_class = to_class.copy()
    settled_class[off] = settled(events.pixel[off], events.year[off])
    pixel = np.flatnonzero(cleared[:, 0])
    old[pixel] = np.column_stack([by_year[pixel, 0], settled(pixel, 0 * pixel)])
    events = events._replace(to_class=to_class, settled_class=settled_class)
    return _Classes(by_year, events, opening, old)


def _shares_changed(
    path: Trajectory, main: Events, cleared: np.ndarray, labels: Labels | None
) -> np.ndarray:
    """A whole loss is measured at the deepest point of its spell, against its own class."""
    years, pixel = np.arange(cleared.shape[1]), main.pixel
    spell = (years >= main.year[:, None]) & (years < earliest(~cleared)[pixel, main.year, None])
    level = path.level[pixel]
    before = np.where(years < main.year[:, None], level, np.inf).min(axis=1)
    rise = np.where(spell, level, -np.inf).max(axis=1) - np.maximum(before, 0)
    full = labels.levels[main.settled_class - 1].clip(HALF, 1) if labels else 1
    return np.where(main.whole, np.clip(rise / full, HALF, 1), main.size).astype(np.float32)


def _possible_years(events: Events, n_years: int) -> np.ndarray:
    years = np.arange(n_years)
    return (years >= events.first_year[:, None]) & (years <= events.last_year[:, None])


def _by_pixel(events: Events, values: np.ndarray, n_pixels: int) -> np.ndarray:
    """Sums (pixel, year) of values (event, year)."""
    n_years = values.shape[1]
    keys = (events.pixel[:, None] * n_years + np.arange(n_years)).ravel()
    sums = np.bincount(keys, values.ravel(), n_pixels * n_years)
    return sums.reshape(n_pixels, n_years).astype(np.float32)


def _areas(
    path: Trajectory, spells: Spells, possible: np.ndarray, unseen: np.ndarray, labelled: bool
) -> np.ndarray:
    """What a loss in each year (pixel, year) would add to the areas."""
    areas = np.clip(path.level - shifted(path.level, 1, np.inf), path.smallest, 1)
    sparse = np.logical_and.accumulate(spells.cleared, axis=1) & (not labelled)
    areas = np.where(unseen, HALF, areas) * (sparse | ~shifted(spells.cleared, 1))
    events = spells.events
    row, year = np.nonzero(possible & ~events.regrowth[:, None])
    areas[events.pixel[row], year] = events.areas(spells.cleared, labelled)[0][row]
    return areas
