"""Every event reaches every output, with labels or without."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio

from cpd_core import InputError
from cpd_core.grid.grid import Tile
from cpd_core.job.load import load_job
from cpd_core.lake.encoding import FORMAT
from cpd_core.lake.runs import read_run
from cpd_core.products.season import Season
from cpd_core.storage.store import Storage
from cpd_core.synthetic.scene import make_scene
from flows.cli import main
from tests.helpers import (
    changes,
    lake_of,
    query,
    run_directly,
    save_job,
    scene_job,
)

SORTED = "group by all order by all"
TWICE = "from changes where losses = 2 and first_loss_year <= 2003 and change_year = 2009"


@pytest.fixture(scope="module")
def hard(tmp_path_factory):
    scene = make_scene((24, 36), season=Season.between(121, 153, 8, 121), hard=True)
    folder = tmp_path_factory.mktemp("hard")
    scene.write(Storage(), str(folder))
    return scene, folder


@pytest.fixture(scope="module")
def hard_lake(hard, tmp_path_factory):
    job = scene_job(hard[1], tmp_path_factory.mktemp("lake"))
    run_directly(job)
    return lake_of(job)


def rows(lake, sql):
    return [tuple(row.values()) for row in query(lake, sql).to_pylist()]


def test_whole_events_are_the_true_ones_and_the_areas(hard, hard_lake):
    steps = np.diff((hard[0].classes > 0).astype(int))
    for kind, measure, step in ("loss", "cleared", 1), ("regrowth", "regrown", -1):
        counted = rows(
            hard_lake,
            f"select year, count(*) from events where whole and kind = '{kind}' {SORTED}",
        )
        summed = f"select year, sum(pixels) from areas where measure = '{measure}' {SORTED}"
        # Of a pixel that had a partial loss first, a whole loss counts only the rest.
        areas = dict(rows(hard_lake, summed))
        assert areas == pytest.approx(dict(counted), abs=0.5 * (kind == "loss"))
        true = dict(zip(hard[0].years[1:], (steps == step).sum(axis=(0, 1)), strict=True))
        assert sum(abs(n - dict(counted).get(year, 0)) for year, n in true.items()) < 0.15 * sum(
            true.values()
        )
    settled = f"select to_class, sum(pixels) from areas where measure = 'settled' {SORTED}"
    by_event = f"select settled_class, count(*) from events where whole and kind = 'loss' {SORTED}"
    assert rows(hard_lake, settled) == rows(hard_lake, by_event)
    assert rows(
        hard_lake, "from changes where to_class = 'Bare soil' and settled_class = 'Cropland'"
    )


def test_a_second_clearing_shows_in_maps_new_changes_and_explain(hard_lake, tmp_path, capsys):
    row = query(hard_lake, TWICE).to_pylist()[0]
    here = "tile = '{tile}' and row = {row} and col = {col}".format(**row)
    new = rows(
        hard_lake,
        f"select status, change_year, recovery_year from new_changes where {here} order by 2",
    )
    assert new == [("recovered", row["first_loss_year"], 2006), ("changed", 2009, None)]
    path = rows(
        hard_lake,
        f"select cover > 0.5, p_loss > 0.5 from trajectories where {here} order by year",
    )
    assert path[-3:] == [(True, False), (False, True), (False, False)]

    record = read_run(hard_lake)
    with rasterio.open(hard_lake.map(record.run_id, Tile.parse(row["tile"]), "losses")) as tiff:
        twice = rows(hard_lake, f"from changes where losses = 2 and tile = '{row['tile']}'")
        assert (tiff.read(1) == 2).sum() == len(twice)
    place = [f"--lon={row['lon']}", f"--lat={row['lat']}", "--out", str(tmp_path / "pixel.png")]
    assert main(["explain", "--lake", hard_lake.root, *place]) == 0
    told = [line.split(" of ")[0].strip() for line in capsys.readouterr().out.splitlines()[1:-1]]
    assert told == [f"{row['first_loss_year']}: loss", "2006: regrowth", "2009: loss"]


def test_old_pasture_that_regrows_is_no_clearing(hard_lake):
    regrown = "where status = 'never_background' and recovery_year = 2006"
    found = rows(hard_lake, f"select change_year from changes {regrown}")
    assert len(found) > 10
    assert set(found) == {(None,)}
    lost = f"from events join (from changes {regrown}) using (tile, row, col) where kind = 'loss'"
    assert not rows(hard_lake, f"{lost} and not further")
    assert rows(hard_lake, f"select p_change, fraction from new_changes {regrown}") == [
        (None, None)
    ] * len(found)
    if len(rows(hard_lake, lost)) >= 0.1 * len(found):
        pytest.xfail("the swings of old pasture pass for further losses in a tenth of it or more")


@pytest.mark.usefixtures("no_report")
def test_only_the_later_clearing_is_new(hard, hard_lake, tmp_path):
    run_directly(scene_job(hard[1], tmp_path, last_year=2008))
    job = scene_job(hard[1], tmp_path)
    run_directly(job)
    new = rows(
        lake_of(job),
        f"select n.change_year from new_changes n join ({TWICE}) using (tile, row, col)",
    )
    assert new.count((2009,)) == len(rows(hard_lake, TWICE)) > 0.9 * len(new)


def test_a_job_with_no_labels(hard, tmp_path, capsys, prefect):
    job = scene_job(hard[1], tmp_path / "lake", training=None)
    path, lake = save_job(job, tmp_path / "job.toml"), lake_of(job)
    assert main(["run", path]) == 0
    record, meaning = read_run(lake), "A size of 1 is half the way"
    assert meaning in capsys.readouterr().out
    assert meaning in Path(lake.report(record.run_id)).read_text()
    assert record.scores["agreement"] > 0.97
    for table in "changes", "events", "areas":
        assert rows(lake, f"select distinct to_class from {table}") == [(None,)]
    lon, lat = rows(lake, f"select lon, lat {TWICE}")[0]
    command = [
        "explain",
        "--lake",
        path,
        f"--lon={lon}",
        f"--lat={lat}",
        "--out",
        str(tmp_path / "a.png"),
    ]
    assert main(command) == main(["prune", "--lake", path]) == 0
    assert main([*command, "--components", "2"]) == 2
    with pytest.raises(InputError, match=r"method exact needs labels. Add \[training\]"):
        load_job(path, {"detect.method": "exact"})


@pytest.mark.usefixtures("no_report")
def test_classes_that_are_too_close_are_pointed_out(hard, tmp_path):
    with open(hard[1] / "training.csv") as file:
        header, *samples = csv.reader(file)
    forest = [
        [*s[:3], ["Forest", "Plantation"][int(s[0]) % 2], *s[4:]]
        for s in samples
        if s[3] == "Forest"
    ]
    with open(tmp_path / "close.csv", "w") as file:
        csv.writer(file).writerows([header, *forest])
    record = run_directly(
        scene_job(hard[1], tmp_path / "lake", training={"series": str(tmp_path / "close.csv")})
    )
    assert any("too close" in warning for warning in record.warnings)
    assert record.scores["agreement"] > 0.97


@pytest.mark.usefixtures("no_report")
def test_points_whose_rows_stop_early_are_not_called_stable(hard, tmp_path):
    scene, folder = hard
    cleared = np.flatnonzero(((scene.classes[..., -1] > 0) & (scene.classes[..., 1] == 0)).ravel())
    with open(tmp_path / "points.csv", "w") as file:
        writer = csv.writer(file)
        writer.writerow(["id", "lon", "lat", "date", *(f"B{n}" for n in range(1, 8))])
        for number, x in enumerate(np.rint(scene.x.reshape(-1, *scene.x.shape[2:])[cleared])):
            for j, year in enumerate(scene.years[: 2 if number < 20 else None]):
                for when, values in zip(scene.season.dates(year), x[j].T, strict=True):
                    writer.writerow([number, -53 + number / 100, -12, when, *values])
    job = scene_job(
        folder, tmp_path / "lake", source={"url": str(tmp_path / "points.csv")}, reference=None
    )
    assert any("not observed in 2010" in warning for warning in run_directly(job).warnings)
    sql = """select status, last_observed_year <= 2002, p_change > 0.5
             from changes where point_id::int < 20"""
    assert rows(lake_of(job), sql) == [("no_data", True, True)] * 20


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
@pytest.mark.usefixtures("no_report")
def test_a_run_on_an_older_lake_ends_where_one_on_an_empty_lake_does(
    hard, hard_lake, tmp_path, version, monkeypatch
):
    monkeypatch.setattr("cpd_core.pipeline.plan.may_continue", lambda *jobs: True)
    old = shutil.copytree(Path(__file__).parents[1] / f"lake/format_{version}", tmp_path / "lake")
    job = scene_job(hard[1], old)
    first = read_run(lake_of(job))
    assert run_directly(job).previous == first.run_id
    end = first.season.dates(first.years[-1])[-1]
    since = f"from events where confirmed > '{end}' and not further"  # which has no patch
    assert len(rows(lake_of(job), "from new_alerts")) == len(rows(hard_lake, since)) > 0
    assert changes(lake_of(job)).equals(changes(hard_lake))
    assert f'"format": {FORMAT}' in (old / "lake.json").read_text()
    assert main(["sql", "--lake", str(old), "--run", first.run_id, "from changes"]) == 0
