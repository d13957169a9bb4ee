"""Other methods, run through their public interfaces. x is (pixel, year, band, date) unless said.

zeit-cdts is under the GPL. It is installed for these benchmarks alone, and cpd never imports it.
"""

import warnings
from collections.abc import Callable, Sequence
from datetime import date
from typing import Any

import numpy as np
import pyxccd
import xarray
import zeit
from nrt.monitor.ewma import EWMA
from pyxccd.utils import getcategory_sccd

from cpd_core.products.season import Season

Loss = tuple[int, date, date]  # its pixel, when it was first seen, and when it was confirmed
Looks = tuple[np.ndarray, np.ndarray]  # a pixel's clear dates as ordinals, and values (band, date)


def calendar(season: Season, years: Sequence[int]) -> list[date]:
    return [day for year in years for day in season.dates(year)]


def by_date(x: np.ndarray) -> np.ndarray:
    """(pixel, date of the whole record, band)."""
    return x.transpose(0, 1, 3, 2).reshape(len(x), -1, x.shape[2])


def sccd(x: np.ndarray, dates: Sequence[date]) -> Callable[[], Any]:
    """A call that runs S-CCD on one core. Its input is laid out beforehand, so is not timed."""
    values = np.ascontiguousarray(by_date(x).clip(1, 9999).transpose(1, 2, 0))[:, :, None]
    coordinates = {"time": np.array(dates, "M8[ns]"), "band": [f"b{n}" for n in range(x.shape[2])]}
    cube = xarray.DataArray(values, coordinates, ("time", "band", "y", "x"))
    return lambda: zeit.sccd(cube, n_jobs=1)


def cold(
    x: np.ndarray, dates: Sequence[date], level: float = 0.99
) -> Callable[[], list[list[tuple[date, np.ndarray]]]]:
    """A call that gives each pixel's confirmed breaks, and their sizes in each band.

    COLD's settings are the published ones, where `level` is the chi-square threshold.
    """
    series, days = by_date(x), np.array([day.toordinal() for day in dates])
    flags = np.where(np.isnan(series).any(axis=2), 4, 0)  # Fmask's cloud and clear
    values = np.nan_to_num(series).clip(1, 9999).astype(np.int64)

    def breaks(pixel: int) -> list[tuple[date, np.ndarray]]:
        try:
            segments = pyxccd.cold_detect_flex(
                days, values[pixel], flags[pixel], lam=20, p_cg=level
            )
        except Exception as error:  # it raises a bare Exception where it can fit no model
            if "no change records" not in str(error).lower():
                raise
            return []
        confirmed = (s for s in segments if s["change_prob"] == 100)
        return [(date.fromordinal(s["t_break"]), s["magnitude"]) for s in confirmed]

    return lambda: [breaks(pixel) for pixel in range(len(x))]


def clear_looks(dates: np.ndarray, x: np.ndarray) -> list[Looks]:
    """x (pixel, date, band) with Landsat's six bands, laid out for `breaks`."""
    days, clear = np.array([day.toordinal() for day in dates.tolist()]), ~np.isnan(x).any(axis=2)
    return [
        (days[seen], np.ascontiguousarray(values[seen].T.clip(1, 9999), np.int64))
        for values, seen in zip(x, clear, strict=True)
    ]


def breaks(method: str, series: Sequence[Looks], level: float = 0.99, run: int = 6) -> list[Loss]:
    """The breaks of pyxccd's "COLD" or "S-CCD", without those that it calls greening.

    A break takes a `run` of anomalies, so that many looks are the soonest that can confirm it.
    """
    losses = []
    for pixel, (days, bands) in enumerate(series):
        zeros = np.zeros_like(days)  # no thermal band, and Fmask's clear
        if method == "COLD":
            found = pyxccd.cold_detect(days, *bands, zeros, zeros, p_cg=level, conse=run)
            found = found[found["change_prob"] == 100]
        else:
            found = pyxccd.sccd_detect(days, *bands, zeros, p_cg=level, conse=run).rec_cg
        for number, each in enumerate(found):
            if getcategory_sccd(found, number) == 1:  # COLD's rule for greening is the same
                first = np.searchsorted(days, each["t_break"])
                seen = days[first : first + run]
                losses.append((pixel, date.fromordinal(seen[0]), date.fromordinal(seen[-1])))
    return losses


def ewma(dates: np.ndarray, x: np.ndarray, start: np.datetime64, limit: float) -> list[Loss]:
    """nrt's EWMA chart of the burn ratio, fitted to all that comes before `start`.

    By itself nrt stops at a pixel's first alarm of either sign, and gives only that date. Here
    each fall through the lower limit is a loss, first seen when the chart passed half the limit.
    """
    ratio = ((x[..., 3] - x[..., 5]) / (x[..., 3] + x[..., 5])).T[:, None]
    places = {"time": dates.astype("M8[ns]"), "y": [0], "x": np.arange(len(x))}
    chart = EWMA(trend=False, sensitivity=limit, threshold_outlier=np.inf, update_mask=False)
    chart.fit(xarray.DataArray(ratio, places, ("time", "y", "x"))[dates < start])
    losses, since, told = [], np.full(len(x), "NaT", "M8[D]"), np.zeros(len(x), bool)
    for when, image in zip(dates[dates >= start], ratio[dates >= start], strict=True):
        chart.monitor(image, when.astype("M8[s]").item())
        fall = -chart.process[0] / chart.boundary[0]
        since = np.where(fall > 0.5, np.fmin(since, when), np.datetime64("NaT", "D"))
        new = np.flatnonzero((fall >= 1) & ~told).tolist()
        losses += [(pixel, since[pixel].item(), when.item()) for pixel in new]
        told = fall >= 1
    return losses


def yearly_ndvi(x: np.ndarray, bands: Sequence[str]) -> np.ndarray:
    """The season's median (pixel, year), from 0 to 1."""
    if "ndvi" in bands:
        ndvi = x[:, :, bands.index("ndvi")] / 10000
    else:
        red, nir = x[:, :, bands.index("red")], x[:, :, bands.index("nir")]
        ndvi = (nir - red) / np.maximum(nir + red, 1)
    with warnings.catch_warnings(action="ignore"):  # for years with no data
        return np.nanmedian(ndvi, axis=2)


def landtrendr(ndvi: np.ndarray, years: Sequence[int]) -> np.ndarray:
    """Its fitted NDVI (pixel, year)."""
    cube = xarray.DataArray(ndvi.T[:, None] * 10000, dims=("time", "y", "x"))
    result = zeit.landtrendr(cube, years=list(years), direction="loss", fitted=True, n_jobs=1)
    return result["fitted"].to_numpy()[:, 0].T / 10000
