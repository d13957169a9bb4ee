"""The examples on real Landsat and Sentinel-2."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cpd_core import detect_cube
from cpd_core.job.load import load_job
from cpd_core.pipeline.plan import lake_of
from flows.cli import main
from tests.helpers import ROOT, query, run_directly


@pytest.fixture
def example(data, tmp_path, monkeypatch, no_report):
    monkeypatch.setenv("CPD_DATA", str(data))

    def run(name):
        job = load_job(str(ROOT / f"examples/{name}.toml"), {"lake": str(tmp_path / "lake")})
        return lake_of(job), run_directly(job)

    return run


def losses(lake):
    return query(lake, "select point_id, year from events where kind = 'loss'").to_pandas()


def test_bolivias_clearings_are_found(example, data):
    found, truth = losses(example("bolivia")[0]), pd.read_csv(data / "bolivia/truth.csv")
    truth["cleared"] = pd.to_datetime(truth.first_seen_cleared).dt.year
    both = truth.merge(found)
    in_time = both[(both.year - both.cleared).abs() <= 1].point_id.nunique()
    flagged = both[both.cleared.isna() & (both.year >= 2005)].point_id.nunique()
    assert in_time / truth.cleared.notna().sum() > 0.8
    assert flagged / truth.cleared.isna().sum() < 0.015


def test_myanmar_joins_two_tables_and_has_its_losses_when_they_happened(example):
    lake, run = example("myanmar")
    (step,) = run.selection.steps
    assert step.sensor == "MSI"
    np.testing.assert_allclose(step.gain, 1, atol=0.1)
    found = losses(lake)
    assert found[found.year == 2019].point_id.nunique() > 20


@pytest.mark.xfail(strict=True, reason="an alert that is slow to be confirmed dates a loss early")
def test_myanmar_has_few_losses_before_they_happened(example):
    assert (losses(example("myanmar")[0]).year < 2019).sum() <= 2


def test_noataks_new_landsats_are_no_event(example, data):
    lake, run = example("noatak")
    assert [step.sensor for step in run.selection.steps] == ["ETM+", "OLI"]
    assert not losses(lake).year.isin([1999, 2000, 2013, 2014]).any()
    first = query(lake, "from observations where point_id = 'S_1' order by date limit 1")
    raw = pd.read_csv(data / "noatak/landsat.csv.gz").query("sample_id == 'S_1'")
    raw = raw[str(first["date"][0]) == raw.DATE_ACQUIRED]
    assert first["nir"][0].as_py() == pytest.approx(raw.SR_B4.min() * 0.275 - 2000, abs=0.5)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_job_and_detect_cube_agree_on_romania(example, data):
    sql = """select changes.*, first_seen, last_intact, confirmed from changes
        left join (from events where main) using (tile, row, col) order by tile, row, col"""
    of_job = query(example("romania")[0], sql).to_pandas(date_as_object=False)
    with xr.open_dataset(data / "romania/sentinel2.nc") as cube:
        found = detect_cube(cube, first_year=2015, last_year=2020).sortby("y", ascending=False)
    assert (of_job.losses > 0).sum() > 500
    np.testing.assert_array_equal(found.losses.values.ravel(), of_job.losses)
    np.testing.assert_array_equal(found.change_year.values.ravel(), of_job.change_year)
    np.testing.assert_allclose(found.p_change.values.ravel(), of_job.p_change, atol=1e-3)
    for name in "first_seen", "last_intact", "confirmed":
        np.testing.assert_array_equal(found[name].values.ravel(), of_job[name].to_numpy())


@pytest.mark.parametrize(
    ("source", "products"),
    [
        ("bolivia/landsat.csv.gz", ["Landsat"]),
        ("myanmar/series", ["Landsat", "Sentinel-2"]),
        ("noatak/landsat.csv.gz", ["Landsat"]),
        ("romania/sentinel2.nc", ["Sentinel-2"]),
    ],
)
def test_init_and_inspect_tell_the_products(data, tmp_path, capsys, source, products):
    assert main(["inspect", str(data / source)]) == 0
    said = capsys.readouterr().out
    assert all(name in said for name in products)
    assert main(["init", str(tmp_path / "job.toml"), "--source", str(data / source)]) == 0
    job = load_job(str(tmp_path / "job.toml"))
    assert [product.name for product in job.products] == products
    assert Path(job.source.url) == data / source
