"""Scheduled runs do only what is new, and end where a run from scratch would."""

import json
import shutil
import time
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from cpd_core import InputError
from cpd_core.lake import concurrency
from cpd_core.lake.layout import Lake
from cpd_core.lake.models import ModelFile
from cpd_core.lake.runs import finished_runs, read_run
from cpd_core.pipeline.plan import make_plan
from cpd_core.storage.store import Storage
from flows import pipeline
from flows.cli import main
from tests.helpers import assert_same_changes, changes, lake_of, query, run, scene_job, upload

pytestmark = pytest.mark.usefixtures("prefect", "no_report")


def written(proxy):
    """The kinds of thing that were written, and forget the requests."""
    paths = [r.path.split("/lake/")[1] for r in proxy.requests if r.method == "PUT"]
    proxy.requests.clear()
    return {"/".join(path.split("/")[: 1 + path.startswith("work/")]) for path in paths}


def test_each_run_does_only_what_is_new(scene_folder, scene_lake, s3, proxy):
    storage = Storage()
    upload(storage, scene_folder, s3)
    job = scene_job(s3, f"{s3}/lake")
    first = run(job)
    fetched = [request.path for request in proxy.fetched(".hdf")]
    assert len(fetched) == len(set(fetched)) == 60
    assert len(proxy.fetched("/pixel_years/")) == 12

    proxy.requests.clear()
    assert run(job).run_id == first.run_id
    assert not proxy.fetched(".hdf") + proxy.fetched("/pixel_years/")
    assert not written(proxy)

    name = "granules/MCD43A4.A2004129.h13v10.061.{}.hdf"
    storage.write(
        f"{s3}/{name.format(2024001000000)}",
        (scene_folder / name.format(2021001000000)).read_bytes(),
    )
    proxy.requests.clear()
    second = run(job)
    assert {request.path.rpartition("/")[2][8:23:] for request in proxy.fetched(".hdf")} == {
        f"A2004{day}.h13v10" for day in range(121, 154, 8)
    }
    assert "models" not in written(proxy)
    assert (second.previous, second.new_changes) == (first.run_id, 0)
    assert_same_changes(changes(lake_of(job)), changes(scene_lake))

    run(scene_job(s3, f"{s3}/lake", detect={"pi_0": 0.01}))
    assert not proxy.fetched(".hdf")
    assert all("year=2006" in request.path for request in proxy.fetched("/pixel_years/"))
    assert written(proxy) & {"models", "work/states", "work/scores"} == {"work/scores"}

    proxy.requests.clear()
    assert (
        query(lake_of(job), "select avg(red_121) from pixel_years where year = 2003").num_rows == 1
    )
    others = [r for r in proxy.fetched("/pixel_years/") if "year=2003" not in r.path]
    assert len({request.path for request in others}) <= 1  # DuckDB takes the schema from one file


def test_a_season_under_way_is_provisional_until_it_ends(scene_folder, scene_lake, tmp_path):
    folder = shutil.copytree(
        scene_folder, tmp_path / "scene", ignore=shutil.ignore_patterns("*.A2006*")
    )
    job = scene_job(folder, tmp_path / "lake")
    lake = lake_of(job)

    def arrive(*days):
        for day in days:
            for path in scene_folder.glob(f"granules/*.A2006{day}*"):
                shutil.copy(path, folder / "granules")
        return run(job)

    assert run(job).years[-1] == 2005
    assert any("2006 is not yet complete" in warning for warning in arrive(121, 129, 137).warnings)
    rows = [row for row in changes(lake).to_pylist() if row["change_year"]]
    latest = [row for row in rows if 2006 in (row["change_year"], row["recovery_year"])]
    assert latest
    assert sum(row["provisional"] for row in rows) < len(latest) + 5
    events = query(lake, "from events where year = 2006").to_pylist()
    assert any(event["confirmed"] for event in events)
    assert all(event["provisional"] == (not event["confirmed"]) for event in events)
    new = query(lake, "select tile, row, col from new_changes").to_pylist()
    assert all({key: row[key] for key in new[0]} in new for row in latest)
    assert len(new) < len(latest) + 5

    arrive(145, 153)
    assert_same_changes(changes(lake), changes(scene_lake))
    assert not any(changes(lake)["provisional"].to_pylist())


def test_stages_run_one_by_one_and_show_nothing_until_the_last(scene_folder, scene_lake, tmp_path):
    job = scene_job(scene_folder, tmp_path)
    for stage, made in (
        (pipeline.ingest, "pixel_years"),
        (pipeline.train, "models"),
        (pipeline.detect, "changes"),
    ):
        assert not (tmp_path / made).exists()
        stage(job)
        assert (tmp_path / made).exists()
        assert not finished_runs(lake_of(job))
    pipeline.publish(job)
    assert changes(lake_of(job)).equals(changes(scene_lake))


def test_prune_spares_the_latest_and_the_running(scene_folder, scene_lake, tmp_path, monkeypatch):
    shutil.copytree(scene_lake.root, tmp_path, dirs_exist_ok=True)
    job = scene_job(scene_folder, tmp_path, compute={"block_size": 40})
    lake, latest, command = lake_of(job), run(job), ["prune", "--lake", str(tmp_path)]
    before = sorted(tmp_path.rglob("*"))
    assert main([*command, "--dry-run"]) == main([*command, "--keep", "2"]) == 0
    assert sorted(tmp_path.rglob("*")) == before
    first = finished_runs(lake)[0]
    assert main(["sample", str(tmp_path / "sample.csv"), "--run", first, *command[1:]]) == 0
    assert main(command) == 0
    assert finished_runs(lake) == [first, latest.run_id]
    Path(lake.report(first, "sampled.json")).unlink()

    unfinished = pipeline.detect(scene_job(scene_folder, tmp_path, detect={"method": "exact"}))
    with concurrency.heartbeat(lake, unfinished):
        assert main(command) == 0
        assert finished_runs(lake) == [latest.run_id]
        assert Path(lake.result("changes", unfinished)).exists()
        assert len(list(tmp_path.glob("pixel_years/*/*/*"))) == 24
        an_hour_on = time.time() + 3600
        monkeypatch.setattr(concurrency.time, "time", lambda: an_hour_on)
        assert main(command) == 0
        monkeypatch.undo()
    assert [path.name for path in (tmp_path / "changes").iterdir()] == [f"run_id={latest.run_id}"]
    assert len(list(tmp_path.glob("pixel_years/*/*/*"))) == 12
    assert_same_changes(changes(lake), changes(scene_lake))
    assert all(Path(lake.url(path)).exists() for path in latest.work)


def test_a_lake_holds_one_product(scene_lake, tmp_path):
    rows = [f"a,-53,-12,{year}-05-09,300" for year in (2001, 2002)]
    (tmp_path / "points.csv").write_text("\n".join(["id,lon,lat,date,red", *rows]))
    (tmp_path / "training.csv").touch()
    settings = {
        "product": "MOD13Q1",
        "source": {"url": str(tmp_path / "points.csv")},
        "reference": None,
    }
    with pytest.raises(InputError, match="holds product MCD43A4, and this job has MOD13Q1"):
        make_plan(scene_job(tmp_path, scene_lake.root, **settings))


def test_a_newer_format_is_refused_by_name(scene_lake, tmp_path):
    lake = Lake(str(shutil.copytree(scene_lake.root, tmp_path / "lake")), Storage())
    files = list(Path(lake.root).rglob("*.parquet"))
    assert {pq.read_metadata(file).metadata[b"cpd_format"] for file in files} == {b"9"}
    model, table = (
        Path(lake.model(read_run(lake).model)),
        next(Path(lake.root, "changes").rglob("*.parquet")),
    )
    pq.write_table(
        pq.ParquetFile(table).read().replace_schema_metadata({"cpd_format": "10"}), table
    )
    for path in model, Path(lake.url("lake.json")):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 10}))
    for path, read in [
        (table, lambda: lake.read_table(str(table))),
        (model, lambda: ModelFile.read(Storage(), str(model))),
        ("lake.json", lambda: read_run(lake)),
    ]:
        with pytest.raises(InputError, match=f"{Path(path).name} has format version 10.*Upgrade"):
            read()
