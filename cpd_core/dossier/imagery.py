"""Read from the lake what a page shows: the plot's series, and two clear pictures."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import pandas as pd

from cpd_core.dossier.frame import Frame
from cpd_core.lake.layout import Lake
from cpd_core.lake.losses import read_losses
from cpd_core.lake.pixel_years import Block, read_years
from cpd_core.model.kernels.constants import CELL
from cpd_core.model.places import look_up, place_keys
from cpd_core.observations import MISSING, Image, Observations
from cpd_core.plots.cutoff import Cutoff
from cpd_core.query.explain import blocks_in
from cpd_core.report.colours import Colours

_CLEAR = 0.95  # share of the plot, and of the land around it
_RATIOS = {"NBR": ("nir", "mir"), "NDMI": ("nir", "swir16"), "NDVI": ("nir", "red")}


@dataclass
class View:
    """What the lake holds of a frame.

    Attributes:
        lost: (pixel,): it is in the plot, and had a loss that was not surely before the cut-off.
        last_loss: The day on which the last of those was first seen.
        series: By date and sensor: the mean index of the plot's `lost` part and of the `rest`, the
            share that was `clear`, and the `haze`, which snow, shade and bare trees raise too.
        pictures: The values (band, pixel) of the image from before, and of that from after.
    """

    frame: Frame
    lost: np.ndarray
    last_loss: date | None = None
    series: pd.DataFrame = field(default_factory=pd.DataFrame)
    pictures: dict[Image, np.ndarray] = field(default_factory=dict)


def index_of(bands: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    """The name and bands of the index that shows a clearing best."""
    ratios = ((name, pair) for name, pair in _RATIOS.items() if {*pair} <= {*bands})
    band = "ndvi" if "ndvi" in bands else bands[0]
    return next(ratios, (band.upper(), (band,)))


def views_of(lake: Lake, cutoff: Cutoff, frames: Sequence[Frame]) -> list[View]:
    """Each file is read once for the series, and again if it has a chosen picture."""
    run, views = cutoff.run, [View(f, np.zeros(len(f.weights), bool)) for f in frames]
    near: dict[Block, list[View]] = defaultdict(list)
    windows = [frame.pixels[0].window.grown(CELL) for frame in frames]
    for block in blocks_in(lake, run, run.tiles):
        for view, window in zip(views, windows, strict=True):
            if block.window & window:
                near[block].append(view)
    for block, held in near.items():
        _mark_losses(lake, cutoff, block, held)

    sums = defaultdict(list)
    for view, part, at in _parts(lake, cutoff, near, run.years):
        sums[id(view)].append(_sums(view, part, at))
    bands = Colours.of(run.bands).bands
    for view in (view for view in views if sums[id(view)]):
        view.series = _series(sums[id(view)])
        for image in _chosen(view, cutoff.day) if len(view.series) else ():
            view.pictures[image] = np.full((len(bands), len(view.lost)), MISSING)
    for block, held in near.items():
        years = {run.season.first_to_reach(day) for view in held for day, _ in view.pictures}
        for view, part, at in _parts(lake, cutoff, {block: held}, years):
            for image in view.pictures.keys() & part.images:
                values = part.values[[*map(run.bands.index, bands)], part.images.index(image)]
                view.pictures[image][:, at >= 0] = values[:, at[at >= 0]]
    return views


def _mark_losses(lake: Lake, cutoff: Cutoff, block: Block, views: Sequence[View]) -> None:
    losses = read_losses(lake, cutoff.run, block)
    losses = losses.take(~cutoff.sides(losses)[0] & (losses.area > 0))
    for view in (view for view in views if view.frame.shows_loss):
        at = look_up(place_keys(losses.rows, losses.cols), view.frame.pixels[0].places)
        inside = (at >= 0) & (view.frame.weights[at] > 0)
        view.lost[at[inside]] = True
        days = [*losses.first_seen[inside].tolist(), view.last_loss]
        view.last_loss = max(filter(None, days), default=None)


def _parts(
    lake: Lake, cutoff: Cutoff, near: dict[Block, list[View]], years: Collection[int]
) -> Iterator[tuple[View, Observations, np.ndarray]]:
    """Each view with each file that it shows, and where its pixels lie in that file, or −1."""
    for block, views in near.items():
        for n in (n for n, year in enumerate(block.years) if year in years):
            for around in False, True:
                season = block.seasons(slice(n, n + 1))
                for part in read_years(lake, season, cutoff.run.selection, around):
                    places = part.pixels.places
                    for view in views:
                        at = look_up(view.frame.pixels[0].places, places)
                        if part.dates and (at >= 0).any():
                            yield view, part, at


def _sums(view: View, part: Observations, at: np.ndarray) -> dict[str, np.ndarray]:
    """Columns with a row for each image of one file."""

    def band(name: str) -> np.ndarray:
        values = part.values[part.bands.index(name)][:, at[at >= 0]]
        return np.where(values == MISSING, np.nan, values * np.float32(1e-4))

    first, *second = map(band, index_of(part.bands)[1])
    index = (first - second[0]) / np.maximum(first + second[0], 1e-3) if second else first
    haze = 3 * band("red") - band("nir") if {"red", "nir"} <= {*part.bands} else -index
    weights, lost = view.frame.weights[at >= 0], view.lost[at >= 0]
    # The lost land says nothing of haze, but may be all that there is.
    kinds = {
        "rest": (index, weights * ~lost),
        "lost": (index, weights * lost),
        "haze": (haze, 1.01 - lost),
    }
    sums = {"pixels": np.isfinite(index).sum(axis=1), "plot_seen": np.isfinite(index) @ weights}
    for name, (values, by) in kinds.items():
        sums |= {name: np.nan_to_num(values) @ by, f"{name}_seen": np.isfinite(values) @ by}
    return sums | {"date": np.array(part.dates), "sensor": np.array(part.sensors)}


def _series(parts: Sequence[dict[str, np.ndarray]]) -> pd.DataFrame:
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    sums = pd.DataFrame(columns).groupby(["date", "sensor"]).sum()
    sums, series = sums[sums.plot_seen > 0], pd.DataFrame()
    for name in "rest", "lost", "haze":  # the mean of a small part says little of the whole
        seen = sums[f"{name}_seen"]
        series[name] = sums[name] / seen.where((seen > seen.max() / 2) | (name == "haze"))
    shares = (sums[name] / sums[name].max() for name in ("plot_seen", "pixels"))
    return series.assign(clear=np.minimum(*shares))


def _chosen(view: View, cutoff: date) -> list[Image]:
    """The images nearest to the cut-off and to the loss or the present, among the clear ones."""
    days = np.array([day for day, _ in view.series.index], "M8[D]")
    before, after = days <= cutoff, days > cutoff
    if view.last_loss and (after & (days >= view.last_loss)).any():
        after &= days >= view.last_loss
    clear, haze, chosen = view.series.clear.to_numpy(), view.series.haze.to_numpy(), []
    for side, target in (before, cutoff), (after, view.last_loss or days.max()):
        away = np.abs(days - np.datetime64(target)).astype(int)
        for pool in side & (away <= 365) & (clear >= _CLEAR), side & (away <= 730), side:
            if pool.any():
                pool = pool & (clear >= _CLEAR * clear[pool].max())
                pool &= ~(haze > np.nanmedian(haze[pool]))
                chosen.append(view.series.index[np.where(pool, away, np.inf).argmin()])
                break
    return chosen
