"""The grid that keeps the pixels of some rasters as they are, and how a run's record holds it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from affine import Affine
from rasterio.warp import transform_bounds

from cpd_core.grid.grid import Grid, apply, same_crs
from cpd_core.grid.unplaced import Unplaced
from cpd_core.grid.utm import UtmZones, utm_code

TILE_SIZE = 2000
POINTS_TILE_SIZE = 20_000  # each tile-year is a file, and points are sparse

# Imagery with a grid of its own is searched for on this one, a square degree at a time.
DEGREES = Grid("EPSG:4326", Affine(0.001, 0, -180, 0, -0.001, 90), (180_000, 360_000), 1000)

Bounds = tuple[float, float, float, float]  # west, south, east and north


def grid_for(rasters: Sequence[Grid], may_grow: bool) -> Grid:
    """Choose the grid on which most of these rasters need no resampling.

    Args:
        rasters: The grid of each scene.
        may_grow: Other scenes may join them later, as in an archive.
    """
    counts = Counter(rasters)
    first, *_ = ordered = [raster for raster, _ in counts.most_common()]
    size = first.affine.a
    if (may_grow or len(counts) > 1) and utm_code(first.crs) and size == -first.affine.e:
        alike = [each for each in reversed(ordered) if each.affine.a == size]
        lattices = {
            code % 100: (code, each.affine.c, each.affine.f)
            for each in alike
            if (code := utm_code(each.crs))
        }
        return UtmZones.of(size, TILE_SIZE, lattices.values())
    wests, souths, easts, norths = zip(
        *(bounds_of(each, first.crs) for each in ordered), strict=True
    )
    west, _, _, north = bounds_of(first, first.crs)
    width, height = np.hypot(size, first.affine.d), np.hypot(first.affine.b, first.affine.e)
    lattice = Affine(float(width), 0, west, 0, -float(height), north)
    corners = np.round(
        [~lattice @ (min(wests), max(norths)), ~lattice @ (max(easts), min(souths))], 3
    )
    (left, top), (right, bottom) = np.floor(corners[0]).tolist(), np.ceil(corners[1]).tolist()
    shape = int(bottom - top), int(right - left)
    return Grid(first.crs, lattice @ Affine.translation(left, top), shape, TILE_SIZE)


def bounds_of(raster: Grid, crs: str) -> Bounds:
    """A raster's bounds in some CRS. In degrees, west beyond east crosses the date line."""
    height, width = raster.shape
    x, y = apply(raster.affine, np.array([0, 0, width, width]), np.array([0, height] * 2))
    own = float(x.min()), float(y.min()), float(x.max()), float(y.max())
    return own if same_crs(raster.crs, crs) else transform_bounds(raster.crs, crs, *own)


def grid_as_record(grid: Grid) -> dict[str, Any]:
    """The grid as JSON can hold it."""
    record = {each.name: getattr(grid, each.name) for each in fields(grid)}
    return record | {"kind": type(grid).__name__, "affine": [*grid.affine[:6]]}


def grid_of_record(record: dict[str, Any]) -> Grid:
    """The inverse of `grid_as_record`."""
    given = record | {"affine": Affine(*record["affine"]), "shape": tuple(record["shape"])}
    if "lattices" in given:
        given["lattices"] = tuple(map(tuple, given["lattices"]))
    return {kind.__name__: kind for kind in (Grid, UtmZones, Unplaced)}[given.pop("kind")](**given)
