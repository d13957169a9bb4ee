"""One record of MODIS and VIIRS, by each route, and the warning that leads a job to it."""

import re
import tomllib
from datetime import date

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cpd_core import detect_cube
from cpd_core.grid.grid import Tile
from cpd_core.grid.window import Window
from cpd_core.job.schema import Job
from cpd_core.pipeline.ending import stopped_warnings
from cpd_core.pipeline.plan import lake_of, make_plan
from cpd_core.products import PRODUCTS
from cpd_core.sources.catalogue import Catalogue
from cpd_core.synthetic.granules import granule_name, struct_metadata, write_hdf4
from tests.helpers import merged, query, run_directly, write_tiff
from tests.sensors.made import assert_holds, dates_in, job_for, read, saved

pytestmark = pytest.mark.usefixtures("no_report")

BOTH, DAYS = ["MOD13A1", "VJ113A1"], (129, 145, 161, 177)
SEASON = {"first_day": 129, "last_day": 177, "first_year": 2014}
YEARS = {"MOD13A1": range(2014, 2021), "VJ113A1": range(2019, 2026)}
WINDOW, BIAS = Window(24450, 31190, 24454, 31196), -700


def record():
    """By product and date, NDVI (4, 6). The first three pixels are cleared in 2021."""
    rng, images = np.random.default_rng(3), {}
    for product, years in YEARS.items():
        for when in dates_in(years, DAYS):
            land = 8000 - 4000 * (np.arange(24) < 3) * (when.year >= 2021)
            values = land + BIAS * (product == "VJ113A1") + rng.normal(0, 120, 24)
            images[product, when] = values.astype(np.int16).reshape(4, 6)
    return images


IMAGES = record()
LON, LAT = PRODUCTS["MOD13A1"].grid.centres(*WINDOW.pixels())
ROWS = pd.concat(
    pd.DataFrame({"id": range(24), "lon": LON, "lat": LAT, "ndvi": values.ravel()}).assign(
        date=when,
        sensor=product,
        reliability=3 * (product == "VJ113A1"),  # cloud, in MODIS
    )
    for (product, when), values in IMAGES.items()
)
OF = {product: ROWS[ROWS.sensor == product].drop(columns="sensor") for product in BOTH}


def appeears(product):
    prefix = {"MOD13A1": "MOD13A1_061__500m_16_days_", "VJ113A1": "VJ113A1_002_500_m_16_days_"}
    names = {"ndvi": "NDVI", "reliability": "pixel_reliability"}
    return OF[product].rename(columns={k: prefix[product] + name for k, name in names.items()})


TABLES = {
    "named by file": lambda: {f"{product}_points.csv": OF[product] for product in BOTH},
    "named by sensor": lambda: {"modis.csv": OF["MOD13A1"], "viirs.csv": OF["VJ113A1"]},
    "named by folder": lambda: {f"{product}/points.csv": OF[product] for product in BOTH},
    "a product column": lambda: {"all.csv": ROWS.rename(columns={"sensor": "product"})},
    "a sensor column": lambda: {"all.csv": ROWS.replace({"MOD13A1": "MODIS", "VJ113A1": "VIIRS"})},
    "AppEEARS": lambda: {f"{n}.csv": appeears(product) for n, product in enumerate(BOTH)},
    "AppEEARS, joined": lambda: {"all.csv": pd.merge(*map(appeears, BOTH), how="outer")},
}


def write_tables(folder, tables):
    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        saved(table, folder / name)
    return folder


def write_image(folder, product, when, ndvi, window=WINDOW, granule=False):
    facts, stem = PRODUCTS[product], granule_name(product, when, Tile.parse("h12v10"))
    stem = stem.replace(".061.", f".{facts.collection}.")
    layers = {facts.bands["ndvi"].names[0]: ndvi}
    layers[facts.layer("reliability").names[0]] = np.zeros(ndvi.shape, np.int8)
    folder.mkdir(exist_ok=True)
    if not granule:
        for name, values in layers.items():
            path = folder / f"{stem}_{name.replace(' ', '_')}.tif"
            write_tiff(path, values, facts.grid.transform(window))
    elif facts.sensor == "MODIS":
        write_hdf4(folder / f"{stem}.hdf", facts.grid, window, layers)
    else:
        with h5py.File(folder / f"{stem}.h5", "w") as file:
            text = struct_metadata(facts.grid, window, layers)
            file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(text)
            for name, values in layers.items():
                file[f"HDFEOS/GRIDS/VIIRS_Grid_16Day_VI_500m/Data Fields/{name}"] = values


def losses(job):
    found = query(lake_of(job), "select year from events where kind = 'loss' order by row, col")
    return found[0].to_pylist()


def assert_joined(job):
    (step,) = run_directly(job).selection.steps
    assert step.gain[0] * (8000 + BIAS) + step.offset[0] == pytest.approx(8000, abs=40)
    assert_holds(query(lake_of(job), "from observations").to_pandas(), ROWS, ["ndvi"])
    assert losses(job) == [2021] * 3


@pytest.mark.parametrize("form", TABLES)
def test_tables_say_which_product_a_row_is_of(tmp_path, form):
    job = job_for(write_tables(tmp_path, TABLES[form]()), BOTH, **SEASON)
    assert_holds(read(job), ROWS, ["ndvi"])


def test_a_table_at_each_of_two_addresses(tmp_path):
    modis, viirs = (str(saved(OF[p], tmp_path / f"{n}.csv")) for n, p in enumerate(BOTH))
    source = {"urls": {"VJ113A1": viirs}}
    assert_joined(job_for(modis, BOTH, tmp_path / "lake", source=source, **SEASON))


@pytest.mark.parametrize("route", ["tables", "granules", "GeoTIFFs"])
def test_adding_viirs_to_a_lake_ingests_only_its_years(tmp_path, route):
    def add(product, folder):
        if route == "tables":
            return write_tables(folder, {f"{product}.csv": OF[product]})
        for when in dates_in(YEARS[product], DAYS):
            write_image(folder, product, when, IMAGES[product, when], granule=route == "granules")
        return folder

    def versions():
        return {
            path.parent.name for path in tmp_path.glob("lake/pixel_years/*/*/*") if path not in old
        }

    modis, lake, old = add("MOD13A1", tmp_path / "in"), tmp_path / "lake", []
    run_directly(job_for(modis, "MOD13A1", lake, bands=["ndvi"], **SEASON))
    old = [*tmp_path.glob("lake/pixel_years/*/*/*")]
    viirs = add("VJ113A1", tmp_path / "other" if route == "GeoTIFFs" else modis)
    source = {"urls": {"VJ113A1": str(viirs)}} if viirs != modis else {}
    assert_joined(job_for(modis, BOTH, lake, bands=["ndvi"], source=source, **SEASON))
    assert versions() == {f"year={year}" for year in YEARS["VJ113A1"]}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_cube_with_a_product_for_each_time():
    products, dates = zip(*IMAGES, strict=True)
    cube = xr.Dataset(
        {"ndvi": (("time", "y", "x"), [*IMAGES.values()])},
        {"time": pd.to_datetime(dates), "product": ("time", [*products])}
        | {"y": -500.0 * np.arange(4), "x": 500.0 * np.arange(6)},
    )
    found = detect_cube(cube, product=BOTH, **SEASON)
    assert found.first_loss_year.fillna(0).values.ravel().tolist() == [2021] * 3 + [0] * 21
    assert float(found.cover.sel(year=2025)[1:].mean()) == pytest.approx(1, abs=0.03)


def test_coarser_pixels_give_no_loss_at_the_forests_edge(tmp_path, rng):
    fine = Window(*(2 * edge for edge in (24450, 31190, 24456, 31196)))
    land = np.where(np.arange(12) < 7, 8000, 3500) + np.zeros((12, 1))  # the edge halves a pixel
    for product, years in ("MOD13Q1", range(2014, 2021)), ("VJ113A1", range(2019, 2026)):
        for when in dates_in(years, DAYS):
            now = land.copy()
            now[:2, :2] = 3500 if when.year >= 2023 else 8000
            window = fine
            if product == "VJ113A1":
                now, window = (
                    now.reshape(6, 2, 6, 2).mean((1, 3)),
                    Window(24450, 31190, 24456, 31196),
                )
            values = (now + rng.normal(0, 120, now.shape)).astype(np.int16)
            write_image(tmp_path / "in", product, when, values, window)
    job = job_for(tmp_path / "in", ["MOD13Q1", "VJ113A1"], tmp_path / "lake", **SEASON)
    run_directly(job)
    events = query(lake_of(job), "from events").to_pandas()
    assert not (events.col - fine.left % 4800).isin([6, 7]).any()
    assert events[events["size"] > 0.1].year.tolist() == [2023] * 4


@pytest.mark.parametrize("product", ["VNP13A1", "VJ113A1"])
def test_viirs_alone_takes_the_whole_year_and_the_bands_that_it_finds(tmp_path, product):
    dates = dates_in([2020, 2021], range(1, 366, 8))
    table = pd.DataFrame({"id": "a", "date": dates, "ndvi": range(7000, 7092), "evi2": 5000})
    found = read(job_for(saved(table, tmp_path / "points.csv"), product))
    assert [*found.columns[3:]] == ["ndvi", "evi2"]
    assert_holds(found, table.assign(sensor=product), ["ndvi", "evi2"])


def following(warning, job):
    """The job, with the lines that the warning names."""
    lines = re.findall(r"\w+ = (?:\[[^]]*]|\{[^}]*})", warning)
    changes = tomllib.loads("\n".join(lines))
    changes["source"] = {"urls": changes.pop("urls", {})}
    return Job.model_validate(merged(job.model_dump(), changes))


def test_a_scheduled_job_says_that_modis_has_stopped_and_its_advice_works(tmp_path):
    folder = write_tables(tmp_path / "in", {"MOD13A1.csv": OF["MOD13A1"]})
    job = job_for(folder, "MOD13A1", tmp_path / "lake", bands=["ndvi"], **SEASON)
    assert not [text for text in make_plan(job).warnings if "no new imagery" in text]
    job = job.model_copy(update={"schedule": "0 3 * * 1"})
    (warning,) = (text for text in run_directly(job).warnings if "no new imagery" in text)
    assert "since 2020-06-25" in warning
    idle = make_plan(job)
    assert (idle.tile_years, idle.warnings) == ([], [warning])
    write_tables(folder, {"VJ113A1.csv": OF["VJ113A1"]})
    assert_joined(following(warning, job))


@pytest.mark.parametrize("product", [name for name, each in PRODUCTS.items() if each.successor])
def test_the_advice_gives_a_valid_job_for_every_product(product):
    job = job_for("https://example.org/api/stac/v1", product, schedule="0 3 * * 1")
    (warning,) = stopped_warnings(job, Catalogue(), [date(2020, 6, 25)])
    joined = following(warning, job)
    assert joined.product == [product, PRODUCTS[product].successor]
    assert [*joined.source.urls] == joined.product[1:]
    assert joined.selection.bands == job.selection.bands
    assert not stopped_warnings(job, Catalogue(), [date.today()])
