"""New imagery in one tile leaves the others' results to be carried over, and changes nothing."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from cpd_core import detect
from cpd_core.lake.models import ModelFile
from cpd_core.lake.runs import read_run
from cpd_core.pipeline import decide, monitor
from cpd_core.pipeline.plan import make_plan
from cpd_core.preview.dry_run import preview
from cpd_core.products.season import Season
from cpd_core.storage.store import Storage
from cpd_core.synthetic.scene import make_scene
from flows.fan_out import Workers
from tests.helpers import (
    InTurn,
    across_cells,
    changes,
    ingested,
    lake_of,
    query,
    results_of,
    run_in_turn,
    scene_job,
)

pytestmark = pytest.mark.usefixtures("no_report")
NEW = "MCD43A4.A2007145.h13v10.061.2021001000000.hdf"


@pytest.fixture(scope="module")
def two_tiles(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two_tiles")
    scene = make_scene((20, 40), range(2001, 2008), Season.between(121, 145, 8, 121))
    across_cells(scene).write(Storage(), str(folder))
    return folder


@pytest.fixture
def job_with(two_tiles, tmp_path):
    """Jobs on a scene that lacks one granule until `arrive`."""
    folder = shutil.copytree(two_tiles, tmp_path / "scene", ignore=shutil.ignore_patterns(NEW))

    def job(lake="lake", **more):
        return scene_job(folder, tmp_path / lake, last_day=145, **more)

    job.arrive = lambda: shutil.copy(two_tiles / "granules" / NEW, folder / "granules")
    return job


@pytest.fixture
def worked(monkeypatch):
    """The tiles whose pixel-years are read, and those that are decided."""
    tiles = {"read": set(), "decided": set()}
    read, decide_anew = monitor.read_years, decide._decide
    monkeypatch.setattr(
        monitor, "read_years", lambda *a: tiles["read"].add(str(a[1].tile)) or read(*a)
    )
    monkeypatch.setattr(
        decide,
        "_decide",
        lambda *a, **k: tiles["decided"].add(str(a[1].tile)) or decide_anew(*a, **k),
    )
    return tiles


def test_only_the_tile_with_a_new_granule_is_read(job_with, worked):
    run_in_turn(job_with())
    before = results_of(job_with())
    job_with.arrive()
    for tiles in worked.values():
        tiles.clear()
    run_in_turn(job_with())
    assert worked["read"] == {"h13v10"}
    assert query(lake_of(job_with()), "from new_changes where tile = 'h12v10'").num_rows == 0
    run_in_turn(job_with("afresh"))
    assert results_of(job_with()) == results_of(job_with("afresh")) != before

    lake, (pixels, _, x) = lake_of(job_with()), ingested(job_with())
    model = ModelFile.read(Storage(), lake.model(read_run(lake).model)).model
    dates = np.array([*map(read_run(lake).season.dates, range(2001, 2008))], "M8[D]")
    found = detect(model, x, places=(pixels.rows, pixels.cols), dates=dates)
    by_tile = np.argsort(pixels.cols // 2400, kind="stable")
    np.testing.assert_allclose(changes(lake)["p_change"], found.p_change[by_tile], atol=1e-5)


def test_with_no_labels_only_that_tile_is_decided_again(job_with, worked):
    """With labels, α ties the tiles together."""
    run_in_turn(job_with(training=None))
    job_with.arrive()
    worked["decided"].clear()
    run_in_turn(job_with(training=None))
    assert worked["decided"] == {"h13v10"}
    run_in_turn(afresh := job_with("afresh", training=None))
    assert results_of(job_with(training=None)) == results_of(afresh)


@pytest.mark.parametrize(
    "harm", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[::-1])]
)
def test_a_damaged_file_is_not_reused(job_with, harm):
    run_in_turn(job_with(training=None))
    harm(next(Path(job_with().lake).glob("posteriors/*/tile=h12v10/*")))
    job_with.arrive()
    for lake in "lake", "afresh":
        run_in_turn(job_with(lake, training=None))
    assert results_of(job_with()) == results_of(job_with("afresh"))


def test_nothing_is_reused_under_other_settings(job_with, worked):
    run_in_turn(job_with())
    worked["decided"].clear()
    run_in_turn(job_with(detect={"estimator": "accuracy"}))
    assert worked["decided"] == {"h12v10", "h13v10"}


def test_imagery_that_no_label_falls_on_leaves_the_model(job_with, tmp_path):
    labels = {"series": None, "land_cover": None, "labels": str(tmp_path / "labels.csv")}
    pixels, _, x = ingested(job_with("peek"))
    lon, lat = job_with().selection.product.grid.centres(pixels.rows, pixels.cols)
    names = np.where(np.fmax.reduce(x[:, 5, 0], axis=1) < 600, "Forest", "Cleared")
    rows = (f"{a},{b},2006,{name}" for a, b, name in zip(lon, lat, names, strict=True))
    Path(labels["labels"]).write_text("\n".join(["lon,lat,year,label", *rows]))
    models = []
    for step in lambda: None, job_with.arrive:
        step()
        run_in_turn(job_with(training=labels), "train")
        models.append(sorted(Path(job_with().lake).glob("models/*")))
    assert models[0] == models[1] != []


def test_the_dry_run_names_a_last_season_that_one_tile_lacks(job_with):
    job = job_with(last_year=2009)
    for granule in Path(job.source.url).glob("*.A2007*.h13v10.*"):
        granule.unlink()
    said = preview(make_plan(job))
    assert said.endswith("Absent   all of 2007\nAbsent   all after 2007, where the imagery ends")


def test_spare_cores_share_a_task_and_write_the_same_files(job_with, monkeypatch):
    shares = (Workers(None, 8, 4).with_threads([{}] * n) for n in (1, 4, 6))
    threads = [[call["threads"] for call in calls] for calls in shares]
    assert threads == [[4], [1] * 4, [1] * 4 + [2] * 2]
    written, folders = [], ("pixel_years", "work/ingested", "work/samples", "maps", "new_changes")
    for threads in 1, 3:
        monkeypatch.setattr(InTurn, "threads", threads)
        run_in_turn(job := job_with(f"lake{threads}", compute={"block_size": 40}))
        files = [sorted(Path(job.lake, folder).rglob("*.*")) for folder in folders]
        assert min(map(len, files)) > 3
        news = read_run(lake_of(job)).new_changes
        written.append([news, *((path.name, path.read_bytes()) for part in files for path in part)])
    assert written[0] == written[1]
