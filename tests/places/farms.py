"""Synthetic Landsat of a frontier, in which each farm has a known history."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

from tests.scenes.landscape import BANDS, FOREST, PASTURE, Frame, job_for, transformer

FRAME, FINE = Frame.at(side=80, edge=15), 10  # the truth has FINE cells along a pixel's side
DAYS = [date(2016, 1, 10) + timedelta(16 * n) for n in range(8 * 23 - 1)]
AFTER = date(2020, 12, 31)


def box(top, left, bottom, right):
    """In degrees, from rows and columns of the frame."""

    def degrees(cols, rows):
        return transformer(FRAME.crs).transform(
            *FRAME.transform @ (cols, rows), direction="INVERSE"
        )

    return shapely.transform(shapely.box(left, top, right, bottom), degrees, interleaved=False)


def share_of(top, left, bottom, right):
    """(row, col): how much of each pixel lies in a box."""
    fine = np.zeros((80 * FINE, 80 * FINE))
    fine[round(top * FINE) : round(bottom * FINE), round(left * FINE) : round(right * FINE)] = 1
    return fine.reshape(80, FINE, 80, FINE).mean(axis=(1, 3))


# The place of each clearing, and its day.
CLEARINGS = {
    "ragged": ((3.4, 3.7, 11.8, 12.2), date(2022, 3, 1)),
    "next door, in autumn": ((3, 12.2, 9, 18), date(2022, 10, 15)),
    "before": ((3, 24, 9, 30), date(2020, 5, 1)),
    "at the cut-off": ((14, 24, 20, 30), date(2020, 12, 28)),
    "half a hectare": ((30, 10, 32, 13), date(2021, 7, 1)),
    "along a fence": ((42, 0, 78, 2.5), date(2022, 7, 1)),
    "under cloud": ((34, 70, 38, 78), date(2023, 8, 1)),
    "a fallen tree": ((60, 20, 61, 20.6), date(2022, 7, 1)),
}
CROPS, OLD_PASTURE = (3, 50, 15, 62), (20, 50, 32, 62)
WOODLAND, HARVESTS = (3, 68, 9, 74), (14, 68, 20, 74)
BRIEFLY_BARE = (35, 56, 37, 59), (36, 44, 37, 45)  # half a hectare, and one pixel


def write_landsat(folder):
    """Returns its job."""
    rng, days = np.random.default_rng(3), np.array(DAYS)[:, None, None]
    bare = sum(share_of(*where) * (days >= day) for where, day in CLEARINGS.values())
    # The crops are as green as forest in every other year.
    odd = np.array([day.year % 2 for day in DAYS])[:, None, None]
    bare = bare + share_of(*OLD_PASTURE) + share_of(*CROPS) * (0.1 + 1.2 * odd)
    bare = bare + share_of(*WOODLAND) * np.where(days < date(2022, 3, 1), 0.5, 1)
    # Other crops are bare for three months of each year, at dates that shift.
    since = [day.timetuple().tm_yday - 175 - 15 * (day.year % 3 - 1) for day in DAYS]
    bare = bare + 1.2 * share_of(*HARVESTS) * np.isin(since, range(90))[:, None, None]
    briefly = (days >= date(2021, 9, 20)) & (days < date(2021, 12, 20))
    bare = bare + briefly * sum(share_of(*where) for where in BRIEFLY_BARE)
    clouded = rng.random((len(DAYS), 1, 1)) < 0.3
    clouded = clouded | ((days > date(2023, 7, 15)) & (share_of(*CLEARINGS["under cloud"][0]) > 0))
    layers = {}
    for band in BANDS:
        values = FOREST[band] + bare * (PASTURE[band] - FOREST[band])
        values = values + rng.normal(0, 20 + FOREST[band] / 25, values.shape)
        layers[band] = ("time", "y", "x"), np.where(clouded, np.nan, values / 1e4).astype("f4")
    x, y = FRAME.transform @ (np.arange(80) + 0.5, np.arange(80) + 0.5)
    crs = xr.DataArray(0, attrs={"crs_wkt": pyproj.CRS(FRAME.crs).to_wkt()})
    cube = xr.Dataset(layers, {"time": pd.to_datetime(DAYS), "y": y, "x": x, "spatial_ref": crs})
    cube.to_netcdf(folder / "landsat.nc", engine="h5netcdf")
    return job_for(folder / "landsat.nc", folder / "lake", first_year=2016)
