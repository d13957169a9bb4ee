"""Tables with ids and no coordinates: all that needs no map works, and the rest says why not."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cpd_core import InputError
from cpd_core.lake.runs import read_run
from cpd_core.pipeline.plan import lake_of, make_plan
from cpd_core.report.page import render_report
from flows.cli import main
from tests.helpers import query, run_directly
from tests.sensors.made import BANDS, dates_in, forest, job_for, saved

DATES, IDS = dates_in(range(2015, 2021), (129, 145, 161)), [f"plot {n}" for n in range(20)]
SQUARE = [[[-55, -11], [-54.9, -11], [-54.9, -10.9], [-55, -10.9], [-55, -11]]]


def series(values, dates, ids):
    table = pd.DataFrame(values.reshape(-1, 6), columns=BANDS)[["red", "nir", "mir"]]
    return table.assign(id=ids * len(dates), date=np.repeat(dates, len(ids)))


@pytest.fixture(scope="module", params=["Landsat", "MOD13Q1"])
def job(request, tmp_path_factory):
    """With one finished run. The first two plots are cleared in 2018."""
    folder, rng = tmp_path_factory.mktemp("unplaced"), np.random.default_rng(4)
    plots = series(forest(rng, DATES, 20, 2, date(2018, 1, 1)), DATES, IDS)
    samples = series(forest(rng, DATES, 20, 10, date.min), DATES, IDS)
    samples["label"] = np.where(samples.id.isin(IDS[:10]), "Pasture", "Forest")
    labels = pd.DataFrame(
        {"id": name, "year": year, "label": "Pasture" if n < 3 and year >= 2018 else "Forest"}
        for n, name in enumerate(IDS)
        for year in range(2015, 2021)
    )
    made = job_for(
        saved(plots, folder / "plots.csv"),
        request.param,
        folder / "lake",
        bands=["red", "nir", "mir"] if request.param == "MOD13Q1" else [],
        first_year=2015,
        first_day=129,
        last_day=161,
        step_days=16,
        training={"series": str(saved(samples, folder / "samples.csv"))},
        reference={"url": str(saved(labels, folder / "labels.csv")), "kind": "points"},
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cpd_core.pipeline.publish.render_report", lambda lake, run: "report")
        run_directly(made)
    return made


@pytest.fixture
def square(tmp_path):
    shape = {"type": "Polygon", "coordinates": SQUARE}
    feature = {"type": "Feature", "properties": {"name": "a"}, "geometry": shape}
    (tmp_path / "square.geojson").write_text(json.dumps(feature))
    return str(tmp_path / "square.geojson")


def test_losses_have_ids_and_classes_and_no_place(job):
    found = query(lake_of(job), "select point_id, year, to_class, lon from events order by all")
    assert [(*row.values(),) for row in found.to_pylist()] == [
        (name, 2018, "Pasture", None) for name in IDS[:2]
    ]
    assert not [*Path(job.lake).glob("maps/*/*")]


def test_a_reference_is_matched_by_id(job):
    found = query(lake_of(job), "select point_id from accuracy where concordance < 1")
    assert found[0].to_pylist() == ["plot 2"]
    assert query(lake_of(job), "from accuracy").num_rows == 20


def test_the_report_and_a_points_figure(job, tmp_path):
    page = render_report(lake_of(job), read_run(lake_of(job)))
    assert "2018" in page
    assert " nan" not in page
    out = tmp_path / "plot.png"
    assert main(["explain", "--lake", job.lake, "--point", "plot 1", "--out", str(out)]) == 0
    assert out.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("command", ["view", "check", "explain"])
def test_commands_that_need_places_say_so(job, square, capsys, command):
    more = {"check": [square, "--after", "2016"], "explain": ["--lon=-55", "--lat=-11"]}
    assert main([command, *more.get(command, []), "--lake", job.lake]) == 2
    assert ("--point" if command == "explain" else "no coordinates") in capsys.readouterr().err


@pytest.mark.parametrize("section", ["zones", "box", "polygons", "tiles"])
def test_settings_that_need_places_say_so(job, square, section):
    changes = {
        "zones": {"zones": {"url": square}},
        "box": {"region": {"box": [-55, -11, -54, -10]}},
        "polygons": {"region": {"polygons": square}},
        "tiles": {"region": {"tiles": ["h12v10"]}, "product": "MOD13Q1", "bands": ["red"]},
    }[section]
    settings = job.model_dump() | {"lake": f"{job.lake}-other"} | changes
    with pytest.raises(InputError, match="no coordinates"):
        make_plan(type(job).model_validate(settings))
