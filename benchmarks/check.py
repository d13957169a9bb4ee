"""How `cpd check` grows with the number of plots, on the first rows of a synthetic tile."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import pyogrio.raw
import shapely

from benchmarks.granules import GRID, TILE, YEARS, first_rows
from benchmarks.places import write_imagery
from benchmarks.process import Cost, run_flow, watch, workbench
from benchmarks.tables import heading, row
from cpd_core.grid.grid import apply
from cpd_core.grid.sinusoidal import CRS
from cpd_core.grid.window import Window


def write_plots(path: Path, window: Window, count: int) -> None:
    """Outlines of 12 corners, from 10 to 500 ha."""
    rng, place = np.random.default_rng(0), GRID.transform(window)
    centres = shapely.points(*apply(place, *rng.uniform(0, window.shape[::-1], (count, 2)).T))
    radii = np.sqrt(1e4 * np.exp(rng.uniform(np.log(10), np.log(500), count)) / 3)
    shapes, names = shapely.to_wkb(shapely.buffer(centres, radii, quad_segs=3)), np.arange(count)
    pyogrio.raw.write(str(path), shapes, [names], ["id"], geometry_type="Polygon", crs=CRS)


def cost_of(*arguments: object) -> Cost:
    """Of a command, with Python's start."""
    start = time.perf_counter()
    _, peak = watch([sys.executable, "-m", "flows", *map(str, arguments)])
    return Cost(time.perf_counter() - start, peak)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=440, help="2400 is a whole tile")
    window = first_rows(TILE, parser.parse_args().rows)
    with workbench() as folder:
        run_flow("run", write_imagery(folder, window))
        heading(
            "cpd check", ["Plots", "The verdicts", "With a GeoPackage and a dossier", "Dossier, MB"]
        )
        for count in 1000, 10_000, 40_000:
            write_plots(plots := folder / f"{count}.gpkg", window, count)
            asked = "check", plots, "--after", YEARS[4], "--lake", folder / "lake", "--csv"
            costs = cost_of(*asked), cost_of(*asked, "--out", folder / "out.gpkg")
            row(f"{count:,}", *costs, f"{(folder / 'out.html').stat().st_size / 1e6:.0f}")


if __name__ == "__main__":
    main()
