"""`cpd check` with no lake, against a stand-in for Planetary Computer."""

import csv
import io
from datetime import date

import numpy as np
import pytest
import shapely

from cpd_core.plots.job import job_for
from flows.cli import main
from tests.helpers import Plots
from tests.places.conftest import save_shapes
from tests.scenes.catalogues import PlanetaryScenes
from tests.scenes.landscape import HOME, Frame, Land, around, dates, landsat

GHANA, SUMATRA = (-2.1, 6.4), (101.5, 0.5)
LAND = Land((HOME, SUMATRA), is_dry=True)
FRAMES = {
    "226068": Frame.at(HOME, edge=15),
    "195056": Frame.at(GHANA, 32630, edge=15),
    "127060": Frame.at(SUMATRA, 32647, edge=15),
}


@pytest.mark.slow
def test_farms_on_three_continents_and_a_second_run(
    archive, prefect, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "cpd_core.preview.draft.PLANETARY_COMPUTER", (service := archive(PlanetaryScenes)).url
    )
    for when in dates(range(2019, 2024), 5):
        for area, frame in FRAMES.items():
            service.add(landsat, when, frame, LAND, area=area)
    farms = {"Brazil": HOME, "Ghana": GHANA, "Indonesia": SUMATRA, "at sea": (-30, 0)}
    save_shapes("farms.geojson", [(n, shapely.box(*around(at, 150))) for n, at in farms.items()])
    command = ["check", "farms.geojson", "--after", "2020-12-31", "--csv"]

    assert main([*command, "--dry-run"]) == 0
    assert "Fetch    about" in capsys.readouterr().err
    assert not (tmp_path / "farms-check").exists()

    assert main(command) == 0
    out, said = capsys.readouterr()
    rows = list(csv.DictReader(io.StringIO(out)))
    assert [row["verdict"] for row in rows] == ["loss", "no_loss", "loss", "cannot_tell"]
    assert said.index("Fetch    about") < said.index("ingest ") < said.index("Dossier:")
    assert "LC08_L2SP_127060_2022" in (tmp_path / "farms-check/verdicts.html").read_text()

    service.forget()
    assert main(["check", "farms.geojson", "--after", "2010"]) == 2
    assert "Set its first_year to 2006" in capsys.readouterr().err
    assert main(command) == 0
    assert capsys.readouterr().out == out and not service.fetched
    new = service.add(landsat, date.today(), FRAMES["195056"], LAND, area="195056")
    assert main(command) == 0
    assert set() < service.files_fetched <= {*new.files.values()}


@pytest.mark.parametrize(
    ("metres", "year", "product", "first_year"),
    [(500, 2020, "Landsat", 2016), (40, 2020, "Sentinel-2", 2017), (40, 2008, "Landsat", 2004)],
)
def test_the_imagery_suits_the_plots_and_the_cut_off(tmp_path, metres, year, product, first_year):
    job = job_for(
        str(tmp_path), np.array([shapely.box(*around(HOME, metres)), None]), year, None, None
    )
    assert (job.product, job.first_year) == (product, first_year)


def test_modis_on_two_sides_of_the_equator_takes_the_whole_year(tmp_path):
    assert job_for(str(tmp_path), shapely.points([HOME, GHANA]), 2020, None, "MOD13Q1").span == (
        1,
        366,
    )


@pytest.mark.parametrize(
    ("flags", "why"),
    [
        (["--after", "2090-01-01"], "cannot be in 2090"),
        (["--after", "2010", "--product", "Sentinel-2"], "runs from 2017"),
        (["--after", "2020", "--forest", "absent.tif"], "absent.tif"),
        (["--after", "2020", "--lake", "lake", "--product", "Landsat"], "with no --lake"),
    ],
)
def test_a_mistake_is_named_before_any_search(tmp_path, monkeypatch, capsys, flags, why):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cpd_core.pipeline.plan.make_plan", pytest.fail)
    assert main(["check", save_shapes("farms.geojson", [("a", shapely.Point(HOME))]), *flags]) == 2
    assert why in capsys.readouterr().err


def test_a_table_of_series_may_be_the_source(tmp_path):
    plots = Plots(tmp_path, {})
    source, shapes = plots.job("2005-241").source.url, shapely.points([plots.places["w0"]])
    assert job_for(f"{tmp_path}/check", shapes, 2003, source, "MOD13Q1").first_year == 2001
