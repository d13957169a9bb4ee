"""What a run knows of each pixel: whether it was forest at a cut-off, and what happened since."""

from datetime import date
from typing import NamedTuple

import numpy as np

from cpd_core.grid.pixels import Pixels
from cpd_core.lake.losses import Losses
from cpd_core.model.adaptive.forest import cover_before
from cpd_core.model.adaptive.method import ENOUGH, LAST_LOOK, Adaptive
from cpd_core.model.adaptive.sensitivity import BY_CHANCE, sensitivity
from cpd_core.model.events import DATES
from cpd_core.model.method import Scores
from cpd_core.model.places import look_up
from cpd_core.model.results import Detection
from cpd_core.plots.cutoff import Cutoff

_LONGEST_WAIT = 240  # days with no clear look, which outlasts a rainy season or a winter
_FALLS = ("fall", "slight_fall", "weather")


class Evidence(NamedTuple):
    """Arrays (pixel,). Amounts are shares of the pixel, and are 0 on land that was not forest.

    Years are those of the certain losses. Dates are in days, and are those of the first certain or
    else undated loss. Both are NaN if there is none.
    """

    rows: np.ndarray
    cols: np.ndarray
    forest: np.ndarray  # at the cut-off; NaN if that is not known
    is_mapped: np.ndarray  # `forest` is from the user's map
    chance: np.ndarray  # of a loss
    lost: np.ndarray  # dated after the cut-off
    least: np.ndarray  # the range of that
    most: np.ndarray
    certain: np.ndarray  # size of the losses of forest that were surely after the cut-off
    undated: np.ndarray  # losses that may have been before it
    open_land: np.ndarray  # losses on land that may not have been forest
    unmapped: np.ndarray  # losses on land that is forest in the record, but not on the map
    possible: np.ndarray  # what has too low a chance to be a loss, or was a withdrawn alert
    withdrawn: np.ndarray  # the full size of such alerts
    late_fall: np.ndarray  # this and the next three are as in `Sensitivity`
    fall: np.ndarray
    slight_fall: np.ndarray
    weather: np.ndarray
    smallest: np.ndarray  # loss that would be reported; NaN if the pixel does not count
    unseen: np.ndarray  # before the cut-off, lately, or for years in a row
    barely_seen: np.ndarray
    last_observed_year: np.ndarray  # 0 if never
    last_observed: np.ndarray
    first_year: np.ndarray
    last_year: np.ndarray
    last_intact: np.ndarray
    first_seen: np.ndarray
    confirmed: np.ndarray


def evidence_of(
    method: Adaptive,
    pixels: Pixels,
    scores: Scores,
    losses: Losses,
    mapped: np.ndarray,
    cutoff: Cutoff,
) -> Evidence:
    """Gather the evidence for some pixels of one block.

    Args:
        scores: Of those pixels.
        losses: The block's published losses.
        mapped: (pixel,): the share that is forest on the user's map, or NaN.
    """
    run, count = cutoff.run, len(pixels)
    last_date = run.last_dates_by_tile[str(run.grid.tiles(pixels.window)[0])]
    years, start = np.array(run.years), run.years.index(cutoff.year)
    pixel = look_up(losses.key, pixels.keys) if len(losses.key) else np.empty(0, int)
    losses, pixel = losses.take(pixel >= 0), pixel[pixel >= 0]
    before, after = cutoff.sides(losses)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(pixel, values, count)

    # The cut-off may lie within a season, and a loss may be dated to either side of it.
    end = np.where(total(before & losses.whole & (losses.year == cutoff.year)), start + 1, start)
    np.minimum.at(end, pixel[~before], losses.year[~before] - years[0])
    found = method.decide(scores, run.weights)
    cover, is_mapped = cover_before(method, scores, found, end), np.isfinite(mapped)
    forest = np.where(is_mapped, mapped, np.where(cover.is_known, cover.is_forest, np.nan))
    # Losses count on forest, and raise doubt on land that may have been forest.
    counts = np.where(is_mapped, mapped > 0, cover.may_be_forest | ~cover.is_known)
    stood, weight = cover.is_forest & (forest >= 0.5), np.where(is_mapped, mapped, 1) * counts

    limits = sensitivity(scores, found.events, start, method.rules.classes_apart)
    chance, unreported = _chances(found, cutoff, losses, pixel, before)
    is_certain = (
        after & ~losses.further & (cover.may_be_forest & cover.is_known & (forest >= 0.5))[pixel]
    )
    lost = total(losses.area * (after | (~before & (losses.year >= cutoff.year))))
    lost = lost.clip(0, 1) * weight  # land that regrew and was lost again counts once
    margin = 2 * np.nan_to_num(losses.size_sd)
    withdrawn = _withdrawn(found, cutoff) * weight
    unreported = np.maximum(unreported * (unreported >= BY_CHANCE), withdrawn > 0)
    possible = unreported * np.minimum(limits.smallest, 1) * weight
    most = total(np.maximum(losses.area, losses.size + margin) * ~before).clip(0, 1) * weight

    def extreme(pick: np.ufunc, years: np.ndarray) -> np.ndarray:
        pick.at(each := np.full(count, np.nan), pixel[is_certain], years[is_certain])
        return each

    is_undated = ~(before | after) & counts[pixel]
    dated = is_certain | (is_undated & (total(is_certain) == 0)[pixel])
    days = {name: getattr(losses, name)[dated] for name in DATES}
    days = {name: np.where(np.isnat(d), np.nan, d.astype(int)) for name, d in days.items()}
    last_look = scores.values[:, -1, LAST_LOOK]
    unseen, barely_seen = _unseen(scores, cutoff, last_date)
    return Evidence(
        rows=pixels.rows,
        cols=pixels.cols,
        forest=forest,
        is_mapped=is_mapped,
        chance=chance * counts,
        lost=lost,
        least=np.minimum(total((losses.size - margin).clip(0) * is_certain), lost),
        most=np.maximum.reduce([most, lost, possible, withdrawn]),
        certain=total(losses.size * is_certain),
        undated=total(losses.size * is_undated) * weight,
        open_land=total(losses.size * (after & ~is_certain)) * weight,
        unmapped=total(losses.size * after) * (cover.is_forest & ~counts),
        possible=possible,
        withdrawn=withdrawn,
        late_fall=limits.late_fall * weight,
        smallest=np.where(counts, limits.smallest, np.nan),
        unseen=counts & (unseen | limits.gap | ~cover.is_known),
        barely_seen=counts & barely_seen,
        last_observed=np.where(last_look > 0, last_look, np.nan),
        last_observed_year=((scores.observed > 0) * years).max(axis=1),
        first_year=extreme(np.fmin, np.maximum(losses.first_year, cutoff.year)),
        last_year=extreme(np.fmax, losses.last_year),
        **{name: np.where(stood, getattr(limits, name), 0) for name in _FALLS},
        **first_dates(pixel[dated], count, days),
    )


def first_dates(
    group: np.ndarray, count: int, days: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The DATES (count,) of each group's first loss. Within a year, a confirmed one is surer."""
    seen = days["first_seen"]
    order = np.lexsort((seen, np.isnan(days["confirmed"]), np.floor(seen / 365.25)))
    groups, first = np.unique(group[order], return_index=True)
    found = np.full((len(DATES), count), np.nan)
    found[:, groups] = [days[name][order[first]] for name in DATES]
    return dict(zip(DATES, found, strict=True))


def _chances(
    found: Detection, cutoff: Cutoff, losses: Losses, pixel: np.ndarray, before: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chance of a loss after the cut-off, and the part of it that no reported loss explains."""
    years = np.array(cutoff.run.years)
    spans = (years >= losses.first_year[:, None]) & (years <= losses.last_year[:, None])
    earlier, reported = np.zeros((2, *found.p_loss.shape), bool)
    np.logical_or.at(earlier, pixel[before], spans[before])
    np.logical_or.at(reported, pixel, spans)
    chance = found.p_loss * (years >= cutoff.year)
    return (chance * ~earlier).sum(axis=1).clip(0, 1), (chance * ~reported).sum(axis=1).clip(0, 1)


def _withdrawn(found: Detection, cutoff: Cutoff) -> np.ndarray:
    """A clearing that is green again by the next season leaves only its alert, and its size."""
    alerts = found.alerts
    chosen = alerts.withdrawn & ~np.isnat(alerts.confirmed)
    chosen &= alerts.first_seen > np.datetime64(cutoff.day)
    return np.bincount(alerts.pixel, alerts.size * chosen, len(found.cleared)).clip(0, 1)


def _unseen(scores: Scores, cutoff: Cutoff, last_date: str) -> tuple[np.ndarray, np.ndarray]:
    """Which pixels were not seen lately at all, and which too seldom."""
    last = scores.values[:, -1]
    is_stale = last[:, LAST_LOOK] <= _day(cutoff.day)
    if cutoff.run.job.span != (1, 366):
        return is_stale | (scores.observed[:, -1] == 0), last[:, ENOUGH] == 0
    # With no break between seasons, the filter speaks for a year that has only begun.
    return is_stale, _day(last_date) - last[:, LAST_LOOK] > _LONGEST_WAIT


def _day(when: date | str) -> int:
    return int(np.datetime64(when, "D").astype(int))
