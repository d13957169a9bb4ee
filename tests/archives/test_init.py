"""`cpd init`, and the way from it to a result."""

import json
from datetime import date, timedelta

import numpy as np
import pytest
import shapely

from cpd_core.grid.window import Window
from cpd_core.job.load import load_job
from cpd_core.pipeline.plan import make_plan
from cpd_core.preview.climate import season_by_data, season_by_place
from cpd_core.products import PRODUCTS
from cpd_core.sources.find.cmr import NASA
from cpd_core.sources.find.stac_api import PLANETARY_COMPUTER
from flows.cli import main
from tests.archives.conftest import GRID
from tests.helpers import ROOT, changes, ingested, lake_of, run_in_turn, write_tiff
from tests.products import test_new_product

folder = test_new_product.folder  # a fixture
MODIS = "--product", "MOD13Q1"
BOX = "--box", "-55.6", "-11.8", "-55.4", "-11.6"


@pytest.fixture
def init(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(*flags):
        assert main(["init", "job.toml", *map(str, flags)]) == 0
        return load_job("job.toml")

    return write


def test_from_a_box_to_a_result(init, stac, held, prefect, capsys):
    job = init("--box", *GRID.box(held.window.grown(2)), "--source", stac.url, *MODIS)
    assert not stac.api.requests
    assert main(["run", "job.toml", "--dry-run"]) == 0
    assert "of 60 files" in capsys.readouterr().out
    assert main(["run", "job.toml"]) == 0
    assert changes(lake_of(job))["change_year"].to_pylist().count(2003) == 36


def test_the_default_job_is_short_and_is_the_guides(init, tmp_path):
    job, text = init(*BOX, *MODIS), (tmp_path / "job.toml").read_text()
    assert (job.source.url, job.lake) == (PLANETARY_COMPUTER, str(tmp_path / "job-lake"))
    assert text in (ROOT / "docs/guide.md").read_text()
    assert main(["init", "job.toml", "--box", "1", "2", "3", "4"]) == 2
    assert (tmp_path / "job.toml").read_text() == text


@pytest.mark.parametrize("flags", [["--source", "nasa"], ["--product", "vj143ia4"]])
def test_nasa_is_chosen_by_name_or_by_need(init, flags):
    job = init(*BOX, *flags)
    assert job.source.url == NASA and not job.source.access.earthdata


@pytest.mark.parametrize(
    ("side", "product"), [(0.05, "Sentinel-2"), (0.2, "Landsat"), (1, "MOD13Q1")]
)
def test_the_product_suits_the_size_of_the_region(init, side, product):
    job = init("--box", -55, -12, -55 + side, -12 + side)
    assert (job.product, job.source.url) == (product, PLANETARY_COMPUTER)


def test_inside_nasas_region_the_job_reads_s3(init, monkeypatch):
    monkeypatch.setenv("AWS_EXECUTION_ENV", "AWS_ECS_FARGATE")
    monkeypatch.setenv("AWS_REGION", "us-west-2")
    assert init(*BOX, "--source", "nasa").source.access.earthdata


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "Say where"),
        (["--box", "-55.4", "-11.8", "-55.6", "-11.6"], "west must be less than east"),
        (["--box", "nan", "-11.8", "-55.6", "-11.6"], "finite number"),
        ([*BOX, "--product", "MOD13Q2"], "MOD13Q1"),
        (["--source", "nowhere"], "does not exist"),
        (["--polygons", "nothing.gpkg"], "does not exist"),
    ],
)
def test_a_mistake_writes_nothing(tmp_path, capsys, flags, message):
    assert main(["init", str(tmp_path / "job.toml"), *flags]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "job.toml").exists()


def test_from_polygons_in_chile(init, tmp_path):
    outline = json.loads(shapely.to_geojson(shapely.box(-72.5, -38, -72.4, -37.9)))
    feature = {"type": "Feature", "properties": {}, "geometry": outline}
    (tmp_path / "Río Claro.geojson").write_text(json.dumps(feature))
    job = init("--polygons", "Río Claro.geojson", *MODIS)
    assert job.region.polygons == str(tmp_path / "Río Claro.geojson")
    assert {when.month for when in job.selection.season.dates(2010)} == {11, 12, 1, 2, 3}


@pytest.mark.parametrize(
    ("place", "has", "lacks"),
    [((102, -1), 20, None), ((-122, 54), 200, 100), ((101, 18), 20, 200), ((-55, -12), 200, 20)],
)
def test_the_season_suits_the_place(place, has, lacks):
    first, last, _ = season_by_place(*place)
    days = {(first - 1 + n) % 366 + 1 for n in range((last - first) % 366 + 1)}
    assert has in days and lacks not in days


def test_the_data_overrule_the_rule_of_thumb(rng):
    days, usual = list(range(1, 366, 16)), season_by_place(-55, -12)
    green = rng.normal(0.8, 0.02, (50, 3, 23))
    assert season_by_data(days, green, usual)[:2] == usual[:2]
    green[..., 5:19] = np.where(rng.random((50, 3, 14)) < 0.7, np.nan, 0.8)
    assert season_by_data(days, green, usual)[:2] == (305, 65)


def test_points_in_two_climates_get_the_commoner_season_and_a_note(init, tmp_path, capsys):
    rows = [
        f"{lat},20,{lat},{date(year, 1, 1) + timedelta(day)},0.8"
        for lat in (-35, 45, 46)
        for year in (2001, 2002)
        for day in range(0, 365, 16)
    ]
    (tmp_path / "points.csv").write_text("\n".join(["id,lon,lat,date,ndvi", *rows]))
    assert init("--source", "points.csv", "--product", "MOD13Q1").first_day == 121
    printed = " ".join(capsys.readouterr().out.split())
    assert "another climate, such as the one at longitude 20.00, latitude -35.00" in printed
    assert main(["init", "other.toml", "--source", "points.csv", *BOX]) == 2
    assert "lies outside the region" in capsys.readouterr().err


def save_composites(folder, product, dates, values_by_band):
    """Save a stack for each band, near Sinop. Each value is repeated over all dates and pixels."""
    grid = PRODUCTS[product].grid
    row, col = grid.pixel_at(np.array([-55.5]), np.array([-11.7]))
    transform = grid.transform(Window(row[0], col[0], row[0] + 2, col[0] + 2))
    for band, value in values_by_band.items():
        write_tiff(folder / f"{band}.tif", np.full((len(dates), 2, 2), value), transform)
    (folder / "timeline.txt").write_text("\n".join(map(str, dates)))


@pytest.mark.parametrize(
    ("red", "nir", "units"),
    [
        (0.03, 0.3, "0-1"),
        (300.0, 3000.0, "x10000"),
        (0.03, 3000.0, None),
        (0.03, np.int16(3000), None),
        (np.int16(300), np.int16(3000), None),
    ],
)
def test_units_are_written_if_all_bands_are_decimals_that_agree(init, tmp_path, red, nir, units):
    dates = [date(year, 1, 1) + timedelta(day) for year in (2003, 2004) for day in (128, 144)]
    save_composites(tmp_path / "files", "MOD13Q1", dates, {"red": red, "nir": nir})
    job = init("--source", "files")
    assert (job.product, job.source.units, job.dates) == ("MOD13Q1", units, None)
    assert ingested(job)[2][0, 0].tolist() == [[300, 300], [3000, 3000]]


def test_the_units_of_a_table_are_written(init, tmp_path):
    rows = [f"-55,-11,{year}-05-09,0.8" for year in (2001, 2002)]
    (tmp_path / "MOD13Q1.csv").write_text("\n".join(["lon,lat,date,ndvi", *rows]))
    assert init("--source", "MOD13Q1.csv").source.units == "0-1"
    assert "as the files name it" in (tmp_path / "job.toml").read_text()


@pytest.mark.parametrize("product", ["MOD13Q1", "MCD43A4"])
def test_own_dates_are_written_and_each_guess_has_a_comment(init, tmp_path, product):
    dates = [date(year, month, 15) for year in (2003, 2004) for month in (5, 6, 7)]
    save_composites(tmp_path / "files", product, dates, {"nir": 0.3})
    job = init("--source", "files", "--product", product)
    assert job.selection.season.dates(2004) == dates[3:]
    assert (ingested(job)[2] == 3000).all()
    lines = (tmp_path / "job.toml").read_text().splitlines()
    commented = {line.partition(" ")[0] for line in lines if "  # " in line}
    assert {"product", "bands", "dates", "units"} <= commented


def test_a_new_product_is_guessed_and_is_in_no_archive(init, folder, capsys):
    assert main(["init", "box.toml", *BOX, "--product", "toucan"]) == 2
    assert "Toucan is in no archive" in capsys.readouterr().err
    for file in [folder / "job.toml", *sorted(folder.glob("scenes/*"))[36:]]:  # keep two years
        file.unlink()
    job = init("--source", "scenes")
    assert (job.product, job.bands, job.first_day) == ("Toucan", ["red", "nir"], 123)
    assert "guessed from the dates" in (folder / "job.toml").read_text()


def test_from_granules(init, scene_folder, no_report):
    job = init("--source", scene_folder / "granules")
    assert (job.product, job.first_year, job.first_day, job.last_day) == ("MCD43A4", 2001, 121, 153)
    assert len(job.bands) == 7
    run_in_turn(job)


@pytest.mark.parametrize(
    ("site", "product", "day"),
    [("sinop", "MOD13Q1", 177), ("british_columbia", "MOD13Q1", 209), ("us_fires", "MOD13Q1", 196)],
)
def test_from_real_files(init, data, site, product, day):
    job = init("--source", data / site)
    assert job.product == product and job.first_day < day < job.last_day
    assert bool(job.dates) == (site == "us_fires")
    assert len(make_plan(job).setup.years) > 5
