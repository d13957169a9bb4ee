"""All that follows ingest, on Landsat scenes either side of the border between two UTM zones."""

import csv
import io
import json
import math
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import shapely
from PIL import Image

from cpd_core.grid.pixels import Pixels
from cpd_core.job.load import load_job
from cpd_core.lake.runs import read_run
from cpd_core.report import maps
from cpd_core.viewer.atlas import Atlas
from cpd_core.viewer.queries import Choice
from flows.cli import main
from tests.helpers import assert_same_changes, changes, lake_of, run_directly, save_job, write_tiff
from tests.places.conftest import save_shapes
from tests.scenes.landscape import (
    ENOUGH,
    FEW,
    GEOD,
    Frame,
    Land,
    around,
    assert_clearing_found,
    hectares,
    hls,
    job_for,
    landsat,
    sentinel,
    table,
    theia,
)

BORDER = -54, -11.7
LAND = Land((BORDER,), reach=150, is_dry=True)
WOOD = GEOD.fwd(*BORDER, 0, 300)[:2]
PLOTS = [("felled", shapely.box(*around(BORDER, 200))), ("wood", shapely.box(*around(WOOD, 60)))]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("border")
    for when in ENOUGH:
        for zone in 32621, 32622:
            frame = Frame.at(BORDER, zone, side=32, edge=15)
            landsat(folder / "scenes", when, frame, LAND, area=f"0{zone}")
    save_shapes(folder / "plots.geojson", PLOTS)
    frame = Frame.at(BORDER, 4326, 0.0001, side=120)
    lost = np.uint8(22 * (LAND.beyond(*frame.places) < 0))
    write_tiff(folder / "lossyear.tif", lost, frame.transform, frame.crs)
    return folder


def border_job(inputs, lake, **changes):
    return job_for(inputs / "scenes", lake, region={"box": around(BORDER, 390)}, **changes)


@pytest.fixture(scope="module")
def job(inputs):
    reference = {"url": str(inputs / "lossyear.tif"), "kind": "hansen", "last_year": 2023}
    zones = {"url": str(inputs / "plots.geojson")}
    run_directly(job := border_job(inputs, inputs / "lake", reference=reference, zones=zones))
    return job


def cpd(capsys, *words):
    assert main([*map(str, words)]) == 0, capsys.readouterr().err
    return capsys.readouterr().out


def test_zones_have_true_hectares(job):
    found = table(job, "select zone, measure, sum(hectares) as h from zone_areas group by all")
    areas = {(zone, measure): h for zone, measure, h in zip(*found.values(), strict=True)}
    assert areas["felled", "total"] == pytest.approx(hectares(around(BORDER, 200)), rel=1e-3)
    assert areas["felled", "cleared"] == pytest.approx(9, rel=0.05)
    assert areas["wood", "seen"] == pytest.approx(areas["wood", "total"], rel=1e-4)
    assert ("wood", "cleared") not in areas


def test_a_reference_in_degrees_agrees(job):
    found = table(job, "select score, value from scores")
    scores = dict(zip(*found.values(), strict=True))
    assert scores["users_accuracy"] == 1 and scores["producers_accuracy"] > 0.9
    assert scores["concordance"] > 0.99


def test_check(job, inputs, capsys):
    text = cpd(
        capsys, "check", inputs / "plots.geojson", "--lake", job.lake, "--after", 2020, "--csv"
    )
    felled, wood = csv.DictReader(io.StringIO(text))
    assert (felled["verdict"], felled["first_year"], wood["verdict"]) == (
        "loss",
        "2022",
        "no_loss",
    )
    assert float(felled["lost_hectares"]) == pytest.approx(9, rel=0.05)
    assert float(felled["plot_hectares"]) == pytest.approx(16, rel=0.01)


@pytest.mark.parametrize("lon", [-54.00001, -53.99999])
def test_explain(job, tmp_path, capsys, lon):
    out = tmp_path / "pixel.png"
    text = cpd(capsys, "explain", "--lake", job.lake, "--lon", lon, "--lat", -11.7, "--out", out)
    assert "2022" in text.splitlines()[0] and Image.open(out).width > 500


def test_the_web_map_has_no_seam(job):
    atlas, zoom = Atlas(lake_of(job), read_run(lake_of(job))), 13
    x, y = (
        (BORDER[0] + 180) / 360,
        (1 - math.asinh(math.tan(math.radians(BORDER[1]))) / math.pi) / 2,
    )
    (x, col), (y, row) = (divmod(int(at * 2**zoom * 256), 256) for at in (x, y))
    for years in (2021, 2022), (2022, 2022):
        drawn = np.array(
            Image.open(io.BytesIO(atlas.image(Choice("loss_year", *years), zoom, x, y)))
        )
        middle = drawn[row - 6 : row + 6, col - 6 : col + 6].reshape(-1, 4)
        assert (middle == middle[0]).all() and middle[0, 3]
        assert (drawn[row, col + 16] != middle[0]).any()
    (south, west), (north, east) = atlas.about()["bounds"]
    assert [west, south, east, north] == pytest.approx(around(BORDER, 390), abs=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "zones",
    [
        {32621: BORDER, 32622: BORDER},
        {32660: (180, -16.8), 32601: (180, -16.8)},
        {32621: (-55.5, -11.7), 32647: (101.5, 3.2)},
    ],
    ids=["two zones", "the date line", "two continents"],
)
def test_the_reports_map_shows_the_clearings(folder, lake, monkeypatch, no_report, zones):
    land = Land((*zones.values(),), reach=150, is_dry=True)
    for when in ENOUGH:
        for zone, place in zones.items():
            landsat(folder, when, Frame.at(place, zone, edge=15), land, area=f"0{zone}")
    run = run_directly(job := job_for(folder, lake, bands=["red", "nir"]))
    monkeypatch.setattr(maps, "_with_legend", lambda image, codes, legend: codes)
    drawn = maps.draw_maps(lake_of(job), run, np.array([]))["change_year"]
    assert (drawn == 2022).mean() == pytest.approx(0.22, abs=0.04)


def test_sample_and_assess(job, tmp_path, capsys):
    lake, out = shutil.copytree(job.lake, tmp_path / "lake"), tmp_path / "sample.csv"
    cpd(capsys, "sample", out, "--lake", lake, "--per-stratum", 10)
    rows = [*csv.DictReader(io.StringIO(out.read_text()))]
    for row in rows:
        is_cleared = LAND.beyond(float(row["longitude"]), float(row["latitude"])) < 0
        row["label"] = "changed" if is_cleared else "stable"
    with out.open("w") as file:
        csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    text = cpd(capsys, "assess", out, "--lake", lake)
    assert "Overall accuracy: 100.0%" in text and re.search(r"changed +9 +9 ±", text)


@pytest.mark.slow
def test_prune_keeps_what_verify_needs(inputs, lake, capsys, no_report):
    run_directly(border_job(inputs, lake, bands=["red", "nir"]))
    run_directly(job := border_job(inputs, lake, bands=["nir", "mir"]))
    before, files = changes(lake_of(job)), len([*lake.glob("pixel_years/**/*.parquet")])
    cpd(capsys, "prune", "--lake", lake)
    assert len([*lake.glob("pixel_years/**/*.parquet")]) == files / 2
    assert cpd(capsys, "verify", "--lake", lake).count("intact") == 1
    assert changes(lake_of(job)) == before


@pytest.mark.parametrize("method", ["adaptive", "exact", "paper"])
def test_training_from_labelled_polygons(inputs, lake, tmp_path, method, no_report):
    def feature(label, box, first, last):
        properties = {"label": label, "first_year": first, "last_year": last}
        return {
            "type": "Feature",
            "properties": properties,
            "geometry": shapely.box(*box).__geo_interface__,
        }

    features = [
        feature("Forest", around(BORDER, 380), 2020, 2021),
        feature("Pasture", around(BORDER, 120), 2022, 2022),
    ]
    (labels := tmp_path / "labels.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    training = {"labels": str(labels), "per_class": 200}
    job = border_job(
        inputs, lake, bands=["red", "mir"], training=training, detect={"method": method}
    )
    run_directly(job)
    assert_clearing_found(job, LAND)
    atlas = Atlas(lake_of(job), run := read_run(lake_of(job)))
    pixel = Pixels(*run.grid.pixel_at(*np.array([BORDER]).T))
    assert atlas.at(Choice("loss_year", 2022, 2022), pixel) == (2022, 2022, 100)
    assert {*table(job, "select to_class from changes where change_year = 2022")["to_class"]} == {
        "Pasture"
    }


@pytest.mark.parametrize(
    ("render", "product"),
    [
        ([landsat], "Landsat"),
        ([hls], "HLS"),
        ([theia], "Sentinel-2"),
        ([lambda *at: sentinel(*at, "earth-search")], "Sentinel-2"),
        ([lambda *at: sentinel(*at, "bare")], "Sentinel-2"),
        ([landsat, lambda *at: sentinel(*at, "safe")], ["Landsat", "Sentinel-2"]),
    ],
)
def test_inspect_and_init_know_a_folder_of_scenes(folder, tmp_path, capsys, render, product):
    for when in FEW:
        for each in render:
            each(folder, when)
    text = cpd(capsys, "inspect", folder)
    assert text.startswith(f"Product  {' and '.join(np.atleast_1d(product))}")
    assert re.search(r"Pixels +[13]0 m, in WGS 84 / UTM zone 21", text)
    assert ("a guess" in text) == ("B04.tif" in {p.name for p in folder.glob("2021*/*")})
    assert (
        main(["init", str(tmp_path / "far.toml"), "--source", str(folder), "--box", *"1234"]) == 2
    )
    assert "outside the region" in capsys.readouterr().err
    cpd(capsys, "init", tmp_path / "job.toml", "--source", folder)
    job = load_job(str(tmp_path / "job.toml"))
    assert (job.product, job.first_year, len(job.bands)) == (product, 2021, 6)


@pytest.mark.slow
def test_several_tiles_on_dask_equal_threads(job, inputs, lake, tmp_path, prefect):
    on_dask = border_job(inputs, lake, compute={"dask": "local", "workers": 2})
    command = [sys.executable, "-m", "cpd_flows", "run", save_job(on_dask, tmp_path / "job.toml")]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert len(read_run(lake_of(on_dask)).tiles) > 1
    assert_same_changes(changes(lake_of(on_dask)), changes(lake_of(job)))
