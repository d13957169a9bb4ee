"""A lake of synthetic forest whose history is known, with zones, across the edge of two tiles."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import shapely
import xarray as xr

from cpd_core.grid.sinusoidal import modis_grid
from cpd_core.grid.window import Window
from cpd_core.products.season import Season
from tests.helpers import run_in_turn, source_job, write_tiff
from tests.places.farms import write_landsat

GRID, WINDOW = modis_grid(4800), Window(48800, 62388, 48824, 62412)
SCRIPT = "<img src=x onerror=alert(1)> 森林"


def shape_at(top, left, bottom, right):
    """In degrees, from rows and columns of the window."""

    def degrees(xy):
        return np.column_stack(
            GRID.centres(xy[:, 1] + WINDOW.top - 0.5, xy[:, 0] + WINDOW.left - 0.5)
        )

    flat = (top, left) == (bottom, right)
    return shapely.transform(
        shapely.Point(left, top) if flat else shapely.box(left, top, right, bottom), degrees
    )


def save_shapes(path, shapes, field="name"):
    features = [
        {
            "type": "Feature",
            "properties": {field: name},
            "geometry": shape and shape.__geo_interface__,
        }
        for name, shape in shapes
    ]
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return str(path)


ZONES = [
    ("west", shape_at(-2, -2, 26, 3.25)),
    (SCRIPT, shape_at(-2, 3.25, 26, 14.5)),
    ("east", shape_at(-2, 14.5, 10, 26)),
    ("east", shape_at(10, 14.5, 26, 26)),
    ("speck", shape_at(1.25, 1.25, 1.75, 1.75)),
    ("far away", shape_at(100, 100, 102, 102)),
]


@dataclass
class Forest:
    folder: Path
    dates: list
    ndvi: np.ndarray

    def job(self, lake, **changes):
        settings = {"product": "MOD13Q1", "bands": ["ndvi"], "first_day": 129, "last_day": 241}
        return source_job(self.folder / "ndvi.tif", lake, training=None, **settings | changes)

    @property
    def lake(self):
        return str(self.folder / "lake")

    @property
    def cube(self):
        place = GRID.transform(WINDOW)
        coords = {
            "time": np.array(self.dates, "M8[ns]"),
            "y": place.f + place.e * (np.arange(24) + 0.5),
            "x": place.c + place.a * (np.arange(24) + 0.5),
            "spatial_ref": xr.DataArray(0, attrs={"crs_wkt": "a CRS"}),
        }
        values = np.where(self.ndvi == -3000, np.nan, self.ndvi / 1e4)
        return xr.Dataset({"NDVI": (("time", "y", "x"), values)}, coords)


@pytest.fixture(scope="session")
def forest(tmp_path_factory):
    """Rows 0 to 5 are cleared: left of column 6 in 2004, and columns 10 to 15 in 2008.

    The last corner is not seen after 2007, and the pixel at (12, 12) dips in the last year.
    """
    folder, rng = tmp_path_factory.mktemp("forest"), np.random.default_rng(8)
    dates = [
        day for year in range(2001, 2011) for day in Season.between(129, 241, 16, 1).dates(year)
    ]
    years = np.array([day.year for day in dates])
    ndvi = rng.normal(8400, 200, (len(dates), *WINDOW.shape))
    ndvi[years >= 2004, :6, :6] -= 4000
    ndvi[years >= 2008, :6, 10:16] -= 4000
    ndvi[years == 2010, 12, 12] -= 300
    ndvi[years >= 2008, 20:, 20:] = -3000
    write_tiff(folder / "ndvi.tif", np.int16(ndvi), GRID.transform(WINDOW))
    (folder / "timeline.txt").write_text("\n".join(map(str, dates)))
    made = Forest(folder, dates, np.int16(ndvi))
    zones = {"url": save_shapes(folder / "zones.geojson", ZONES)}
    run_in_turn(made.job(made.lake, name=SCRIPT, zones=zones))
    return made


@pytest.fixture(scope="session")
def frontier(tmp_path_factory):
    """The job of tests/places/farms.py, which has been run."""
    run_in_turn(job := write_landsat(tmp_path_factory.mktemp("frontier")))
    return job
