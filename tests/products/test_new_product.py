"""A product is one entry of facts. This made-up one shares nothing with MODIS."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from affine import Affine
from pyproj import Geod

from cpd_core.grid.choice import DEGREES
from cpd_core.grid.grid import Grid
from cpd_core.grid.window import Window
from cpd_core.job.load import load_job
from cpd_core.lake.runs import read_run
from cpd_core.products import PRODUCTS
from cpd_core.products.product import Band, Check, Product, QualityLayer
from flows.cli import main
from tests.helpers import lake_of, query, run_in_turn, write_tiff
from tests.places.conftest import save_shapes

GRID = Grid("EPSG:32721", Affine(30, 0, 600_000, 0, -30, 8_800_000), (4000, 4000), tile_size=1000)
TOUCAN = Product(
    name="Toucan",
    sensor="Toucan-1",
    grid=GRID,
    bands={
        "red": Band(("TC_R",), fill=0, valid=(0, 10000), scale=2e-5, offset=-0.1),
        "nir": Band(("TC_N",), fill=0, valid=(0, 10000), scale=2e-5, offset=-0.1),
    },
    step=10,
    first_day=3,
    quality_layers={"mask": QualityLayer(("TC_MASK",), largest=255)},
    checks=(Check("cloud", "mask", accept=(0,), first_bit=3, bits=1),),
)
WINDOW = Window(990, 2000, 1010, 2020)  # across two tiles
JOB = """
lake = "lake"
product = "toucan"
first_year = 2015
source.url = "scenes"
zones.url = "farms.geojson"
reference = {url = "loss.tif", kind = "hansen", last_year = 2021}
"""


def in_degrees(window):
    x, y = zip(*(GRID.affine @ corner for corner in (window[1::-1], window[:1:-1])), strict=True)
    move = pyproj.Transformer.from_crs(GRID.crs, 4326, always_xy=True).transform
    return shapely.transform(shapely.box(x[0], y[1], x[1], y[0]), move, interleaved=False)


@pytest.fixture
def folder(tmp_path, rng, monkeypatch):
    """Synthetic forest, whose first five columns are cleared in 2019. Cloud is bright."""
    monkeypatch.setitem(PRODUCTS, TOUCAN.name, TOUCAN)
    place = {"transform": GRID.transform(WINDOW), "crs": GRID.crs}
    cleared = np.broadcast_to(np.arange(20) < 5, WINDOW.shape)
    for year in range(2015, 2022):
        cloudy_on = rng.choice(range(123, 173, 10), WINDOW.shape)
        for day in (date(year, 1, 1) + timedelta(n - 1) for n in range(123, 183, 10)):
            cloud, bare = cloudy_on == day.timetuple().tm_yday, cleared & (year >= 2019)
            write_tiff(tmp_path / f"scenes/{day}_TC_MASK.tif", cloud * np.uint8(8), **place)
            for name, (forest, soil) in {"TC_R": (0.03, 0.14), "TC_N": (0.33, 0.22)}.items():
                values = np.where(cloud, 0.8, np.where(bare, soil, forest))
                stored = (values + rng.normal(0, 0.004, WINDOW.shape) + 0.1) / 2e-5
                write_tiff(tmp_path / f"scenes/{day}_{name}.tif", stored.astype(np.uint16), **place)
    write_tiff(tmp_path / "loss.tif", cleared * np.uint8(19), **place)
    farms = {"west": Window(995, 2000, 1005, 2010), "east": Window(999, 2012, 1001, 2014)}
    save_shapes(tmp_path / "farms.geojson", [(n, in_degrees(w)) for n, w in farms.items()])
    (tmp_path / "job.toml").write_text(JOB + "first_day = 123\nlast_day = 173\n")
    return tmp_path


def test_it_runs_from_its_files_to_maps_zones_and_plots(folder, capsys):
    job = load_job(str(folder / "job.toml"))
    lake, run = lake_of(job), read_run(lake_of(job), run_in_turn(job))

    def value(sql):
        return query(lake, sql)[0][0].as_py()

    assert value("select median(nir_133) from pixel_years") == pytest.approx(3300, abs=30)
    assert value("select max(red_133) from pixel_years") < 2000  # the cloud is gone
    cleared = in_degrees(Window(1000, 2000, 1020, 2005))
    on_the_ground = abs(Geod(ellps="WGS84").geometry_area_perimeter(cleared)[0]) / 1e4
    hectares = value("select sum(hectares) from areas where measure = 'cleared'")
    assert hectares == pytest.approx(on_the_ground, rel=1e-5) != pytest.approx(9, rel=1e-5)
    west = "select sum(hectares) from zone_areas where zone = 'west' and measure = 'cleared'"
    assert value(west) == pytest.approx(4.5, abs=0.01)
    assert run.scores["flagged_cleared"] == 1 and run.scores["flagged_stable"] < 0.01
    with rasterio.open(folder / f"lake/maps/{run.run_id}/h02v01_change_year.tif") as tiff:
        assert (tiff.crs, tiff.transform) == (GRID.crs, GRID.transform(Window(1000, 2000, 0, 0)))
        assert (tiff.read(1) == np.where(np.arange(20) < 5, 2019, 0)).mean() > 0.99

    here = ["--lake", str(folder / "job.toml")]
    assert main(["check", str(folder / "farms.geojson"), "--after", "2016", "--csv", *here]) == 0
    verdicts = [line.split(",")[:2] for line in capsys.readouterr().out.splitlines()[1:]]
    assert verdicts == [["west", "loss"], ["east", "no_loss"]]
    lon, lat = in_degrees(Window(1001, 2001, 1002, 2002)).centroid.coords[0]
    assert main(["explain", f"--lon={lon}", f"--lat={lat}", "--out", f"{folder}/x.png", *here]) == 0
    assert "Cleared in 2019" in capsys.readouterr().out
    assert main(["inspect", str(folder / "scenes"), "--product", "Toucan"]) == 0
    assert "h02v00, h02v01" in capsys.readouterr().out


def test_a_corrected_fact_reaches_an_existing_lake(folder, monkeypatch, no_report):
    job, sql = load_job(str(folder / "job.toml")), "select median(nir_133) from pixel_years"
    run_in_turn(job)
    before = query(lake_of(job), sql)[0][0].as_py()
    bands = TOUCAN.bands | {"nir": replace(TOUCAN.bands["nir"], offset=0)}
    monkeypatch.setitem(PRODUCTS, TOUCAN.name, replace(TOUCAN, bands=bands))
    run_in_turn(job)
    assert query(lake_of(job), sql)[0][0].as_py() == pytest.approx(before + 1000, abs=1)


@pytest.mark.parametrize("change", [{"pixel_size": 30}, {"grid": DEGREES}])
def test_a_product_has_one_grid_or_else_a_pixel_size(change):
    with pytest.raises(ValueError, match="needs either a `grid` or a `pixel_size`"):
        replace(TOUCAN, **change)


@pytest.mark.parametrize("check", [Check("cloud", "qa", (0,)), Check("c", "mask", (0,), band="b")])
def test_a_check_of_a_layer_or_band_that_the_product_lacks_is_refused(check):
    with pytest.raises(ValueError, match="must name a key of `quality_layers`"):
        replace(TOUCAN, checks=(check,))
