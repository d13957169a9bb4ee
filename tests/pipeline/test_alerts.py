"""Over any series of runs, `new_alerts` tells of each confirmed loss once."""

import shutil
from pathlib import Path

import pytest

from cpd_core.report.alerts import message_of
from flows.cli import main
from tests.helpers import Plots, lake_of, query, run_directly
from tests.places.conftest import forest  # noqa: F401

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture
def plots(tmp_path):
    return Plots(tmp_path, {"w0": "2003-161", "w1": "2004-161", "w2": "2004-209", "e1": "2004-161"})


def told(plots, until, **settings):
    """The points that a run on the imagery so far tells of."""
    run = run_directly(job := plots.job(until, **settings))
    ids = query(lake_of(job), "select point_id from new_alerts order by all")[0].to_pylist()
    assert run.new_alerts == len(ids)
    return ids


def prune(plots):
    assert main(["prune", "--lake", plots.lake]) == main(["verify", "--lake", plots.lake]) == 0


def test_each_loss_is_told_when_it_is_confirmed_though_old_runs_are_pruned(plots):
    series = {"2004-145": [], "2004-161": [], "2004-177": ["e1", "w1"], "2004-193": []}
    for until, expected in (series | {"2005-129": ["w2"], "2005-241": []}).items():
        assert told(plots, until) == expected, until
        prune(plots)
    assert len([*Path(plots.lake).glob("work/told/*")]) == 1
    every = query(lake_of(plots.job("2005-241")), "from alerts where status = 'confirmed'")
    assert sorted(every["point_id"].to_pylist()) == ["e1", "w0", "w1", "w2"]


def test_a_first_run_is_all_history(plots):
    assert told(plots, "2004-177") == told(plots, "2004-193") == []


def test_a_late_image_tells_what_it_confirms_and_repeats_nothing(plots):
    assert told(plots, "2004-145") == []
    assert told(plots, "2004-225", lacks={"2004-161", "2004-209"}) == ["e1", "w1"]
    assert told(plots, "2004-225") == ["w2"]


def test_a_tile_that_lags_a_season_behind_loses_no_alert(plots):
    assert told(plots, "2004-145") == []
    assert told(plots, "2005-161", east_until="2004-145") == ["w1", "w2"]
    assert told(plots, "2005-161") == ["e1"]


def test_other_settings_neither_repeat_a_loss_nor_hide_it(plots):
    """EVI shows each loss one image after NDVI does."""
    evi = {"bands": ["evi"]}
    assert told(plots, "2004-145") == []
    assert told(plots, "2004-177") == ["e1", "w1"]
    assert told(plots, "2004-177", **evi) == told(plots, "2004-225", **evi) == []
    assert told(plots, "2004-225") == ["w2"]
    assert told(plots, "2004-241", **evi) == []


def test_leaving_out_the_last_years_and_going_back_repeats_nothing(plots):
    assert told(plots, "2005-241") == told(plots, "2005-241", last_year=2003) == []
    prune(plots)
    assert told(plots, "2005-241") == []


@pytest.mark.parametrize("exact_first", [False, True])
def test_a_run_of_method_exact_has_no_alerts_and_uses_up_none(plots, exact_first):
    if not exact_first:
        assert told(plots, "2004-145") == []
    exact = {"detect": {"method": "exact"}, "training": plots.training()}
    assert run_directly(plots.job("2004-193", **exact)).new_alerts == 0
    prune(plots)
    assert told(plots, "2004-241") == (["w2"] if exact_first else ["e1", "w1", "w2"])


@pytest.mark.slow
@pytest.mark.parametrize("gone", ["alerts", "reports", "work/told"])
def test_a_rebuilt_run_keeps_its_alerts_though_the_run_before_is_pruned(plots, gone):
    told(plots, "2004-145")
    assert told(plots, "2004-177") == ["e1", "w1"]
    prune(plots)
    shutil.rmtree(Path(plots.lake, gone))
    assert main(["verify", "--lake", plots.lake]) == 2
    assert told(plots, "2004-177") == ["e1", "w1"]
    assert main(["verify", "--lake", plots.lake]) == 0
    assert told(plots, "2004-241") == ["w2"]


@pytest.mark.parametrize("gone", ["alerts", "work"])
def test_a_gutted_run_before_is_no_flood(plots, gone):
    told(plots, "2004-145")
    assert told(plots, "2004-177") == ["e1", "w1"]
    shutil.rmtree(Path(plots.lake, gone))
    assert told(plots, "2004-241") == ["w2"]


def test_alerts_are_grouped_by_patch_across_tiles(forest, tmp_path, monkeypatch):  # noqa: F811
    run_directly(forest.job(tmp_path, last_year=2007))
    run = run_directly(job := forest.job(tmp_path))
    (patch,) = query(lake_of(job), "from patches where year = 2008").to_pylist()
    rows = query(lake_of(job), "select distinct tile, patch_id from new_alerts").to_pylist()
    assert [row["patch_id"] for row in rows] == [patch["patch_id"]] * 2
    message = message_of(lake_of(job), run)
    (place,) = message["places"]
    assert (place["patch_id"], place["first_seen"]) == (patch["patch_id"], "2008-05-08")
    assert place["hectares"] == message["hectares"] == pytest.approx(patch["hectares"], abs=0.01)
    assert message["text"].endswith("a new loss is confirmed at 1 place, on 193.2 ha.")
    monkeypatch.setattr("cpd_core.report.alerts.MOST_PLACES", 0)
    assert message_of(lake_of(job), run) == message | {"places": []}
