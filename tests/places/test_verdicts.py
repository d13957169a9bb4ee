"""Was it forest on the date, and was that lost afterwards? On synthetic Landsat."""

from datetime import date

import numpy as np
import pytest
import shapely
import xarray as xr
from affine import Affine

from cpd_core.errors import InputError
from cpd_core.lake.runs import read_run
from cpd_core.plots.check import check
from cpd_core.plots.cutoff import parse_cutoff
from cpd_core.plots.forest_map import ForestMap
from cpd_core.plots.verdicts import NOT_FOREST
from tests.helpers import lake_of, run_in_turn, write_tiff
from tests.places.farms import (
    AFTER,
    CLEARINGS,
    CROPS,
    FRAME,
    HARVESTS,
    OLD_PASTURE,
    WOODLAND,
    box,
    share_of,
)

RAGGED = 1, 1, 14, 12.2


def ask(job, where, after=AFTER, forest=None, codes=None):
    shapes = np.array([box(*where)])
    forest = forest and ForestMap.open([*map(str, forest)], codes, shapes, after)
    return check(lake_of(job), read_run(lake_of(job)), ["a"], shapes, after, forest)[0]


@pytest.mark.parametrize(
    ("where", "verdict", "reason", "forest"),
    [
        (RAGGED, "loss", None, 1),
        ((22, 1, 41, 39), "loss", None, 1),  # half a hectare of 65
        ((40, 40, 79, 79), "no_loss", None, 1),
        ((41, 5, 79, 39), "no_loss", "only specks of loss", 1),
        (
            (59, 19, 62, 23),
            "cannot_tell",
            "a loss too small or too near the edge to be sure",
            1,
        ),  # the same speck
        ((3, 24, 9, 36), "no_loss", None, 0.5),
        (CLEARINGS["at the cut-off"][0], "cannot_tell", "a loss near the cut-off", 1),
        ((33, 50, 79, 69), "cannot_tell", "too close to call", 1),  # half a hectare, green again
        ((33, 40, 45, 48), "no_loss", None, 1),  # one such pixel
        (CROPS, "no_loss", NOT_FOREST, 0),
        (WOODLAND, "cannot_tell", "a loss on land that may not have been forest", 0),
        (OLD_PASTURE, "no_loss", NOT_FOREST, 0),
    ],
)
def test_each_farm_gets_its_answer(frontier, where, verdict, reason, forest):
    row = ask(frontier, where)
    assert (row.verdict, row.reason, row.forest_source) == (verdict, reason, "the record")
    assert row.forest_hectares / row.plot_hectares == pytest.approx(forest, abs=0.01)
    assert reason != NOT_FOREST or row.lost_hectares == row.lost_hectares_high == 0


def test_a_neighbours_clearing_along_the_fence_is_not_the_farms_loss(frontier):
    for fence in 2.5, 2.2:  # outlines are rough
        assert ask(frontier, (42, fence, 78, 18)).verdict == "cannot_tell"
    assert ask(frontier, (42, 0, 78, 2.5)).verdict == "loss"


def test_a_loss_near_the_cut_off_has_its_dates(frontier):
    row = ask(frontier, CLEARINGS["at the cut-off"][0])
    assert row.last_intact < AFTER < row.first_seen < row.confirmed


def test_harvests_within_each_year_are_no_loss(frontier):
    row = ask(frontier, HARVESTS)
    assert row.verdict != "loss" and row.forest_share < 0.1


def test_land_that_was_not_seen_since_the_cut_off_gets_no_answer(frontier):
    row = ask(frontier, CLEARINGS["under cloud"][0], date(2023, 7, 31))
    assert (row.reason, row.last_observed.month) == ("not observed", 7)


def test_the_dates_and_the_hectares_hold_the_truth(frontier):
    row, (where, day) = ask(frontier, RAGGED), CLEARINGS["ragged"]
    assert row.last_intact < day <= row.first_seen < row.confirmed < date(2022, 6, 1)
    truth = 0.09 * share_of(*where).sum()
    assert 0.5 * truth < row.lost_hectares_low < truth < row.lost_hectares_high < 1.3 * truth
    assert box(*where).buffer(3e-4).contains(shapely.Point(row.loss_lon, row.loss_lat))


@pytest.mark.parametrize(
    ("after", "verdict"),
    [
        ("2021", "loss"),
        ("2022-01-15", "loss"),
        ("2022-03-01", "cannot_tell"),
        ("2022-06-30", "no_loss"),
    ],
)
def test_the_cut_off_may_lie_within_a_year(frontier, after, verdict):
    row = ask(frontier, (4, 4, 11, 12), parse_cutoff(after))
    assert (row.verdict, row.forest_share) == (verdict, verdict != "no_loss")


@pytest.mark.parametrize("text", ["31/12/2020", "2020-02-30", "20", "soon", "9999-12-31", ""])
def test_a_cut_off_that_is_no_date_is_refused(text):
    with pytest.raises(InputError, match="such as 2020-12-31"):
        parse_cutoff(text)


@pytest.mark.parametrize("after", [date(2016, 6, 1), date(2023, 12, 31)])
def test_a_cut_off_needs_imagery_on_both_sides(frontier, after):
    with pytest.raises(InputError, match="must be from 2016-12-31 to 2023-12"):
        ask(frontier, RAGGED, after)


def test_a_year_that_has_only_begun_does_not_hold_up_the_answer(frontier, tmp_path, no_report):
    with xr.open_dataset(frontier.source.url) as cube:
        cube.sel(time=slice("2023-01-31")).to_netcdf(
            url := tmp_path / "landsat.nc", engine="h5netcdf"
        )
    source = frontier.source.model_copy(update={"url": str(url)})
    run_in_turn(
        job := frontier.model_copy(update={"source": source, "lake": str(tmp_path / "lake")})
    )
    row = ask(job, (40, 40, 79, 79))
    assert (row.verdict, f"{row.last_observed:%Y-%m}") == ("no_loss", "2023-01")


def save_map(path, values, **profile):
    """At 10 m."""
    fine = np.kron(values, np.ones((3, 3))).astype(np.uint8)
    return write_tiff(path, fine, FRAME.transform @ Affine.scale(1 / 3), FRAME.crs, **profile)


def test_a_map_says_what_was_forest(frontier, tmp_path):
    values = 1 - share_of(0, 0, 20, 20)
    jrc = [save_map(tmp_path / "JRC_GFC2020_V2.tif", values, nodata=0)]
    row = ask(frontier, RAGGED, forest=jrc)
    assert (row.verdict, row.lost_hectares, row.forest_hectares) == ("no_loss", 0, 0)
    assert row.reason == "a loss on land that the map does not call forest"
    assert row.forest_source == "JRC_GFC2020_V2.tif"
    assert ask(frontier, (22, 1, 50, 39), forest=jrc).verdict == "loss"
    assert ask(frontier, CROPS, forest=jrc).verdict == "cannot_tell"
    with pytest.raises(InputError, match="is the forest of 2020"):
        ask(frontier, RAGGED, 2018, jrc)

    classes = [save_map(tmp_path / "classes.tif", 3 + 2 * values)]
    with pytest.raises(InputError, match="--forest-codes"):
        ask(frontier, RAGGED, forest=classes)
    row = ask(frontier, RAGGED, forest=classes, codes="1, 2-3")
    assert (row.verdict, row.forest_source) == ("loss", "classes.tif (codes 1, 2-3)")


def test_where_a_map_has_no_data_the_record_decides(frontier, tmp_path):
    row = ask(
        frontier, RAGGED, forest=[save_map(tmp_path / "a.tif", np.full((80, 80), 9), nodata=9)]
    )
    assert (row.verdict, row.forest_source) == ("loss", "the record")


def test_hansens_forest_is_its_cover_less_its_earlier_losses(frontier, tmp_path):
    name = "Hansen_GFC-2024-v1.12_{}_10S_060W.tif".format
    cover = save_map(tmp_path / name("treecover2000"), 80 - 75 * share_of(40, 40, 50, 80))
    with pytest.raises(InputError, match="has only one"):
        ask(frontier, RAGGED, forest=[cover])
    save_map(
        tmp_path / name("lossyear"), 20 * share_of(50, 40, 60, 80) + 21 * share_of(60, 40, 70, 80)
    )
    by_tile = [
        tmp_path / name(layer).replace("10S_060W", "{tile}")
        for layer in ("treecover2000", "lossyear")
    ]
    for forest in [tmp_path], by_tile:
        assert ask(frontier, (40, 40, 80, 80), forest=forest).forest_share == pytest.approx(0.5)
