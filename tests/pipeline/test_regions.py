"""A pixel's answer does not depend on the region, and the land around a region stays unseen."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely

from cpd_core.job.load import load_job
from cpd_core.lake.runs import read_run
from cpd_core.products.season import Season
from cpd_core.storage.store import Storage
from cpd_core.synthetic.scene import make_scene
from tests.helpers import ROOT, Plots, across_cells, lake_of, query, run_directly, scene_job

pytestmark = pytest.mark.usefixtures("no_report")
PLACE = "tile, row, col, point_id"
DATED = f"{PLACE}, first_seen, last_intact, confirmed"
ANSWERS = [
    f"select {DATED}, kind, year, size, probability from events",
    f"select {DATED}, status, size from alerts",
    f"select {PLACE}, status, change_year, p_change from changes",
]


def rows(job, sql):
    return {tuple(row.values()) for row in query(lake_of(job), sql).to_pylist()}


def places(job, table="changes"):
    return rows(job, f"select {PLACE} from {table}")


def within(job, shape):
    every = rows(job, f"select {PLACE}, lon, lat from changes")
    return {row[:4] for row in every if shape.contains(shapely.Point(row[4:]))}


def assert_same_answers(part, whole, shape):
    inside = places(part)  # a region has the pixels that it touches
    assert within(whole, shape) <= inside <= within(whole, shape.buffer(0.002)) < places(whole)
    for sql in ANSWERS:
        assert rows(part, sql) == {row for row in rows(whole, sql) if row[:4] in inside} != set()


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Jobs that have run: a scene of four cells, and a box and a triangle that cut through them."""
    folder, season = tmp_path_factory.mktemp("regions"), Season.between(121, 145, 8, 121)
    scene = across_cells(make_scene((20, 30), range(2001, 2006), season, hard=True))
    scene.write(Storage(), str(folder))
    lon, lat = scene_job(folder, folder).selection.grid.centres(*scene.window.pixels())
    (west, east), (south, north) = np.quantile(lon, [0.2, 0.8]), np.quantile(lat, [0.22, 0.78])
    triangle = shapely.Polygon([(west, south), (east, south), (west, north)])
    (folder / "shape.geojson").write_text(shapely.to_geojson(triangle))
    regions = {
        "whole": ({}, None),
        "box": ({"box": [west, south, east, north]}, shapely.box(west, south, east, north)),
        "polygon": ({"polygons": str(folder / "shape.geojson")}, triangle),
    }
    made = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cpd_core.pipeline.publish.render_report", lambda lake, run: "report")
        for name, (region, shape) in regions.items():
            compute = {"block_size": 40 if name == "box" else 200}
            job = scene_job(folder, folder / name, last_day=145, region=region, compute=compute)
            run_directly(job)
            made[name] = job, shape
    return made


@pytest.mark.parametrize("name", ["box", "polygon"])
def test_a_region_has_the_losses_and_dates_of_the_whole_scene(runs, name):
    job, shape = runs[name]
    assert_same_answers(job, runs["whole"][0], shape)


@pytest.mark.parametrize("name", ["box", "polygon"])
def test_the_land_around_is_in_no_table_count_map_or_area(runs, name):
    job, _ = runs[name]
    lake, own = lake_of(job), places(job)
    assert any(Path(job.lake).glob("pixel_years/*/*/*/*.around"))
    for table in "posteriors", "trajectories", "accuracy", "pixel_years", "observations":
        assert places(job, table) <= own, table
    assert set() < places(job, "new_changes") <= own
    other_engine = f"read_parquet('{job.lake}/pixel_years/**/*.parquet', hive_partitioning = true)"
    assert places(job, other_engine) == own

    run = read_run(lake)
    assert run.tally("status") == run.tally("among", name="concordance") == len(own)
    assert sum(unit["pixels"] for unit in run.inputs) == 5 * len(own)
    mapped = 0
    for path in Path(job.lake).glob("maps/*/*_status.tif"):
        with rasterio.open(path) as tiff:
            mapped += tiff.read(masked=True).count()
    assert mapped == len(own)
    regrown = rows(job, "select sum(pixels) from areas where measure = 'regrown'")
    assert regrown == rows(job, "select count(*) from events where kind = 'regrowth' and whole")


def test_points_in_a_box_have_the_answers_of_the_whole_table(tmp_path):
    plots, box = Plots(tmp_path, {"w1": "2004-161", "w9": "2003-145"}), [-57, -12, -55.75, -11]
    whole = plots.job("2005-241")
    part = plots.job("2005-241", region={"box": box}, lake=tmp_path / "part")
    run_directly(whole)
    assert run_directly(part).tally("status") == 3
    assert_same_answers(part, whole, shapely.box(*box))
    assert places(part, "pixel_years") == places(part)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["british_columbia", "sinop"])
def test_real_boxes_have_the_losses_of_their_scene(data, tmp_path, name):
    def run(lake, **more):
        settings = {"lake": str(tmp_path / lake)} | more
        run_directly(job := load_job(str(ROOT / "examples" / f"{name}.toml"), settings))
        return job

    whole, losses = run("whole"), f"select {DATED}, year from events where kind = 'loss'"
    lost = sorted(rows(whole, "select lon, lat from events where kind = 'loss'"))
    for n, (lon, lat) in enumerate(lost[len(lost) // 6 :: len(lost) // 3]):
        height = 4.2 * 232 / 111_000  # half of a side, for about 70 pixels
        width = height / np.cos(np.radians(lat))
        box = [lon - width, lat - height, lon + width, lat + height]
        part = run(f"box{n}", **{"region.box": box})
        own = places(part)
        assert 30 < len(own) < 90
        found, expected = rows(part, losses), {r for r in rows(whole, losses) if r[:4] in own}
        print("MEASURED", name, len(own), len(found), len(expected), len(found & expected))
        assert found == expected != set()
