"""Decide plots' verdicts from the pixels under them. docs/plots.md has the rules in words."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from cpd_core.grid.grid import Grid
from cpd_core.model.adaptive.line import TO_BARE
from cpd_core.model.adaptive.sensitivity import BY_CHANCE, p_value
from cpd_core.model.events import DATES
from cpd_core.model.kernels.constants import TRUST
from cpd_core.plots.evidence import first_dates
from cpd_core.plots.overlay import Overlay, Parcels

WORST_FIRST = ("loss", "cannot_tell", "no_loss")
NOT_FOREST, NEAR = "not forest at the cut-off", "a loss near the cut-off"
UNMAPPED = "a loss on land that the map does not call forest"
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
    last_observed: date | None = None


def parcel_verdicts(grid: Grid, over: Overlay) -> pd.DataFrame:
    """A row for each parcel. Each is judged alone, or a small one would pass for a speck."""
    parcels, parcel, share, pixels = over.parcels, over.parcel, over.share, over.pixels
    reported, lost = pixels.certain + pixels.undated + pixels.open_land, _certain_losses(over)
    is_lost, has_loss = lost > 0, over.sum(lost) > 0
    stood = (pixels.forest > 0) & (share >= over.extreme(np.fmax, share)[parcel] / 2)
    smallest, forest = over.median(pixels.smallest, stood), over.area(pixels.forest)
    doubts = _doubts(over, reported, smallest, stood)
    is_unsure = np.any([*doubts.values()], axis=0)
    reasons = doubts | {
        UNMAPPED: _matters(over, pixels.unmapped),
        NOT_FOREST: forest <= _MAX_UNSEEN * parcels.extent,
        "only specks of loss": over.area(reported) > 0,
    }
    # Specks that were let pass, and slivers at the edge, say little of the parcel.
    chance = pixels.chance * np.minimum(2 * share / np.minimum(parcels.extent, 1)[parcel], 1)
    chance *= is_unsure[parcel] | (reported + pixels.possible == 0)
    speck = np.minimum(_least_patch(parcels), DOUBT_SHARE * parcels.extent)
    areas = {
        **_range_of(over, is_lost),
        "smallest_visible_hectares": np.where(smallest > 1, np.inf, np.maximum(smallest, speck)),
        "forest": forest,
        "forest_hectares": np.where(parcels.area > 0, forest, np.nan),
        "known": over.area(np.isfinite(pixels.forest)),
        "mapped": over.area(pixels.is_mapped),
    }
    columns = {
        "plot": parcels.plot,
        "rank": np.select([has_loss, is_unsure], [0, 1], 2),
        "reason": np.select([has_loss, *reasons.values()], ["", *reasons], ""),
        "p_loss": over.extreme(
            np.fmax, np.where(has_loss[parcel], pixels.chance * is_lost, chance)
        ),
        "plot_hectares": np.where(parcels.area > 0, parcels.area * parcels.hectares, np.nan),
        "first_year": over.extreme(np.fmin, pixels.first_year, is_lost),
        "last_year": over.extreme(np.fmax, pixels.last_year, is_lost),
        **_place_of(grid, over, np.where(has_loss[parcel], lost, reported * share)),
    }
    dated = np.where(has_loss[parcel], is_lost, (pixels.undated > 0) & doubts[NEAR][parcel])
    days = {name: getattr(pixels, name)[dated] for name in DATES}
    columns |= first_dates(parcel[dated], len(has_loss), days)
    for name in "last_observed_year", "last_observed":
        columns[name] = over.extreme(np.fmin, getattr(pixels, name))
    hectares = np.where(over.area(1.0) > 0, parcels.hectares, np.nan)
    return pd.DataFrame(columns | {name: area * hectares for name, area in areas.items()})


def _least_patch(parcels: Parcels) -> np.ndarray:
    return np.maximum(LEAST_HECTARES / parcels.hectares, 0.5)


def _certain_losses(over: Overlay) -> np.ndarray:
    """The share of each pixel that makes its parcel's verdict `loss`."""
    extent, parcel = over.parcels.extent, over.parcel
    # A loss in a pixel on the edge may be a neighbour's. This much of it cannot be.
    inside = over.inside(np.minimum(over.pixels.certain, 1))
    inside *= (over.share >= 0.5) | ((extent < 1) | (over.sum(inside) >= extent / 2))[parcel]
    is_wide = over.sum(inside) >= LOSS_SHARE * extent - 1e-6
    # Blur and an image's offset carry a neighbour's clearing a little way over the fence. So a
    # patch needs a pixel that is well inside, or wholly inside and mostly lost.
    is_full = (over.share > 0.99) & (over.sum(inside) > 0)[parcel]
    is_core = (inside > 0) & (over.is_surrounded(is_full) | (is_full & (inside >= 0.5)))
    is_patch = over.patch(inside) >= _least_patch(over.parcels)[parcel]
    return inside * (is_wide[parcel] | (is_patch & (over.patch(inside, is_core) > 0)))


def _doubts(
    over: Overlay, reported: np.ndarray, smallest: np.ndarray, stood: np.ndarray
) -> dict[str, np.ndarray]:
    """Each reason for `cannot_tell`, and the parcels that have it. The first is the one given."""
    pixels, extent = over.pixels, over.parcels.extent
    # A slight fall that a large parcel shares is a dry year, and not a clearing.
    others = (over.area(pixels.forest) - 1).clip(0)
    shared = np.nan_to_num(over.median(pixels.slight_fall, stood)) * others / (others + TRUST)
    falls = np.maximum(pixels.fall, pixels.slight_fall - shared[over.parcel])
    doubtful = np.fmax(reported + pixels.possible, _suspected(over, falls))
    # Intact forest has lone alerts that were withdrawn, so only a patch of them counts in full.
    is_close = _matters(over, doubtful) | _is_patch(over, pixels.withdrawn) | (smallest > 1)
    return {
        "outside the imagery": over.area(1.0) < (1 - _MAX_UNSEEN) * extent,
        "not observed": over.area(pixels.unseen) > _MAX_UNSEEN * extent,
        NEAR: _matters(over, pixels.undated),
        "a loss on land that may not have been forest": _matters(over, pixels.open_land),
        "a loss too small or too near the edge to be sure": _matters(over, pixels.certain),
        "too little of the last season seen": over.area(pixels.barely_seen) > _MAX_UNSEEN * extent,
        "a fall was taken for weather": _matters(over, _suspected(over, pixels.weather)),
        # It must be possible to see the loss of half of its largest part within one pixel.
        "too small for the pixel": over.extreme(np.fmax, over.share) < (2 * smallest).clip(0, 0.99),
        "too close to call": is_close,
        "a fall on the latest dates": _matters(over, pixels.late_fall),
    }


def _matters(over: Overlay, amount: np.ndarray) -> np.ndarray:
    """Whether what may have been lost is enough, in one place or in all, to rule out `no_loss`."""
    return _is_patch(over, amount) | (over.area(amount) >= DOUBT_SHARE * over.parcels.extent)


def _is_patch(over: Overlay, amount: np.ndarray) -> np.ndarray:
    return over.extreme(np.fmax, over.patch(amount * over.share)) >= _least_patch(over.parcels)


def _suspected(over: Overlay, falls: np.ndarray) -> np.ndarray:
    """The smallest loss in each pixel whose fall stands out among its parcel's pixels.

    This is Benjamini and Hochberg's test, which allows for how many of them there are.
    """
    weights = np.minimum(over.share / np.minimum(over.parcels.extent, 1)[over.parcel], 1)
    sizes, order = over.sum(weights), np.lexsort((-falls, over.parcel))
    rank = np.empty(len(order))
    rank[order] = weights[order].cumsum() - (sizes.cumsum() - sizes)[over.parcel[order]]
    passes = p_value(falls) * sizes[over.parcel] <= BY_CHANCE * rank
    least = over.extreme(np.fmin, falls, passes)[over.parcel]
    return np.where(falls >= least, over.pixels.smallest.clip(0, 1), 0)


def _range_of(over: Overlay, is_lost: np.ndarray) -> dict[str, np.ndarray]:
    """In a pixel on the edge, the loss may lie as far inside or outside as it can."""
    pixels, share, most = over.pixels, over.share, over.pixels.most.copy()
    # A clearing's rim may lie in the next pixel, and be too small to be reported there.
    pairs = over.neighbours((over.sum(is_lost) > 0)[over.parcel])
    rim = pairs[is_lost[pairs].any(axis=1)]
    most[rim] = np.fmax(most[rim], pixels.smallest[rim].clip(0, 1))
    # A size may be greenness, by which part of a pixel that is very bare reads as all of it.
    least = pixels.least / np.where(over.is_surrounded(is_lost), 1, TO_BARE)
    return {
        "lost_hectares": over.area(pixels.lost),
        "lost_hectares_low": over.sum(over.inside(least)),
        "lost_hectares_high": over.sum(np.maximum(np.minimum(most, share), pixels.lost * share)),
    }


def _place_of(grid: Grid, over: Overlay, amount: np.ndarray) -> dict[str, np.ndarray]:
    """Where to look: at the most changed pixel of the largest patch."""
    rows, cols = over.pixels.rows, over.pixels.cols
    ranked = np.lexsort((cols, rows, amount, over.patch(amount)))
    ranked, places = ranked[amount[ranked] > 0], np.full((2, len(over.parcels.plot)), np.nan)
    places[:, over.parcel[ranked]] = grid.centres(rows[ranked], cols[ranked])
    return {"loss_lon": places[0], "loss_lat": places[1]}


def plot_verdicts(ids: list[str], parcels: pd.DataFrame, map_name: str) -> list[Verdict]:
    """Combine the rows of each plot's parcels. A plot gets the worst of their verdicts."""
    plots = parcels.sort_values(
        ["rank", "lost_hectares", "reason"], ascending=[True, False, False]
    ).groupby("plot")
    sums = ["plot_hectares", "lost_hectares", "lost_hectares_low", "lost_hectares_high"]
    rows = pd.concat(
        [
            plots[["rank", "reason", "loss_lon", "loss_lat"]].first(),
            plots[[*sums, "forest_hectares", "forest", "known", "mapped"]].sum(min_count=1),
            plots[["first_year", "last_observed_year", "last_observed"]].min(),
            plots[["p_loss", "last_year", "smallest_visible_hectares"]].max(),
        ],
        axis=1,
    )
    worst = parcels[parcels["rank"] == parcels["plot"].map(rows["rank"])]
    days = {name: worst[name].to_numpy() for name in DATES}
    rows = rows.assign(**first_dates(rows.index.get_indexer(worst["plot"]), len(rows), days))
    rows["verdict"] = np.array(WORST_FIRST)[rows.pop("rank")]
    forest, known, mapped = (rows.pop(name) for name in ("forest", "known", "mapped"))
    rows["forest_share"] = forest / known.where(known > 0)
    rows["forest_hectares"] = rows.forest_hectares.where(known > 0)
    sources = [map_name, f"{map_name} and the record"], "the record"
    rows["forest_source"] = np.select([mapped > (1 - _MAX_UNSEEN) * known, mapped > 0], *sources)
    rows["forest_source"] = rows.forest_source.where(known > 0)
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
        elif name in (*DATES, "last_observed"):
            rows[name] = pd.to_datetime(rows[name], unit="D").dt.date
    found = rows.astype(object).where(rows.notna(), None).to_dict("index")
    absent = {"verdict": "cannot_tell", "reason": "no shape in the file"}
    return [Verdict(name, **found.get(number, absent)) for number, name in enumerate(ids)]
