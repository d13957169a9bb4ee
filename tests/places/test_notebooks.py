"""`detect_cube` and `read_table`."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

import cpd_core
from benchmarks import sites
from cpd_core import InputError, detect_cube, read_table
from cpd_core.lake.runs import read_run
from tests.helpers import changes, lake_of, run_in_turn

SEASON = {"first_day": 129, "last_day": 241}


def assert_same_dates(maps, lake):
    query = """select first_seen, last_intact, confirmed from changes
        left join (from events where main) using (tile, row, col) order by row, tile, col"""
    for name, column in read_table(lake, query).to_pydict().items():
        assert any(column)
        np.testing.assert_array_equal(maps[name].values.ravel(), np.array(column, "M8[D]"))


def test_a_cube_gives_the_lakes_answer_and_saves(forest, tmp_path):
    found = detect_cube(forest.cube, **SEASON)
    lake = read_table(Path(forest.lake), "from changes order by row, tile, col")
    assert found["status"].values.ravel().tolist() == lake["status"].to_pylist()
    for name in "change_year", "last_observed_year", "losses", "observed_cells":
        np.testing.assert_array_equal(found[name].values.ravel(), lake[name].to_numpy())
    assert found["cover"].sel(year=2009)[0, 0] < 0.2 < 0.9 < found["cover"].sel(year=2003)[0, 0]
    found.to_netcdf(tmp_path / "out.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "out.nc", decode_coords="all", engine="h5netcdf") as saved:
        assert saved["change_year"].spatial_ref.attrs["crs_wkt"] == "a CRS"
        assert saved.x.equals(forest.cube.x) and saved["status"].equals(found["status"])
        assert_same_dates(saved, forest.lake)


def test_sinop_as_a_cube_gives_its_jobs_answer(data, tmp_path, no_report):
    job = sites.job_of("sinop", str(tmp_path)).model_copy(update={"training": None})
    run_in_turn(job)
    with (
        rasterio.open(data / "sinop/ndvi.tif") as ndvi,
        rasterio.open(data / "sinop/evi.tif") as evi,
    ):
        x, y = ndvi.xy(range(40), range(40))
        layers = {"evi": evi.read(), "ndvi": ndvi.read()}
    time = np.array((data / "sinop/timeline.txt").read_text().split(), "M8[ns]")
    cube = xr.Dataset(
        {k: (("time", "y", "x"), v) for k, v in layers.items()}, {"time": time, "y": y, "x": x}
    )
    found = detect_cube(cube, first_year=2001, last_year=2016, **SEASON)
    np.testing.assert_array_equal(
        found["change_year"].values.ravel(), changes(lake_of(job))["change_year"].to_numpy()
    )


def test_however_the_cube_is_held(forest):
    expected = detect_cube(forest.cube, **SEASON)["change_year"]
    stored = forest.cube.copy(data={"NDVI": forest.ndvi})
    shuffled = forest.cube.isel(time=slice(None, None, -1)).transpose("x", "time", "y")
    for cube in stored, shuffled, forest.cube.chunk(time=5), forest.cube["NDVI"]:
        assert detect_cube(cube, **SEASON)["change_year"].equals(expected)


def test_quality_layers_apply(forest):
    cube = forest.cube
    cloudy = (cube.time.dt.year >= 2008) & (cube.y > cube.y.values[6]) & cube.x.notnull()
    found = detect_cube(cube.assign(pixel_reliability=(3 * cloudy).astype("i1")), **SEASON)
    assert not (found["change_year"] == 2008).any()
    assert (found["last_observed_year"][:6] == 2007).all()


def test_bands_go_by_name(scene, scene_lake):
    run = read_run(scene_lake)
    bands, model = run.job.selection.bands, scene_lake.model(run.model)
    dates = np.array([day for year in scene.years for day in scene.season.dates(year)], "M8[ns]")
    layers = {
        band: (("y", "x", "time"), np.rint(scene.x[..., n, :]).reshape(16, 24, -1))
        for n, band in reversed([*enumerate(bands)])
    }
    cube = xr.Dataset(layers, {"time": dates, "y": -np.arange(16), "x": np.arange(24)})
    found, table = (
        detect_cube(cube, model),
        changes(scene_lake).sort_by([(k, "ascending") for k in ("row", "tile", "col")]),
    )
    same = found["to_class"].values.ravel() == table["to_class"].fill_null("").to_numpy()
    assert same.mean() > 0.97 and len({*found["to_class"].values.ravel()}) > 2
    with pytest.raises(InputError, match="has no mir"):
        detect_cube(cube.drop_vars("mir"), model)
    trained = cpd_core.train(
        np.random.default_rng(0).normal(3000, 99, (60, 2, 5)), ["a", "b"] * 30, "a"
    )
    with pytest.raises(InputError, match="does not name its bands"):
        detect_cube(cube, trained)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda cube: cube.rename(NDVI="greenness"), {}, "has no band.*greenness"),
        (lambda cube: cube.isel(time=slice(8)), {}, "a change needs two"),
        (lambda cube: cube.isel(time=[0, 0, 9]), {}, "a date twice"),
        (lambda cube: cube.drop_vars("time"), {}, "holds dates"),
        (lambda cube: cube * 100, {}, "scale|units"),
        (lambda cube: cube, {"metod": "exact"}, "method"),
    ],
)
def test_a_wrong_cube_gets_a_message(forest, change, settings, message):
    with pytest.raises(InputError, match=message):
        detect_cube(change(forest.cube), **SEASON | settings)


def test_tables_open_as_arrow_with_no_prefect(forest):
    code = f"import cpd_core, sys; t = cpd_core.read_table({forest.lake!r}, 'changes')"
    code += "; cpd_core.detect_cube; print(len(t.to_pandas()), 'prefect' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"576 False\n"
    with pytest.raises(InputError, match="Did you mean 'changes'"):
        read_table(forest.lake, "chnages")
