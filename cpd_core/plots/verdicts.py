"""Decide plots' verdicts from the pixels under them. docs/plots.md has the rules in words."""

from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpd_core.grid.grid import Grid
from cpd_core.model.adaptive.sensitivity import BY_CHANCE, p_value
from cpd_core.model.events import DATES
from cpd_core.model.kernels.constants import TRUST
from cpd_core.model.places import groups_of, touching
from cpd_core.plots.evidence import Evidence

WORST_FIRST = ("loss", "cannot_tell", "no_loss")
NOT_FOREST = "not forest at the cut-off"
LEAST_HECTARES = 0.2  # of a patch that counts in any plot, and at least half a pixel
LOSS_SHARE = 0.1  # of a small plot, which counts even if it is less than that
DOUBT_SHARE = 0.005  # of a plot, which rules out `no_loss` however it is scattered
_MAX_UNSEEN = 0.01  # share of a plot that may be unobserved, because outlines are rough


@dataclass(frozen=True)
class Verdict:
    """One plot's answer. docs/plots.md describes the columns."""

    plot_id: str
    verdict: str
    reason: str | None = None
    p_loss: float | None = None
    first_year: int | None = None
    last_year: int | None = None
    lost_hectares: float | None = None
    plot_hectares: float | None = None
    last_observed_year: int | None = None
    smallest_visible_hectares: float | None = None
    lost_hectares_low: float | None = None
    lost_hectares_high: float | None = None
    forest_hectares: float | None = None
    forest_share: float | None = None
    forest_source: str | None = None
    last_intact: date | None = None
    first_seen: date | None = None
    confirmed: date | None = None
    loss_lon: float | None = None
    loss_lat: float | None = None
    imagery_until: date | None = None


class Parcels(NamedTuple):
    """Arrays (parcel,). A parcel is one polygon, point or line of a plot."""

    plot: np.ndarray  # its plot's index
    area: np.ndarray  # in pixels; 0 for a point or a line
    extent: np.ndarray  # the same, but a point or a line has all of its pixels
    hectares: np.ndarray  # of one pixel there


class Overlay(NamedTuple):
    """Arrays with an entry for each pixel of each parcel."""

    parcel: np.ndarray
    share: np.ndarray  # of the pixel that is in the parcel; 1 for a point
    pixels: Evidence


def parcel_verdicts(grid: Grid, parcels: Parcels, overlay: Overlay) -> pd.DataFrame:
    """A row for each parcel. Each is judged alone, or a small one would pass for a speck."""
    (parcel, share, pixels), count = overlay, len(parcels.plot)
    extent, hectares = parcels.extent, parcels.hectares
    least = np.maximum(LEAST_HECTARES / hectares, 0.5)

    def total(values: np.ndarray | float) -> np.ndarray:
        return np.bincount(parcel, np.nan_to_num(values * share), count)

    def extreme(pick: np.ufunc, values: np.ndarray, among: np.ndarray | bool = True) -> np.ndarray:
        pick.at(each := np.full(count, np.nan), parcel, np.where(among, values, np.nan))
        return each

    def typical(values: np.ndarray, among: np.ndarray) -> np.ndarray:
        medians = pd.Series(values[among]).groupby(parcel[among]).median()
        return medians.reindex(range(count)).to_numpy()

    def patch(amount: np.ndarray) -> np.ndarray:
        """For each pixel, the sum of `amount` over the touching pixels that have some."""
        some, sums = np.flatnonzero(amount > 0), np.zeros(len(amount))
        group = groups_of(touching(pixels.rows[some], pixels.cols[some], parcel[some]), len(some))
        sums[some] = np.bincount(group, amount[some])[group]
        return sums

    def matters(amount: np.ndarray) -> np.ndarray:
        in_one_place = extreme(np.fmax, patch(amount * share)) >= least
        return in_one_place | (total(amount) >= DOUBT_SHARE * extent)

    def is_suspect(falls: np.ndarray) -> np.ndarray:
        """Simes's test, which allows for how many pixels there are, and for a wide, slight fall."""
        order = np.lexsort((-falls, parcel))
        of, weights = parcel[order], np.minimum(share / np.minimum(extent, 1)[parcel], 1)[order]
        sizes = np.bincount(of, weights, count)
        rank = weights.cumsum() - (sizes.cumsum() - sizes)[of]
        return np.bincount(of, p_value(falls[order]) * sizes[of] <= BY_CHANCE * rank, count) > 0

    # A loss in a pixel on the edge may be a neighbour's. This much of it cannot be.
    inside = (np.minimum(pixels.certain, 1) - 1 + share).clip(0)
    mostly_lost = np.bincount(parcel, inside, count) >= extent / 2
    inside *= (share >= 0.5) | ((extent < 1) | mostly_lost)[parcel]
    is_wide = np.bincount(parcel, inside, count) >= LOSS_SHARE * extent - 1e-6
    is_lost = (inside > 0) & (is_wide[parcel] | (patch(inside) >= least[parcel]))
    has_loss = np.bincount(parcel, is_lost, count) > 0

    forest, known = total(pixels.forest), total(np.isfinite(pixels.forest))
    stood = (pixels.forest > 0) & (share >= extreme(np.fmax, share)[parcel] / 2)
    smallest, others = typical(pixels.smallest, stood), (forest - 1).clip(0)
    # A slight fall that a large parcel shares is a dry year, and not a clearing.
    shared = np.nan_to_num(typical(pixels.slight_fall, stood)) * others / (others + TRUST)
    falls = np.maximum(pixels.fall, pixels.slight_fall - shared[parcel])
    reported = pixels.certain + pixels.undated + pixels.open_land
    reasons = {
        "outside the imagery": total(1.0) < (1 - _MAX_UNSEEN) * extent,
        "not observed": total(pixels.unseen) > _MAX_UNSEEN * extent,
        "a loss near the cut-off": matters(pixels.undated),
        "a loss on land that may not have been forest": matters(pixels.open_land),
        "too little of the last season seen": total(pixels.barely_seen) > _MAX_UNSEEN * extent,
        "a fall was taken for weather": is_suspect(pixels.weather),
        # It must be possible to see the loss of half of its largest part within one pixel.
        "too small for the pixel": extreme(np.fmax, share) < np.minimum(2 * smallest, 0.99),
        "too close to call": matters(reported + pixels.possible)
        | is_suspect(falls)
        | (smallest > 1),
        "a fall on the latest dates": matters(pixels.late_fall),
    }
    remarks = {
        "a loss on land that the map does not call forest": matters(pixels.unmapped),
        NOT_FOREST: forest <= _MAX_UNSEEN * extent,
        "only specks of loss": total(reported) > 0,
    }
    is_unsure, is_seen = np.any([*reasons.values()], axis=0), total(1.0) > 0
    reason = np.select([has_loss, *(reasons | remarks).values()], ["", *reasons | remarks], "")
    # Specks that were let pass, and slivers at the edge, say little of the parcel.
    chance = pixels.chance * np.minimum(2 * share / np.minimum(extent, 1)[parcel], 1)
    chance *= is_unsure[parcel] | (reported + pixels.possible == 0)
    chance = np.where(has_loss[parcel], pixels.chance * is_lost, chance)
    # A clearing's rim may lie in the next pixel, and be too small to be reported there.
    near = np.flatnonzero(has_loss[parcel])
    pairs = near[touching(pixels.rows[near], pixels.cols[near], parcel[near])]
    most, rim = pixels.most.copy(), pairs[is_lost[pairs].any(axis=1)]
    most[rim] = np.fmax(most[rim], pixels.smallest[rim].clip(0, 1))
    # The place to look at is the most changed pixel of the largest patch.
    amount = np.where(has_loss[parcel], inside * is_lost, reported * share)
    ranked = np.lexsort((pixels.cols, pixels.rows, amount, patch(amount)))
    ranked, places = ranked[amount[ranked] > 0], np.full((2, count), np.nan)
    places[:, parcel[ranked]] = grid.centres(pixels.rows[ranked], pixels.cols[ranked])
    amounts = {
        "lost_hectares": total(pixels.lost),
        "lost_hectares_low": np.bincount(parcel, (pixels.least - 1 + share).clip(0), count),
        "lost_hectares_high": np.bincount(
            parcel, np.maximum(np.minimum(most, share), pixels.lost * share), count
        ),
        "smallest_visible_hectares": np.where(
            smallest > 1, np.inf, np.maximum(smallest, np.minimum(least, DOUBT_SHARE * extent))
        ),
        "forest": forest,
        "known": known,
    }
    return pd.DataFrame(
        {
            "plot": parcels.plot,
            "rank": np.select([has_loss, is_unsure], [0, 1], 2),
            "reason": reason,
            "p_loss": extreme(np.fmax, chance),
            "plot_hectares": np.where(parcels.area > 0, parcels.area * hectares, np.nan),
            "last_observed_year": extreme(np.fmin, pixels.last_observed),
            "loss_lon": places[0],
            "loss_lat": places[1],
            "is_mapped": total(pixels.is_mapped) > known / 2,
            "last_year": extreme(np.fmax, pixels.last_year, is_lost),
            **{n: extreme(np.fmin, getattr(pixels, n), is_lost) for n in ("first_year", *DATES)},
            **{n: np.where(is_seen, each * hectares, np.nan) for n, each in amounts.items()},
        }
    )


def plot_verdicts(ids: list[str], parcels: pd.DataFrame, map_name: str | None) -> list[Verdict]:
    """Combine the rows of each plot's parcels. A plot gets the worst of their verdicts."""
    plots = parcels.sort_values("rank", kind="stable").groupby("plot")
    sums = ["plot_hectares", "lost_hectares", "lost_hectares_low", "lost_hectares_high"]
    rows = pd.concat(
        [
            plots[["rank", "reason", "loss_lon", "loss_lat"]].first(),
            plots[[*sums, "forest", "known"]].sum(min_count=1),
            plots[["first_year", "last_observed_year", *DATES, "imagery_until"]].min(),
            plots[["p_loss", "last_year", "smallest_visible_hectares", "is_mapped"]].max(),
        ],
        axis=1,
    )
    rows["verdict"] = np.array(WORST_FIRST)[rows.pop("rank")]
    forest, known, is_mapped = (rows.pop(name) for name in ("forest", "known", "is_mapped"))
    rows["forest_share"] = forest / known.where(known > 0)
    rows["forest_hectares"] = forest.where((known > 0) & (rows.plot_hectares > 0))
    rows["forest_source"] = is_mapped.map({True: map_name, False: "the record"}).where(known > 0)
    rows.loc[(rows.reason == NOT_FOREST) & (rows.forest_share > _MAX_UNSEEN), "reason"] = ""
    rows = rows.replace(
        {"reason": "", "smallest_visible_hectares": np.inf, "last_observed_year": 0}, np.nan
    )
    rows = rows.round(
        {name: 2 if "hectares" in name else 3 for name in rows} | {"loss_lon": 5, "loss_lat": 5}
    )
    for name in rows:
        if name.endswith("year"):
            rows[name] = rows[name].astype("Int64")
        elif name in (*DATES, "imagery_until"):
            rows[name] = pd.to_datetime(rows[name], unit="D").dt.date
    found = rows.astype(object).where(rows.notna(), None).to_dict("index")
    absent = {"verdict": "cannot_tell", "reason": "no shape in the file"}
    return [Verdict(name, **found.get(number, absent)) for number, name in enumerate(ids)]
