"""Made-up series of forest, spelt as each sensor stores them."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

from cpd_core.job.schema import Job
from cpd_core.observations import MISSING
from cpd_core.sources.catalogue import survey
from cpd_core.sources.imagery import open_imagery
from cpd_core.sources.request import Request
from tests.helpers import merged

BANDS = ["blue", "green", "red", "nir", "swir16", "mir"]
FOREST = np.array([220, 440, 330, 3300, 1540, 660])  # whole numbers as Landsat's DN too
CLEARED = np.array([660, 990, 1320, 2420, 3080, 2200])
CLEAR, CLOUD = 21824, 22280  # QA_PIXEL
NAMES = {
    "TM": [f"SR_B{n}" for n in (1, 2, 3, 4, 5, 7)],
    "ETM+": [f"SR_B{n}" for n in (1, 2, 3, 4, 5, 7)],
    "OLI": [f"SR_B{n}" for n in (2, 3, 4, 5, 6, 7)],
    "MSI": ["B2", "B3", "B4", "B8A", "B11", "B12"],
    "S30": ["B2", "B3", "B4", "B8A", "B11", "B12"],
    "L30": ["B2", "B3", "B4", "B5", "B6", "B7"],
}


def dn(values):
    """Reflectance × 10000 as Landsat stores it."""
    return np.rint((np.asarray(values) + 2000) / 0.275).astype(int)


def dates_in(years, days=(130, 190, 250)):
    return [date(year, 1, 1) + timedelta(day - 1) for year in years for day in days]


def truth(images, points=3):
    """A row for each point and (date, sensor). No two have the same values."""
    rows = [
        {"point_id": f"p{p}", "lon": -55 + p / 100, "lat": -11.0, "date": when, "sensor": sensor}
        | dict(zip(BANDS, FOREST + 11 * p + n, strict=True))
        for n, (when, sensor) in enumerate(images)
        for p in range(points)
    ]
    return pd.DataFrame(rows)


def forest(rng, dates, pixels, cleared=0, since=date.max):
    """Noisy values (date, pixel, band). The first `cleared` pixels are cleared from `since`."""
    gone = np.array([when >= since for when in dates])[:, None] & (np.arange(pixels) < cleared)
    values = np.where(gone[..., None], CLEARED, FOREST)
    return np.rint(values * rng.normal(1, 0.04, values.shape)).astype(int)


def job_for(url, product, lake="unused", **changes):
    settings = {"lake": str(lake), "product": product, "first_year": 1985}
    return Job.model_validate(merged(settings | {"source": {"url": str(url)}}, changes))


def saved(table, path):
    path.parent.mkdir(exist_ok=True)
    table.to_csv(path, index=False)
    return path


def read(job):
    """What ingest would store of a job's tables, with the columns of the view `observations`."""
    request, parts = Request.of(job), []
    for unit in open_imagery(request, survey(request)).tile_years():
        found = unit.observations
        image, point = np.nonzero((found.values != MISSING).any(axis=0))
        values = np.where(found.values == MISSING, np.nan, found.values)[:, image, point]
        about = {"point_id": found.pixels.ids[point], "date": np.array(found.dates)[image]}
        about["sensor"] = np.array(found.sensors)[image]
        parts.append(pd.DataFrame(about | dict(zip(found.bands, values, strict=True))))
    return pd.concat(parts)


def assert_holds(found, expected, bands=BANDS):
    """The same images and values. Ids are left out, since some tables have none."""
    found, expected = (each.sort_values(["date", "sensor", bands[0]]) for each in (found, expected))
    assert [*zip(found.date, found.sensor, strict=True)] == [
        *zip(expected.date, expected.sensor, strict=True)
    ]
    np.testing.assert_array_equal(found[bands].to_numpy(float), expected[bands].to_numpy(float))
