"""`new_changes` is about the land. What the settings did goes to `revised_changes`."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from cpd_core.lake.runs import read_run
from cpd_core.pipeline.plan import make_plan
from cpd_core.storage.store import Storage
from flows.cli import main
from flows.stages import carry_out
from tests.helpers import InTurn, across_cells, lake_of, query, run_in_turn, scene_job

pytestmark = pytest.mark.usefixtures("no_report")
OTHER = {"detect": {"method": "exact", "pi_0": 0.3}}


@pytest.fixture(scope="module")
def folder(scene, tmp_path_factory):
    """So noisy that the methods disagree."""
    noise = np.random.default_rng(0).normal(0, 1000, scene.x.shape)
    made = tmp_path_factory.mktemp("noisy")
    across_cells(replace(scene, x=np.abs(scene.x + noise))).write(Storage(), str(made))
    return made


@pytest.fixture(scope="module")
def trained(folder, tmp_path_factory):
    """A lake with the imagery and the model, and no run."""
    job = scene_job(folder, tmp_path_factory.mktemp("trained"), reference=None)
    run_in_turn(job, "train")
    return job.lake


@pytest.fixture
def compared(folder, trained, tmp_path, monkeypatch):
    monkeypatch.setattr("cpd_core.pipeline.publish.write_map", lambda *arguments: {})

    def of(lake="lake", **settings):
        if not (tmp_path / lake).exists():
            shutil.copytree(trained, tmp_path / lake)
        job = scene_job(folder, tmp_path / lake, reference=None, **settings)
        run = read_run(lake_of(job), run_in_turn(job))
        sql = "select tile, row, col, status, change_year, recovery_year from {} order by all"
        new, revised = (query(lake_of(job), sql.format(f"{t}_changes")) for t in ("new", "revised"))
        assert (run.new_changes, run.revised_changes) == (len(new), len(revised))
        return new.to_pylist(), revised.to_pylist()

    return of


@pytest.mark.parametrize("pruned", [False, True])
@pytest.mark.parametrize("tried", [OTHER, {"bands": ["red", "mir"]}], ids=["method", "bands"])
def test_trying_other_settings_and_going_back_raises_no_alert(compared, tmp_path, tried, pruned):
    new, revised = compared()
    assert (bool(new), revised) == (True, [])
    for settings in tried, {}:
        new, revised = compared(**settings)
        assert (new, bool(revised)) == ([], True)
        assert not pruned or main(["prune", "--lake", str(tmp_path / "lake")]) == 0


@pytest.mark.parametrize("pruned", [False, True])
@pytest.mark.parametrize("less", [{"last_year": 2004}, {"region": {"tiles": ["h12v10"]}}], ids=str)
def test_taking_less_and_going_back_raises_no_alert(compared, tmp_path, less, pruned):
    compared()
    assert compared(**less)[0] == []
    assert not pruned or main(["prune", "--lake", str(tmp_path / "lake")]) == 0
    assert compared(last_year=2006)[0] == []


def test_a_trial_that_outlives_the_usual_run_hides_no_new_season(compared, tmp_path):
    compared("plain", last_year=2005)
    expected = [row for row in compared("plain")[0] if 2006 in row.values()]
    compared(last_year=2005)
    compared(**OTHER)
    assert main(["prune", "--lake", str(tmp_path / "lake")]) == 0
    assert compared()[0] == expected != []


@pytest.mark.parametrize("before, after", [(40, 200), (200, 40), (40, 80)])
def test_what_is_revised_does_not_depend_on_where_blocks_are_cut(compared, before, after):
    compared("plain")
    expected = compared("plain", **OTHER)
    compared(compute={"block_size": before})
    assert compared(compute={"block_size": after}, **OTHER) == expected != ([], [])


def test_a_fresh_copy_of_the_labels_is_no_new_setting(compared, folder, tmp_path):
    compared("plain", last_year=2005)
    compared(last_year=2005)
    copy = shutil.copy(folder / "training.csv", tmp_path / "copy.csv")
    assert compared(training={"series": str(copy)}) == compared("plain")


def test_a_run_that_no_reader_saw_uses_up_no_alert(compared, folder, tmp_path):
    compared(last_year=2005)

    def plan(**settings):
        return make_plan(scene_job(folder, tmp_path / "lake", reference=None, **settings))

    # Of two runs with one number, readers see the later id. That is a hash, so sizes are tried.
    pairs = (
        (plan(compute={"block_size": n}), plan(compute={"block_size": n}, **OTHER))
        for n in range(99, 199)
    )
    for each in next(pair for pair in pairs if pair[0].setup.run_id < pair[1].setup.run_id):
        carry_out(each, InTurn(), "publish")
    assert compared()[0]


def test_a_trial_hides_no_alert_from_the_usual_job(compared):
    compared("plain", last_year=2005)
    expected, _ = compared("plain")
    compared(last_year=2005)
    trial, revised = compared(**OTHER)
    assert {max(row["change_year"] or 0, row["recovery_year"] or 0) for row in trial} == {2006}
    assert revised
    assert compared()[0] == expected != []


def test_a_gutted_run_before_is_no_flood(compared, tmp_path):
    compared(last_year=2005)
    shutil.rmtree(min(tmp_path.glob("lake/changes/*/*")))
    new, revised = compared()
    assert {max(row["change_year"] or 0, row["recovery_year"] or 0) for row in new} == {2006}
    assert not revised


def test_the_past_of_a_tile_that_is_added_is_no_news(folder, tmp_path):
    for region in {"tiles": ["h12v10"]}, {}:
        job = scene_job(folder, tmp_path / "lake", reference=None, region=region)
        run = read_run(lake_of(job), run_in_turn(job.from_file("/job.toml")))
    assert (run.new_changes, bool(run.revised_changes)) == (0, True)
