"""Touching losses of one time, as polygons."""

from datetime import date
from pathlib import Path

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from scipy import ndimage

from cpd_core import read_table
from cpd_core.errors import InputError
from cpd_core.grid.grid import Grid
from cpd_core.grid.sinusoidal import modis_grid
from cpd_core.grid.utm import UtmZones
from cpd_core.grid.window import Window
from cpd_core.job.schema import Burned, Compute
from cpd_core.lake.losses import Losses
from cpd_core.places.patches import grouped, patches_table
from cpd_core.synthetic.granules import write_hdf4
from tests.helpers import run_in_turn, write_tiff
from tests.places.conftest import save_shapes, shape_at
from tests.places.farms import CLEARINGS, FRAME, box
from tests.scenes.landscape import GEOD

pytestmark = pytest.mark.usefixtures("no_report")


def patches_of(lake):
    return geopandas.GeoDataFrame.from_arrow(read_table(lake, "patches")).drop(columns="run_id")


def losses_at(rows, cols, years):
    count, day = len(rows), np.datetime64("2020-06-01")
    columns = dict.fromkeys(Losses._fields, 1.0) | dict.fromkeys(["to_class", "settled_class"])
    columns |= dict.fromkeys(["earliest", "latest", "first_seen", "last_intact", "confirmed"], day)
    columns |= {"recovery_year": np.nan, "rows": rows, "cols": cols, "year": years}
    return Losses(**{name: np.broadcast_to(each, count) for name, each in columns.items()})


def table_of(grid, losses):
    tiles = losses.rows // grid.tile_size * 10_000 + losses.cols // grid.tile_size
    by_tile = (losses.take(tiles == tile) for tile in np.unique(tiles))
    parts = [patches_table(grid, *part, None).to_pylist() for part in grouped(grid, by_tile)]
    return sorted((row for part in parts for row in part), key=lambda row: row["patch_id"])


@pytest.mark.parametrize("seed", range(4))
def test_patches_are_the_connected_pixels_whatever_the_tiles(seed, monkeypatch):
    years = np.random.default_rng(seed).choice([0, 2020, 2021], (30, 30), p=[0.4, 0.45, 0.15])
    rows, cols = np.nonzero(years)
    losses = losses_at(rows + 485, cols + 485, years[rows, cols])  # across the squares of tracing
    small, large = (Grid(FRAME.crs, FRAME.transform, (900, 900), side) for side in (7, 900))
    found = table_of(small, losses)
    monkeypatch.setattr("cpd_core.places.patches._AT_ONCE", 7)
    assert found == table_of(large, losses)
    expected = set()
    for year in 2020, 2021:
        labels, count = ndimage.label(years == year, np.ones((3, 3)))
        expected |= {(year, *np.flatnonzero(labels == n + 1)) for n in range(count)}
    lon, lat = small.centres(*(np.indices((30, 30)) + 485))
    shapes = shapely.from_wkb([row["geometry"] for row in found])
    assert shapely.is_valid(shapes).all()
    inside = (np.flatnonzero(shapely.contains_xy(shape, lon, lat)) for shape in shapes)
    assert {(row["year"], *at) for row, at in zip(found, inside, strict=True)} == expected
    for row, shape in zip(found, shapes, strict=True):
        assert GEOD.geometry_area_perimeter(shape)[0] / 1e4 == pytest.approx(row["hectares"], 1e-3)


@pytest.mark.parametrize("border", [-54, 180])
def test_a_patch_crosses_the_border_of_a_utm_zone(border):
    grid = UtmZones.of(30, 2000)
    lon, lat = np.meshgrid(border + np.linspace(-0.002, 0.002, 60), np.linspace(-11, -10.998, 30))
    places = np.unique(np.reshape(grid.pixel_at((lon + 180) % 360 - 180, lat), (2, -1)), axis=1)
    (patch,) = table_of(grid, losses_at(*places, 2020))
    shape = shapely.from_wkb(patch["geometry"])
    assert shape.is_valid and shape.area < 2e-5 and patch["pixels"] == places.shape[1]


def test_their_hectares_add_up_in_each_year(frontier, forest, scene_lake):
    for lake in frontier.lake, forest.lake, scene_lake.root:
        sums = "select year, sum(hectares) from {} group by all order by all".format
        found = read_table(lake, sums("patches")).to_pandas()
        areas = read_table(lake, sums("areas where measure in ('cleared', 'partial')")).to_pandas()
        assert len(found) > 1
        np.testing.assert_allclose(found, areas, rtol=1e-6)


def test_clearings_that_touch_but_are_months_apart_are_two_patches(frontier):
    patches = patches_of(frontier.lake)
    for name in "ragged", "next door, in autumn":
        where, day = CLEARINGS[name]
        (patch,) = patches[patches.contains(box(*where).centroid)].itertuples()
        assert patch.last_intact < day <= patch.first_seen < patch.confirmed
        assert (patch.status, patch.year, patch.burnt) == ("changed", 2022, None)


def test_they_do_not_depend_on_blocks(frontier, tmp_path):
    run_in_turn(
        frontier.model_copy(update={"lake": str(tmp_path), "compute": Compute(block_size=40)})
    )
    assert patches_of(tmp_path).equals(patches_of(frontier.lake))


def test_tables_with_a_place_are_geoparquet(forest):
    for name in "changes", "events", "alerts", "new_changes", "new_alerts", "patches":
        table = geopandas.read_parquet(f"{forest.lake}/{name}")
        assert table.crs == "OGC:CRS84" and (len(table) or name == "new_alerts")
        assert table.intersects(
            geopandas.GeoSeries.from_xy(table.lon, table.lat, crs=table.crs)
        ).all()
    (path,) = Path(forest.lake).glob("reports/*/patches.gpkg")
    assert geopandas.read_file(path).geom_equals(table.to_crs(4326)).tolist() == [True] * 2


def test_a_plot_of_a_geotiff_is_scaled_to_its_years_and_its_codes_are_kept(forest):
    for layer, shown, codes in ("change_year", [2004, 2008], [0]), ("size", [0, 100], [0]):
        with rasterio.open(min(Path(forest.lake).glob(f"maps/*/*_{layer}.tif"))) as tiff:
            masked = tiff.read(1, masked=True)
        assert [masked.min(), masked.max()] == shown and masked.data.min() in codes


def burnt(forest, tmp_path, url):
    run_in_turn(forest.job(tmp_path / "lake", burned=Burned(url=str(url)).model_dump()))
    return read_table(tmp_path / "lake", "select burnt from patches order by year")[0].to_pylist()


@pytest.mark.parametrize(
    ("field", "when", "expected"),
    [
        ("FIRE_YEAR", 2008, [False, True]),
        ("Ig_Date", "2003-10-02", [True, False]),
        ("year", 2001, [False, False]),
    ],
)
def test_a_fire_must_match_in_place_and_in_time(forest, tmp_path, field, when, expected):
    url = save_shapes(tmp_path / "fires.geojson", [(when, shape_at(-1, -1, 9, 20))], field)
    assert burnt(forest, tmp_path, url) == expected


def test_fires_with_no_date_are_refused_before_the_run(forest, tmp_path):
    with pytest.raises(InputError, match="no column 'date'"):
        burnt(forest, tmp_path, save_shapes(tmp_path / "f.geojson", [("a", shape_at(0, 0, 9, 9))]))
    assert not (tmp_path / "lake").exists()


@pytest.mark.parametrize("form", ["hdf", "tif"])
def test_mcd64a1_says_which_burnt_and_nothing_of_months_that_it_lacks(forest, tmp_path, form):
    grid, window = modis_grid(2400), Window(24395, 31190, 24415, 31210)
    (folder := tmp_path / "fires").mkdir()

    def add(month, day):
        values = np.full(window.shape, day, np.int16)
        if form == "hdf":
            path = folder / f"MCD64A1.A{month:%Y%j}.h12v10.061.2021309003958.hdf"
            return write_hdf4(path, grid, window, {"QA": values * 0 + 3, "Burn Date": values})
        name = f"MCD64A1.061_{{}}_doy{month:%Y%j}_aid0001.tif".format
        write_tiff(folder / name("QA"), values * 0 + 130, grid.transform(window))
        return write_tiff(folder / name("Burn_Date"), values, grid.transform(window))

    add(date(2007, 10, 1), 280)
    assert burnt(forest, tmp_path, folder) == [None, True]
    add(date(2004, 5, 1), 0)
    assert burnt(forest, tmp_path, folder) == [False, True]
