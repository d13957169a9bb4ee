"""Weak evidence gives `cannot_tell`, and every output gives the same hectares lost."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks import seasons
from cpd_core import detect, detect_cube, read_table
from cpd_core.lake.runs import read_run
from cpd_core.model.events import areas_of
from cpd_core.plots.check import check
from cpd_core.query.explain import explain, locate
from cpd_core.query.tables import open_lake
from flows.cli import main
from tests.helpers import run_in_turn, write_tiff
from tests.places.conftest import GRID, WINDOW, save_shapes, shape_at

STANDING, PATCH = shape_at(15.5, 3.5, 15.5, 3.5), shape_at(16.5, 13.5, 16.5, 13.5)


@pytest.fixture
def altered(forest, tmp_path):
    """Run the forest with `dates` dates in its last season, and NDVI lowered by `falls`."""

    def make(falls=(), dates=8, **settings):
        count, ndvi = len(forest.dates) - 8 + dates, forest.ndvi.copy()
        for where, size in falls:
            ndvi[where] -= size * (ndvi[where] > 0)
        write_tiff(tmp_path / "ndvi.tif", ndvi[:count], GRID.transform(WINDOW))
        (tmp_path / "timeline.txt").write_text("\n".join(map(str, forest.dates[:count])))
        made = replace(forest, folder=tmp_path, dates=forest.dates[:count], ndvi=ndvi[:count])
        run_in_turn(made.job(made.lake, **settings))
        return made

    return make


def verdict(made, shape, after):
    lake = open_lake(made.lake)
    (row,) = check(lake, read_run(lake), ["plot"], np.array([shape]), after)
    return row.verdict, row.reason


def losses_in(made, year, table="events"):
    where = f"kind = 'loss' and year = {year}" if table == "events" else f"change_year = {year}"
    return read_table(made.lake, f"from {table} where {where}").num_rows


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize(("dates", "snowy"), [(1, 1), (2, 2), (3, 3), (4, 4), (5, 4)])
def test_snow_as_a_season_begins_is_no_loss(altered, dates, snowy):
    made = altered([(np.s_[72 : 72 + snowy, 10:], 7000)], dates)
    assert losses_in(made, 2010) == 0
    expected = ("cannot_tell", "too little of the last season seen")
    assert verdict(made, STANDING, 2008) == (expected if dates < 5 else ("no_loss", None))


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize(("clear", "snowy"), [([], [7]), ([7], [0]), ([6], [7]), ([], [0, 1, 2])])
def test_snow_in_a_season_of_cloud_is_no_loss(altered, clear, snowy):
    clouded = [72 + date for date in range(8) if date not in clear + snowy]
    made = altered([(np.s_[np.add(72, snowy), 10:20], 7000), (np.s_[clouded, 10:20], 20_000)])
    assert losses_in(made, 2010) == 0
    assert verdict(made, STANDING, 2008) == ("cannot_tell", "too little of the last season seen")


@pytest.mark.usefixtures("no_report")
def test_a_clearing_in_a_season_under_way_is_a_confirmed_loss(altered):
    made = altered([(np.s_[72:, 15:18, 12:15], 4000)], 5)
    where = (
        "year = 2010 and first_seen = '2010-05-09' and confirmed = '2010-07-12' and not provisional"
    )
    assert read_table(made.lake, f"from events where {where}").num_rows == 9
    assert verdict(made, PATCH, 2009) == ("loss", None)


@pytest.mark.usefixtures("no_report")
@pytest.mark.parametrize(("dates", "size"), [(1, 4000), (2, 1500)])
def test_a_late_clearing_or_a_long_gap_rules_out_no_loss(altered, dates, size):
    gap = np.s_[24:56, 19, 3], 20_000  # no data from 2004 to 2007
    made = altered([(np.s_[80 - dates :, 15:18, 12:15], size), gap])
    assert verdict(made, shape_at(19.5, 3.5, 19.5, 3.5), 2002) == ("cannot_tell", "not observed")
    assert verdict(made, PATCH, 2008)[0] != "no_loss"
    assert verdict(made, STANDING, 2008) == ("no_loss", None)


@pytest.mark.usefixtures("no_report")
def test_alerts_that_are_no_loss_are_explained_and_rule_out_no_loss(altered):
    made = altered([(np.s_[46:48, 15:18, 12:15], 3000), (np.s_[79:, 8, 8], 4000)])
    lake = open_lake(made.lake)
    run = read_run(lake)
    fresh = shape_at(8.5, 8.5, 8.5, 8.5)
    for shape, words in [
        (PATCH, "An alert was confirmed on 2006-08-29, and later withdrawn."),
        (
            fresh,
            "A fall was first seen on 2010-08-29, and is not confirmed.",
        ),
    ]:
        story = explain(lake, run, locate(lake, run, shape.coords[0]))
        assert story.verdict().endswith(words) and not story.events()
        assert verdict(made, shape, 2004)[0] == "cannot_tell"
    assert verdict(made, PATCH, 2007) == ("no_loss", None)


@pytest.mark.usefixtures("no_report")
def test_a_drop_attributed_to_the_year_effect_rules_out_no_loss(altered, tmp_path, capsys):
    made = altered([(np.s_[40:48], 1200)])  # all of 2006
    assert losses_in(made, 2006) == 0
    assert verdict(made, STANDING, 2004) == ("cannot_tell", "a fall was taken for weather")
    assert verdict(made, STANDING, 2007) == ("no_loss", None)
    plots = save_shapes(tmp_path / "plots.geojson", [("a", STANDING)])
    assert main(["check", plots, "--after", "2004", "--lake", made.lake]) == 0
    assert "Warning: In 2006, nearly all of a cell of 40 × 40 pixels" in capsys.readouterr().err


@pytest.mark.usefixtures("no_report")
def test_a_cube_warns_of_what_a_run_does(altered):
    made = altered([(np.s_[40:48], 1200)], 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = detect_cube(made.cube, first_day=129, last_day=241)
    run = read_run(open_lake(made.lake))
    expected = run.warnings
    assert [str(each.message) for each in caught] == expected == found.warnings.split("\n")
    assert {"not yet complete", "browned"} <= {
        *re.findall("not yet complete|browned", found.warnings)
    }


@pytest.mark.usefixtures("no_report")
def test_old_losses_that_are_found_late_or_redated_are_revisions(altered):
    late, moved, fresh = np.s_[15:17, 2:4], np.s_[8:10, 16:18], np.s_[15:18, 12:15]
    altered([(np.s_[64:, *moved], 4000)], dates=0)
    falls = [(np.s_[24:, *late], 4000), (np.s_[72:, *moved], 4000), (np.s_[72:, *fresh], 4000)]
    made = altered([*falls, (np.s_[72:, :2, :2], -4000)])
    assert read_table(made.lake, "from new_changes where change_year > 0").num_rows == 9
    assert losses_in(made, 2010, "new_changes") == 9
    assert [losses_in(made, year, "revised_changes") for year in (2004, 2010)] == [4, 4]
    regrown = "from new_changes where recovery_year = 2010 and change_year is null"
    assert read_table(made.lake, regrown).num_rows == 4


def test_hectares_lost_are_one_figure_and_no_share_exceeds_100_percent(altered, tmp_path):
    stepwise, twice = np.s_[14:18, 2:6], np.s_[14:18, 12:16]
    falls = [(np.s_[16:, *stepwise], 800), (np.s_[48:, *stepwise], 3500)]
    falls += [(np.s_[8:24, *twice], 4000), (np.s_[56:, *twice], 4000)]
    sparse = np.s_[8:10, 8:10]  # it looks cleared from the start, and then loses the rest
    falls += [(np.s_[:, *sparse], 3800), (np.s_[56:, *sparse], 2500)]
    farms = [("stepwise", shape_at(14, 2, 18, 6)), ("twice", shape_at(14, 12, 18, 16))]
    farms += [("sparse", shape_at(8, 8, 10, 10))]
    farms += [("edge", shape_at(0, -6, 2, 2)), ("all", shape_at(-1, -1, 25, 25))]
    made = altered(falls, zones={"url": save_shapes(tmp_path / "farms.geojson", farms)})
    lake, lost = open_lake(made.lake), "measure in ('cleared', 'partial')"
    run, shapes = read_run(lake), np.array([shape for _, shape in farms])
    for after in 2005, 2001:
        query = (
            f"select zone, sum(hectares) from zone_areas where {lost} and year > {after} group by 1"
        )
        zones = dict(zip(*read_table(made.lake, query).to_pydict().values(), strict=True))
        rows = check(lake, run, [name for name, _ in farms], shapes, after)
        plots = {row.plot_id: row.lost_hectares for row in rows if row.lost_hectares}
        # A plot counts only what may have been forest, and counts that once.
        less = {"sparse": zones["sparse"], "twice": 16 * GRID.pixel_hectares * (after == 2001)}
        less["all"] = sum(less.values())
        expected = {name: lost - less.get(name, 0) for name, lost in zones.items()}
        assert plots | {"sparse": 0} == pytest.approx(expected, abs=0.01)
    assert read_table(made.lake, "from events where further and year = 2008").num_rows == 4
    assert 0 < zones["sparse"] < 4 * GRID.pixel_hectares
    farm = 16 * GRID.pixel_hectares
    assert (zones["stepwise"], zones["twice"]) == pytest.approx((farm, 2 * farm), rel=0.01)
    total = read_table(made.lake, f"select sum(hectares) from areas where {lost}")[0][0].as_py()
    page = re.sub(r"(\s|<[^>]*>)+", " ", Path(lake.report(run.run_id)).read_text())
    assert total == pytest.approx(zones["all"])
    assert f"{total:,.0f} ha of vegetation were lost" in page and f" All {total:,.0f} " in page
    assert re.search(r" twice 172 86 86 100\.0% 100\.0% ", page)
    assert re.search(r" edge 21 0 21 25\.0% 100\.0% ", page)


@pytest.mark.parametrize("seed", range(5))
def test_areas_are_those_of_a_plain_walk_through_the_events(seed):
    rng = np.random.default_rng(seed)
    pixel, size = np.sort(rng.integers(20, size=90)), rng.uniform(size=90)
    regrowth, whole, further = rng.uniform(size=(3, 90)) < [[0.3], [0.3], [0.2]]
    lying, expected = dict.fromkeys(pixel, 0), []
    for n, at in enumerate(pixel):
        step = 1 if whole[n] else 0 if further[n] else size[n]
        now = max(lying[at] - step, 0) if regrowth[n] else min(lying[at] + step, 1)
        expected.append((step if regrowth[n] else now - lying[at], now))
        lying[at] = now
    found = areas_of(pixel, regrowth, size, whole, further)
    np.testing.assert_allclose(np.transpose(found), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "year"), [("british_columbia", 2022), ("mohinora", 2006), ("sinop", 2004)]
)
def test_real_seasons_under_way_flag_little(data, name, year):
    assert max(seasons.flagged(seasons.load_site(name), [year], (1, 2, 3)).values()) < 0.01


@pytest.mark.usefixtures("no_report")
def test_a_real_fire_late_in_the_last_season_rules_out_no_loss(data, tmp_path):
    counts = seasons.fire_at_the_end(str(tmp_path), run_in_turn)
    assert counts["fire"]["no_loss"] <= 0.1 * counts["fire"].total()
    assert counts["intact"]["no_loss"] >= 0.7 * counts["intact"].total()


def test_one_snowy_date_of_a_season_of_two_is_no_loss(forest):
    x = forest.ndvi.reshape(10, 8, -1)[:, 3:5].transpose(2, 0, 1)[:, :, None].astype(np.float32)
    x[x < 0] = np.nan
    x[200:400, -1, :, 0] = 500
    events = detect(None, x, bands=["ndvi"]).events
    assert {*events.year[~events.regrowth]} == {3, 7}
