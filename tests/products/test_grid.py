"""Grids in any CRS, and MODIS's beside its closed formula."""

import numpy as np
import pytest
import shapely
from affine import Affine

from cpd_core.grid.grid import Grid, Tile
from cpd_core.grid.region import Region
from cpd_core.grid.sinusoidal import modis_grid
from cpd_core.grid.window import Window

ALASKA = Grid("EPSG:3338", Affine(100, 0, -2.2e6, 0, -100, 2.4e6), (20_000, 37_001), 1000)
FIJI = Grid("EPSG:32760", Affine(30, 0, 7e5, 0, -30, 8.2e6), (999, 9999))


def test_the_modis_grid_follows_its_formula(rng):
    lon, lat = rng.uniform(-180, 180, 1000), rng.uniform(-90, 90, 1000)
    formula = (90 - lat) * 480, (180 + lon * np.cos(np.radians(lat))) * 480
    np.testing.assert_allclose(modis_grid(4800).place(lon, lat), formula, atol=1e-6)
    assert modis_grid(2400).pixel_hectares == pytest.approx(21.4659, abs=1e-4)


def test_the_corners_of_the_world_map_are_not_land():
    rows, cols = np.array([2400, 21_600]), np.array([0, 0])  # at 80° N, and on the equator
    region = Region(modis_grid(2400))
    assert [
        region.with_surroundings(Window(r, c, r + 1, c + 1))[0][0]
        for r, c in zip(rows, cols, strict=True)
    ] == [False, True]
    grid = modis_grid(2400)
    assert grid.box(grid.window(Tile(35, 10))) == pytest.approx((172.62, -20, 180, -10), abs=0.01)


@pytest.mark.parametrize("grid", [ALASKA, FIJI])
def test_every_pixel_holds_its_own_centre_across_the_date_line(grid, rng):
    rows, cols = (rng.integers(size, size=1000) for size in grid.shape)
    lon, lat = grid.centres(rows, cols)
    assert -180 <= lon.min() < -170 and 170 < lon.max() <= 180
    np.testing.assert_array_equal(grid.pixel_at(lon, lat), (rows, cols))
    assert Region(grid).holds(rows, cols).all()


def test_the_last_tile_ends_with_the_grid():
    assert ALASKA.window(Tile(37, 19)) == Window(19_000, 37_000, 20_000, 37_001)
    assert not ALASKA.window(Tile(38, 0))


def test_the_share_that_is_read_is_that_of_the_regions_cells():
    plots = shapely.box(38, 38, 42, 42) | shapely.box(130, 10, 131, 11)  # in five cells of eight
    region = Region(modis_grid(2400), outline=shapely.transform(plots, lambda xy: xy + 24_000))
    window = Window(24_000, 24_000, 24_080, 24_160)
    assert region.share_read(window) == region.with_surroundings(window)[1].mean() == 5 / 8
