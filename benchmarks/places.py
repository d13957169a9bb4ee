"""What zones add to a run, and how quick the map is, on a synthetic tile or its first rows."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import rasterio
import shapely

from benchmarks.granules import GRID, TILE, YEARS, first_rows
from benchmarks.process import run_flow, workbench
from benchmarks.tables import heading, row
from cpd_core.grid.sinusoidal import CRS
from cpd_core.grid.window import Window
from cpd_core.lake.runs import read_run
from cpd_core.products.season import Season
from cpd_core.query.tables import open_lake
from cpd_core.viewer.atlas import Atlas
from cpd_core.viewer.server import Viewer

SEASON = Season((129, 145, 161))
_ZONES_A_TILE = 5000


def write_imagery(folder: Path, window: Window) -> dict[str, Any]:
    """NDVI alone, so that the run is short. A tenth of it is cleared. Returns its job."""
    (ndvi := folder / "ndvi").mkdir()
    rng, (height, width) = np.random.default_rng(0), window.shape
    patches = rng.integers(YEARS[1], YEARS[1] + 10 * len(YEARS), (height // 8 + 1, width // 8))
    cleared_in = np.kron(patches, np.ones((8, 8), int))[:height]
    profile = {"crs": CRS, "transform": GRID.transform(window), "count": 1, "dtype": "int16"}
    for when in (day for year in YEARS for day in SEASON.dates(year)):
        with rasterio.open(ndvi / f"ndvi_{when}.tif", "w", "GTiff", width, height, **profile) as f:
            f.write(np.int16(rng.normal(8400 - 4000 * (cleared_in <= when.year), 200)), 1)
    job = {"product": "MOD13A1", "bands": ["ndvi"], "first_year": YEARS[0], "last_day": 161}
    return job | {"lake": f"{folder}/lake", "source": {"url": str(ndvi)}}


def write_zones(path: Path, window: Window) -> int:
    """A partition into cells of about a hundred corners each."""
    count, place = _ZONES_A_TILE * window.shape[0] // GRID.tile_size, GRID.transform(window)
    whole = shapely.box(*place @ (0, 0), *place @ window.shape[::-1])
    seeds = np.random.default_rng(0).uniform(whole.bounds[:2], whole.bounds[2:], (count, 2))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds)))
    shapes = shapely.to_wkb(shapely.segmentize(shapely.intersection(cells, whole), 600))
    names = np.arange(count).astype(str).astype(object)
    pyogrio.raw.write(str(path), shapes, [names], ["name"], geometry_type="Polygon", crs=CRS)
    return count


def seconds(call: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    call(*arguments)
    return time.perf_counter() - start


def time_the_map(lake_url: str, window: Window) -> None:
    lake = open_lake(lake_url)
    lon, lat = GRID.centres(*np.reshape(window, (2, 2)).mean(axis=0))
    x, y = 64 * (lon / 360 + 0.5), 64 * (0.5 - np.arcsinh(np.tan(np.radians(lat))) / 2 / np.pi)
    heading("The map", ["Request", "First, s", "Again, s"])
    with Viewer(Atlas(lake, read_run(lake)), 0) as viewer:
        years = {"from": str(YEARS[1]), "to": str(YEARS[-1])}
        asks = {
            name: (f"/tiles/6/{int(x)}/{int(y)}.png", years | {"layer": name})
            for name in viewer.atlas.layers
        }
        asks |= {
            "zones": ("/zones.json", {}),
            "click": ("/pixel.svg", {"lon": str(lon), "lat": str(lat)}),
        }
        for name, ask in asks.items():
            row(name, *(f"{seconds(viewer.answer, *ask):.2f}" for _ in range(2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=440, help="2400 is a whole tile")
    window = first_rows(TILE, parser.parse_args().rows)
    with workbench() as folder:
        job, count = write_imagery(folder, window), write_zones(folder / "zones.gpkg", window)
        zoned = job | {"lake": f"{folder}/zoned", "zones": {"url": f"{folder}/zones.gpkg"}}
        run_flow("run", job | {"lake": f"{folder}/compiled", "last_year": YEARS[1]})
        heading("A run", ["Zones", "Cost"])
        for zones, each in (0, job), (count, zoned):
            row(zones, run_flow("run", each))
        time_the_map(f"{folder}/zoned", window)


if __name__ == "__main__":
    main()
