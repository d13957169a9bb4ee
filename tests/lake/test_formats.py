"""Each `format_N` is a synthetic lake as a release wrote it. It must always open, whole."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pyogrio.raw
import pytest
import shapely

from cpd_core import InputError
from cpd_core.job.schema import Zones
from cpd_core.lake.encoding import FORMAT
from cpd_core.lake.layout import Lake
from cpd_core.lake.models import ModelFile
from cpd_core.lake.runs import read_run
from cpd_core.lake.zone_file import read_zones
from cpd_core.query.explain import explain, locate
from cpd_core.report.page import render_report
from cpd_core.storage.store import Storage
from cpd_core.viewer.atlas import Atlas
from cpd_core.viewer.server import Viewer
from flows.cli import main
from tests.helpers import lake_of, query, run_directly, source_job

EVERY = range(1, FORMAT + 1)


def copy_of(version, tmp_path):
    folder = Path(__file__).with_name(f"format_{version}")
    return Lake(str(shutil.copytree(folder, tmp_path / "lake")), Storage())


def test_format_1_reads_as_it_was_written(tmp_path):
    lake = copy_of(1, tmp_path)
    counts = query(
        lake, "select status, change_year, count(*) from changes group by all order by all"
    )
    assert [tuple(row.values()) for row in counts.to_pylist()] == [
        ("changed", 2002, 34),
        ("changed", 2003, 10),
        ("never_background", None, 8),
        ("stable", None, 8),
    ]
    for table, rows in {
        "posteriors": 60,
        "accuracy": 60,
        "pixel_years": 180,
        "inputs": 3,
        "runs": 1,
    }.items():
        assert query(lake, f"from {table}").num_rows == rows
    assert query(lake, "select sum(red_121)::int from pixel_years")[0][0].as_py() == 40059
    file = ModelFile.read(Storage(), lake.model(read_run(lake).model))
    assert (file.model.classes[0], file.model.means.shape) == ("Forest", (5, 2, 4))


def test_format_1_gains_events_that_agree_with_its_changes(tmp_path):
    lake = copy_of(1, tmp_path)
    events = "select row, col, year, to_class, size from events where kind = 'loss' order by all"
    changes = "select row, col, change_year as year, settled_class as to_class, fraction as size"
    changes += " from changes where losses = 1 order by all"
    assert query(lake, events).to_pylist() == query(lake, changes).to_pylist()
    assert len(query(lake, "from events where year between first_year and last_year")) == 44
    assert len(query(lake, "from changes where last_observed_year = 2003")) == 60


def test_format_2_reads_as_it_was_written(tmp_path):
    lake = copy_of(2, tmp_path)
    counts = query(lake, "select kind, count(*) from events group by all order by all")
    assert [tuple(row.values()) for row in counts.to_pylist()] == [("loss", 33), ("regrowth", 9)]
    for table, rows in {"changes": 60, "trajectories": 240, "pixel_years": 240, "runs": 1}.items():
        assert query(lake, f"from {table}").num_rows == rows


@pytest.mark.parametrize("version", [3, 4, 5, 6])
def test_later_formats_read_as_they_were_written(tmp_path, version):
    lake = copy_of(version, tmp_path)
    for table, rows in {"changes": 60, "events": 42, "revised_changes": 0, "runs": 1}.items():
        assert query(lake, f"from {table}").num_rows == rows


def test_format_7_has_two_sensors_on_a_utm_grid(tmp_path):
    lake = copy_of(7, tmp_path)
    run = read_run(lake)
    (step,) = run.selection.steps
    assert (step.sensor, step.pairs) == ("MSI", 240)
    assert np.multiply(step.gain, [530, 3500]) + step.offset == pytest.approx([330, 3300], abs=20)
    images = query(lake, "select sensor, count(*) from observations group by all order by all")
    assert [tuple(row.values()) for row in images.to_pylist()] == [("MSI", 240), ("OLI", 480)]
    events = query(lake, "select year, to_class, lon, lat from events").to_pandas()
    assert [*zip(events.year, events.to_class, strict=True)] == [(2020, "Pasture")] * 10
    np.testing.assert_allclose(events[["lon", "lat"]], [[-56.084, -10.854]] * 10, atol=0.003)
    hectares = query(lake, "select pixel_hectares from runs")[0][0].as_py()
    assert hectares == pytest.approx(0.09, rel=0.002)


def test_format_8_has_dates_alerts_and_land_around(tmp_path):
    lake = copy_of(8, tmp_path)
    for table, rows in {"changes": 42, "pixel_years": 168, "alerts": 26, "new_alerts": 20}.items():
        assert query(lake, f"from {table}").num_rows == rows
    dated = "from events where last_intact < first_seen and first_seen < confirmed"
    assert query(lake, dated).num_rows == 26
    assert len([*tmp_path.rglob("*.around")]) == 4


def test_format_9_has_patches_and_shapes(tmp_path):
    lake = copy_of(9, tmp_path)
    lost = "select sum(hectares) from areas where measure in ('cleared', 'partial')"
    patches = query(lake, "from patches").to_pandas()
    assert patches.hectares.sum() == pytest.approx(query(lake, lost)[0][0].as_py())
    alerts = query(lake, "from new_alerts join patches using (patch_id)")
    assert len(alerts) == read_run(lake).new_alerts > 0
    events = query(lake, "from events").to_pandas()
    assert (shapely.get_x(shapely.from_wkb(events.geometry)) == events.lon).all()


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_older_formats_gain_the_view_of_observations(tmp_path, version):
    lake = copy_of(version, tmp_path)
    wide = "select row, col, year, red_129 as red from pixel_years where red_129 is not null"
    long = "select row, col, year, red from observations where red is not null"
    long += " and dayofyear(date) = 129 and year(date) = year and sensor = 'MCD43A4'"
    found, expected = (query(lake, f"{each} order by all").to_pylist() for each in (long, wide))
    assert found == expected
    assert len(found) > 100


@pytest.mark.parametrize("version", EVERY)
def test_reading_writes_nothing(tmp_path, version):
    lake = copy_of(version, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert main(["sql", "from events", "--lake", lake.root]) == 0
    assert main(["verify", "--lake", lake.root]) == 0
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


@pytest.mark.parametrize("version", EVERY)
def test_a_missing_file_is_noticed(tmp_path, version):
    lake = copy_of(version, tmp_path)
    min(Path(lake.root).glob("posteriors/*/*/*")).unlink()
    assert main(["verify", "--lake", lake.root]) == 2


@pytest.mark.parametrize("version", EVERY)
def test_every_command_still_works(tmp_path, version):
    lake = copy_of(version, tmp_path)
    record = read_run(lake)
    assert "ha of Forest were lost" in render_report(lake, record)
    assert main(["prune", "--lake", lake.root]) == main(["verify", "--lake", lake.root]) == 0
    assert main(["sample", str(tmp_path / "sample.csv"), "--lake", lake.root]) == 0
    row = query(lake, "from changes where status = 'changed' limit 1").to_pylist()[0]
    story = explain(lake, record, locate(lake, record, (row["lon"], row["lat"])))
    assert story.found.p_change[0] == pytest.approx(row["p_change"], abs=1e-4)
    place = [f"--lon={row['lon']}", f"--lat={row['lat']}", "--out", str(tmp_path / "pixel.png")]
    assert main(["explain", "--lake", lake.root, *place]) == 0
    with Viewer(Atlas(lake, record), 0) as viewer:
        assert viewer.answer("/run.json", {}) and viewer.answer("/tiles/0/0/0.png", {})
        panel = viewer.answer("/pixel.json", {name: str(row[name]) for name in ("lon", "lat")})
        assert str(row["change_year"]) in " ".join(json.loads(panel[1])["events"])


@pytest.mark.parametrize("version", EVERY[1:])  # the first release had no method adaptive
def test_a_plot_on_a_loss_is_checked(tmp_path, capsys, version):
    lake = copy_of(version, tmp_path)
    row = query(lake, "from changes where status = 'changed' limit 1").to_pylist()[0]
    (tmp_path / "plot.csv").write_text(f"id,lon,lat\na,{row['lon']},{row['lat']}\n")
    after = str(read_run(lake).years[0])
    asked = str(tmp_path / "plot.csv"), "--after", after, "--out", str(tmp_path / "dossier.html")
    assert main(["check", *asked, "--lake", lake.root]) == 0
    assert "data:image/jpeg" in (tmp_path / "dossier.html").read_text()
    assert str(row["change_year"]) in capsys.readouterr().out


@pytest.mark.usefixtures("no_report")
def test_a_landsat_job_runs_on_top_of_format_7(tmp_path):
    """tests/pipeline/test_events.py does the same for the lakes of MODIS."""
    lake, rows = copy_of(7, tmp_path), ["id,lon,lat,date,red,nir"]
    rows += [f"a,-56,-11,{year}-05-{day},0.03,0.35" for year in (2001, 2002) for day in (10, 26)]
    (tmp_path / "points.csv").write_text("\n".join(rows))
    old = read_run(lake)
    job = source_job(tmp_path / "points.csv", lake.root, product="Landsat", training=None)
    assert run_directly(job).run_id > old.run_id
    assert query(lake_of(job), "select status from changes")[0].to_pylist() == ["stable"]
    assert main(["prune", "--lake", lake.root]) == main(["verify", "--lake", lake.root]) == 0
    assert read_run(lake, old.run_id) == old


def test_zones_from_before_format_5_gain_the_later_fields(tmp_path):
    lake, fields = copy_of(4, tmp_path), {"zone": ["a"], "observed": [7.0], "lost": [2.0]}
    run = read_run(lake)
    run = replace(run, job=run.job.model_copy(update={"zones": Zones(url="zones.gpkg")}))
    square, layer = shapely.box(0, 0, 1, 1), {"geometry_type": "Unknown", "crs": "EPSG:4326"}
    values = [
        np.array(column, object if name == "zone" else float) for name, column in fields.items()
    ]
    url = lake.report(run.run_id, "zones.gpkg")
    pyogrio.raw.write(url, shapely.to_wkb([square]), values, [*fields], layer="zones", **layer)
    shapes, found = read_zones(lake, run)
    assert shapes.tolist() == [square]
    assert np.isnan(found.pop("with_loss")).all()
    assert {name: column.tolist() for name, column in found.items()} == fields | {"seen": [7.0]}
    Path(url).write_bytes(Path(url).read_bytes()[:5000])
    with pytest.raises(InputError, match=r"zones\.gpkg is damaged"):
        read_zones(lake, run)


def test_a_first_release_run_with_no_calibration_is_intact(tmp_path):
    """Its record listed a calibration named None, which was never written."""
    lake = copy_of(1, tmp_path)
    (path,) = tmp_path.glob("lake/runs/*")
    row = pq.read_table(path, partitioning=None)
    record = json.loads(row["record"][0].as_py())
    record["work"].append("work/calibrations/None.npy")
    row = row.drop_columns("record").append_column("record", [[json.dumps(record)]])
    pq.write_table(row.replace_schema_metadata({"cpd_format": "1"}), path)
    assert main(["verify", "--lake", lake.root]) == 0
