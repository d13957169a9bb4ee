"""References, zones and plots on a grid that is not MODIS's: UTM at 30 m."""

import numpy as np
import pytest
import shapely
from affine import Affine
from pyproj import Geod

from cpd_core.assess.references import ReferenceReader
from cpd_core.grid.grid import Grid
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.region import on_grid
from cpd_core.grid.window import Window
from cpd_core.job.schema import Reference, Zones
from cpd_core.places.shares import shares_of
from cpd_core.places.zones import ZoneReader, zone_areas
from cpd_core.plots.read import read_plots
from cpd_core.products.season import Season
from cpd_core.storage.store import Storage
from tests.helpers import write_tiff
from tests.places.conftest import save_shapes

GRID = Grid("EPSG:32721", Affine(30, 0, 600_000, 0, -30, 8_800_000), (6000, 6000), 1000)
WINDOW = Window(3000, 2000, 3002, 2004)
PIXELS = Pixels(*WINDOW.pixels())
HALF = np.tile([1, 1, 0.5, 0], 2)  # the share of each pixel that lies west of column 2002.5
close = np.testing.assert_allclose


def in_degrees(shape):
    return shapely.transform(shape, lambda x, y: GRID.centres(y - 0.5, x - 0.5), interleaved=False)


WEST = in_degrees(shapely.box(1990, 2990, 2002.5, 3010))


def shares(url, kind, grid=GRID, pixels=PIXELS, **options):
    reference = Reference(url=str(url), kind=kind, **options)
    reader = ReferenceReader(reference, Storage(), grid, Season.between(129, 241, 16, 1))
    return reader.open([2008, 2009])(pixels)


def test_a_class_map_in_the_same_crs(tmp_path):
    codes = np.uint8([[15] * 5 + [3] * 3] * 4)
    write_tiff(tmp_path / "2009.tif", codes, GRID.transform(WINDOW) @ Affine.scale(0.5), GRID.crs)
    close(shares(tmp_path, "class_maps", background=[3])[:, 1], HALF)


def test_a_mosaic_in_degrees_with_a_tile_that_the_grids_crs_cannot_show(tmp_path):
    lon, lat = GRID.centres(3000.5, 2002)
    near = Affine(1e-4, 0, lon - 0.005, 0, -1e-4, lat + 0.005)
    write_tiff(tmp_path / "near.tif", np.uint8([[9] * 50 + [0] * 50] * 100), near, "EPSG:4326")
    far = Affine(1, 0, 30, 0, -1, 5)
    write_tiff(tmp_path / "far.tif", np.full((10, 10), 5, np.uint8), far, "EPSG:4326")
    close(shares(tmp_path, "hansen", last_year=2009), np.transpose([0 * HALF, HALF]), atol=0.02)


def test_a_map_of_the_world(tmp_path):
    codes = np.full((18, 36), 3, np.uint8)
    codes[10, 12] = 15
    write_tiff(tmp_path / "2008.tif", codes, Affine(10, 0, -180, 0, -10, 90), "EPSG:4326")
    close(shares(tmp_path, "class_maps", background=[3])[:, 0], 1)


def test_pixels_on_both_sides_of_180_degrees(tmp_path):
    grid = Grid("EPSG:32760", Affine(30, 0, 700_000, 0, -30, 8_200_000), (6000, 6000))
    pixels = Pixels(*grid.pixel_at(np.array([179.999, -179.999]), np.full(2, -16.8)))
    for name, west, code in ("east", 170, 9), ("west", -180, 8):
        place = Affine(1, 0, west, 0, -1, -10)
        write_tiff(tmp_path / f"{name}.tif", np.full((10, 10), code, np.uint8), place, "EPSG:4326")
    close(shares(tmp_path, "hansen", grid, pixels, last_year=2009), [[0, 1], [1, 1]])


def test_prodes_polygons_and_labelled_points(tmp_path):
    url = save_shapes(tmp_path / "prodes.geojson", [("d2009", WEST)], "class_name")
    close(shares(url, "prodes"), np.transpose([0 * HALF, HALF]))
    labels = zip(
        ["cut2009", "Forest"], shapely.points(*GRID.centres(*WINDOW.pixels())), strict=False
    )
    url = save_shapes(tmp_path / "points.geojson", labels, "label")
    close(shares(url, "points")[:3], [[0, 1], [0, 0], [np.nan, np.nan]])


def test_zones(tmp_path):
    swapped = shapely.transform(WEST, lambda xy: xy[:, ::-1])
    zones = [("west", WEST), ("swapped", swapped), ("far", shapely.box(30, 0, 35, 1))]
    warnings = []
    reader = ZoneReader(Zones(url=save_shapes(tmp_path / "z.geojson", zones)), Storage(), GRID)
    outlines = reader.open(warnings, [WINDOW])
    close(shares_of(outlines.on_grid.geometries[0], WINDOW).ravel(), HALF, atol=1e-6)
    areas = zone_areas(outlines, [], GRID, points=False)
    on_the_ground = abs(Geod(ellps="WGS84").geometry_area_perimeter(outlines.shapes[0])[0]) / 1e4
    assert areas["pixels"][0].as_py() == pytest.approx(12.5 * 20)
    assert areas["hectares"][0].as_py() == pytest.approx(on_the_ground, rel=1e-5)
    assert [warning.split(": ")[-1] for warning in warnings] == ["swapped."]


def test_a_point_with_an_area(tmp_path):
    lon, lat = GRID.centres(3000, 2000)
    (tmp_path / "p.csv").write_text(f"id,lon,lat,area_ha\na,{lon},{lat},4\nb,{lat},{lon},4\n")
    plots = read_plots(str(tmp_path / "p.csv"), None, None)
    covered = shares_of(on_grid(GRID, plots.shapes[0]), WINDOW.grown(5)).sum()
    assert covered * GRID.pixel_hectares == pytest.approx(4, rel=0.01)
    assert plots.remarks(GRID, [WINDOW])[-1].endswith("swapped: b.")
