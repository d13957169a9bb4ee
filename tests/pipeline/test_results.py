"""Whole runs give the true history, on synthetic scenes and on the real sites."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import sites
from benchmarks.measures import Answer, measure
from cpd_core import InputError, detect
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.window import Window
from cpd_core.job.load import load_job
from cpd_core.lake.models import ModelFile
from cpd_core.lake.runs import read_run
from cpd_core.model import detection, places
from cpd_core.model.detection import METHODS
from cpd_core.pipeline.plan import make_plan
from cpd_core.storage.store import Storage
from tests import helpers
from tests.helpers import changes, lake_of, query, run_directly, scene_job

pytestmark = pytest.mark.usefixtures("no_report")


def test_every_pixel_once_with_its_true_years(scene, scene_lake):
    rows = query(scene_lake, "select * from changes order by row, tile, col").to_pydict()
    assert len(rows["row"]) == 16 * 24
    assert set(rows["tile"]) == {"h12v10", "h13v10"}
    # A change in a year that cloud hid altogether cannot be dated, by any method.
    well_seen = np.isfinite(scene.x).any(axis=(3, 4)).all(axis=2).ravel()
    assert well_seen.mean() > 0.6
    for index in np.flatnonzero(well_seen):
        truth = scene.classes.reshape(-1, 6)[index] > 0
        start = int(truth.argmax())
        stop = start + int(truth.sum())
        dated = truth.any() and not truth.all()
        assert rows["change_year"][index] == (2001 + start if dated else None)
        assert rows["recovery_year"][index] == (2001 + stop if dated and stop < 6 else None)
        assert (rows["status"][index] == "never_background") == truth.all()


def test_posteriors_add_up_to_p_change(scene_lake):
    worst = query(
        scene_lake,
        """select max(abs(coalesce(list_sum(map_values(p_change_year)), 0) - p_change)) as years,
                  max(abs(coalesce(list_sum(map_values(p_class)), 0) - p_change)) as classes
           from changes join posteriors using (tile, row, col)""",
    ).to_pylist()[0]
    assert max(worst.values()) < 1e-4


@pytest.fixture(scope="module")
def noisy(scene, tmp_path_factory):
    noise = np.random.default_rng(0).normal(0, 1000, scene.x.shape)
    made = helpers.across_cells(replace(scene, x=np.abs(scene.x + noise)))
    folder = tmp_path_factory.mktemp("noisy")
    made.write(Storage(), str(folder))
    return made, folder


def test_the_record_names_what_the_run_used(scene_lake):
    record = read_run(scene_lake)
    assert len(record.inputs) == 2 * 6
    assert record.inputs[0]["files"][0].endswith("MCD43A4.A2001121.h12v10.061.2021001000000.hdf")
    assert record.weights.history[-1] == record.weights.alpha
    assert {"cpd", "numba", "prefect"} < record.versions.keys()
    model = ModelFile.read(Storage(), scene_lake.model(record.model))
    assert model.made_for["season"] == [121, 129, 137, 145, 153]
    assert record.scores["concordance"] > 0.99


@pytest.mark.parametrize(
    "choice", [*({"method": name} for name in METHODS), {"spatial": 0.5}], ids=str
)
def test_blocks_and_tiles_do_not_matter(noisy, tmp_path, choice, monkeypatch):
    """Against the same pixels decided in memory as one block, with noise that leaves doubt."""
    scene, scene_folder = noisy
    monkeypatch.setattr(places, "SAMPLE_SIZE", 100)  # fewer than the scene has
    monkeypatch.setattr(detection, "is_scattered", lambda _: False)  # so few pixels would be
    settings = {"kappa_0": 1e6, "kappa_c": 1e6, "pi_0": 0.2, **choice}
    job = scene_job(scene_folder, tmp_path, detect=settings, compute={"block_size": 40})
    record = run_directly(job)
    model = ModelFile.read(Storage(), lake_of(job).model(record.model)).model
    x, dates = helpers.stored(scene.x), np.array([*map(scene.season.dates, scene.years)], "M8[D]")
    whole = detect(model, x, places=scene.window.pixels(), dates=dates, **settings)
    cut = query(lake_of(job), "select * from changes order by row, tile, col")
    assert ((whole.p_change > 0.05) & (whole.p_change < 0.95)).any()
    np.testing.assert_allclose(record.weights.alpha, whole.weights.alpha, atol=1e-6)
    np.testing.assert_allclose(cut["p_change"].to_numpy(), whole.p_change, atol=1e-5)
    assert cut["status"].to_pylist() == whole.status.tolist()


def test_a_region_with_no_change_and_a_pixel_of_fill(scene, scene_folder, tmp_path):
    x = scene.x[~scene.classes.any(axis=2)][:30].reshape(5, 6, *scene.x.shape[2:]).copy()
    x[0, 0] = np.nan
    top, left = scene.window[:2]
    window, classes = Window(top, left, top + 5, left + 6), np.zeros((5, 6, 6), int)
    replace(scene, window=window, classes=classes, x=x).write(Storage(), str(tmp_path))
    job = scene_job(tmp_path, tmp_path / "lake")
    record = run_directly(job)
    first, *others = changes(lake_of(job)).to_pylist()
    assert (first["status"], first["observed_cells"], first["p_change"]) == ("no_data", 0, None)
    assert {row["status"] for row in others} == {"stable"}
    assert record.scores["false_alarms"] == 0
    assert record.scores["found"] is None


@pytest.mark.parametrize("method", METHODS)
def test_an_absent_season_is_reported_and_shifts_nothing(scene, scene_folder, tmp_path, method):
    shutil.copytree(scene_folder, tmp_path / "scene", ignore=shutil.ignore_patterns("*.A2003*"))
    job = scene_job(tmp_path / "scene", tmp_path / "lake", detect={"method": method})
    record = run_directly(job)
    assert "There is no imagery at all for 2003." in record.warnings
    rows = query(lake_of(job), "select * from changes order by row, tile, col")
    truth = scene.classes.reshape(-1, 6) > 0
    assert set(np.array(rows["status"])[~truth.any(axis=1)]) == {"stable"}
    late = truth[:, 4] & ~truth[:, 3]
    assert set(np.array(rows["change_year"])[late]) == {2005}


def test_a_stored_model_is_used_or_refused_by_name(scene_folder, scene_lake, tmp_path):
    training = {"series": None, "model": scene_lake.model(read_run(scene_lake).model)}
    job = scene_job(scene_folder, tmp_path / "lake", training=training)
    run_directly(job)
    assert changes(lake_of(job)).equals(changes(scene_lake))
    for change, message in [
        ({"bands": ["red", "nir"]}, r"its bands is .*'mir'\], and the job's is \['red', 'nir'\]"),
        ({"last_day": 145}, r"its season is \[121, 129, 137, 145, 153\]"),
    ]:
        with pytest.raises(InputError, match=message):
            make_plan(scene_job(scene_folder, tmp_path / "other", training=training, **change))


def example(name, tmp_path, method=None):
    overrides = {"lake": str(tmp_path), "detect.method": method}
    return load_job(str(helpers.ROOT / "examples" / f"{name}.toml"), overrides)


def test_sinop_with_exact(data, tmp_path):
    record = run_directly(example("sinop", tmp_path, "exact"))
    counts = [record.tally("among", name=name) for name in ("agreement", "false_alarms", "found")]
    assert counts == [902 * 16, 386, 409]
    assert record.scores["agreement"] >= 0.94
    assert record.scores["false_alarms"] <= 0.01
    assert record.scores["found"] >= 0.99
    assert record.scores["old_clearing_dated"] <= 0.08


# The targets that the default misses, as docs/accuracy.md reports them. Any change must be seen.
MISSED = {
    "British Columbia: cuts": 0.848,
    "US fires: early": 0.021,
    "Towers: other forest flagged": 3 / 17,
    "Pará: cleared, with a loss in 2014–15": 0.308,
    "Sinop: year ±1": 0.912,
    "Santa Carmem: agreement": 0.899,
}


@pytest.mark.parametrize("name", sites.NAMES)
def test_the_default_misses_only_the_known_targets_on_real_land(data, tmp_path, name):
    """From the published tables, with labels where the site comes with them."""
    job = sites.job_of(name, str(tmp_path))
    record, grid = run_directly(job), job.selection.product.grid
    years = np.array(record.years)
    table = query(
        lake_of(job),
        """select lon, lat, c.point_id, status, class_by_year,
                  list(year) filter (kind = 'loss') as losses
           from changes c left join (select * exclude (lon, lat) from events) e
             on (c.tile, c.row, c.col) = (e.tile, e.row, e.col)
            and c.point_id is not distinct from e.point_id
           where observed_years > 0 group by all""",
    ).to_pydict()
    ids = np.array(table["point_id"]) if record.points else None
    pixels = Pixels(*grid.pixel_at(np.array(table["lon"]), np.array(table["lat"])), ids)
    loss = np.array([np.isin(years, losses or []) for losses in table["losses"]])
    cleared = [
        np.not_equal(names, record.classes[0]) & (status != "partial")
        if names
        else np.full(len(years), status == "never_background")
        for status, names in zip(table["status"], table["class_by_year"], strict=True)
    ]
    site = sites.Site(
        name, job, years, pixels, loss, None, sites.truth_of(name, job, pixels, years)
    )
    scores = measure(site, Answer(loss, np.array(cleared)))
    missed = {s.name: s.share for s in scores if s.missed or s.name in MISSED}
    known = {name: share for name, share in MISSED.items() if name in missed}
    assert missed == pytest.approx(known, abs=0.007)


@pytest.mark.parametrize("side", [2, 4, 10])
def test_a_region_of_real_forest_alone_is_stable(data, side):
    site = sites.load_site("sinop")
    rows, cols = site.pixels.rows, site.pixels.cols
    box = Window(rows.min() + 5, cols.min() + 5, rows.min() + 5 + side, cols.min() + 5 + side)
    inside = box.holds(rows, cols)
    assert site.truth[inside].max() < 0.5
    found = detect(site.model, site.x[inside], places=(rows[inside], cols[inside]))
    assert (found.status == "stable").mean() >= 0.97


def test_real_years_spliced_into_long_histories(data):
    site = sites.spliced(sites.load_site("sinop"))
    found = detect(site.model, site.x)
    scores = measure(site, Answer.of(found)._replace(cleared=found.changed))
    assert [f"{score.name}: {score}" for score in scores if score.missed] == []


@pytest.mark.parametrize(("name", "points"), [("santa_carmem", 110), ("para", 197)])
def test_real_point_tables(data, tmp_path, name, points):
    job = example(name, tmp_path)
    record = run_directly(job)
    assert len(set(changes(lake_of(job))["point_id"].to_pylist())) == points
    assert record.tally("among", name="concordance") == points
    if name == "para":
        assert record.tally("hits", name="flagged_stable") <= 2
        if record.scores["flagged_cleared"] < 0.75:
            pytest.xfail("most of Pará's clearings are under the least size of a loss")
    else:
        agreement = MISSED["Santa Carmem: agreement"]
        assert record.scores["agreement"] == pytest.approx(agreement, abs=0.007)
