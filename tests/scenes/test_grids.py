"""Scenes that overlap, lie in several zones or have other projections. Each place counts once."""

import numpy as np
import pytest
import rasterio

from tests.helpers import assert_same_changes, changes, lake_of, run_directly
from tests.scenes.landscape import (
    DRY,
    ENOUGH,
    FEW,
    GEOD,
    HOME,
    LAND,
    LANDSAT,
    SENTINEL,
    Frame,
    Land,
    around,
    assert_clearing_found,
    assert_observed,
    dates,
    hectares,
    job_for,
    landsat,
    run_and_compare,
    sentinel,
    table,
)

pytestmark = pytest.mark.usefixtures("no_report")
TWO = ["red", "nir"]


def maps_of(lake):
    """The CRS, transform and codes of each tile's map of the year of loss."""
    found = []
    for path in sorted(lake.rglob("*change_year.tif")):
        with rasterio.open(path) as file:
            found.append((Frame(file.crs.to_string(), file.transform, file.shape), file.read(1)))
    return found


def cleared(job):
    return table(job, "select sum(hectares) as h from areas where measure = 'cleared'")["h"][0]


def test_the_map_is_on_the_scenes_own_grid(folder, lake):
    for when in ENOUGH:
        landsat(folder, when, land=DRY)
    run_directly(job := job_for(folder, lake))
    ((frame, years),) = maps_of(lake)
    assert frame == LANDSAT
    np.testing.assert_array_equal(years == 2022, LAND.beyond(*LANDSAT.places) < 0)
    assert cleared(job) == pytest.approx(25 * 0.09, rel=0.02)


def test_rows_that_overlap_and_shift_count_once(folder, lake):
    for n, when in enumerate(FEW):
        landsat(folder, when, LANDSAT.cut(-n, -n, 12 + n, 20 + n), area="226068")
        lower = landsat(folder, when, LANDSAT.cut(6, -2 * n, 22, 20), area="226069")
        lower.change("qa_pixel", np.s_[:3], 1)  # a real scene is tilted, with fill in its corners
    box = around(HOME, 240)
    run = run_and_compare(job_for(folder, lake, region={"box": box}), FEW)
    assert run.tally("status") == 16 * 16


def test_only_the_latest_production_and_the_best_tier_count(folder, lake):
    for when in FEW:
        landsat(folder, when, made=400)
    landsat(folder, FEW[0], made=9, bias=500)
    landsat(folder, FEW[1], made=500, tier="RT", bias=500)
    landsat(folder, dates([2022], 1, shift=16)[0], tier="T2", bias=500)
    run_and_compare(job_for(folder, lake), FEW)


def test_tier_2_serves_where_there_is_no_other(folder, lake):
    for when in FEW:
        landsat(folder, when, tier="T2")
    run_and_compare(job_for(folder, lake), FEW)


@pytest.mark.parametrize("layout", ["planetary", "earth-search"])
def test_both_parts_of_a_split_strip_are_used(folder, lake, layout):
    for when in FEW[::2]:
        for strip, outside in enumerate([np.s_[10:], np.s_[:8]]):
            scene = sentinel(folder, when, layout, strip=strip)
            scene.change([*scene.files][-1], outside, 0)
    run_and_compare(job_for(folder, lake, "Sentinel-2"), FEW[::2], slack=8)


def test_clips_of_one_scene_in_several_folders_are_all_used(folder, lake):
    for when in FEW[::2]:
        landsat(folder / "north", when, LANDSAT.cut(0, 0, 10, 20), Land(overcast=(FEW[0],)))
        landsat(folder / "south", when, LANDSAT.cut(8, 0, 20, 20))
    run = run_directly(job := job_for(folder, lake))
    assert run.tally("status") == 400
    seen = table(job, "select year, count(*) as n from observations group by 1 order by 1")["n"]
    clear = [LAND.cloud(when, LANDSAT.places[1]) <= -0.2 for when in FEW[::2]]
    assert seen.tolist() == [clear[0][8:].sum(), clear[1].sum()]


def test_a_pixel_takes_all_its_bands_from_one_scene(folder, lake):
    brighter = Land(forest={band: value + 300 for band, value in LAND.forest.items()})
    for when in FEW[::2]:
        sentinel(folder, when, "planetary", area="21LXH")
        sentinel(folder, when, "planetary", land=brighter, area="21LYH")
    run_directly(job := job_for(folder, lake, "Sentinel-2", bands=TWO))
    seen = table(
        job, "select red > 470 as red, nir > 3350 as nir from observations where year = 2021"
    )
    np.testing.assert_array_equal(seen["red"], seen["nir"])


@pytest.mark.parametrize(
    ("place", "zones", "has_region"),
    [
        ((-54, -11.7), [32621, 32622], False),
        ((180, -16.8), [32660, 32601], True),
        ((180, 66), [32660], True),
        ((-55.5, 0), [32621, 32721], True),
    ],
    ids=["two zones", "the date line", "one zone over the date line", "the equator"],
)
def test_across_a_border_each_place_counts_once(folder, lake, place, zones, has_region):
    land, box = Land((place,), reach=150, is_dry=True), around(place, 330)
    for when in ENOUGH:
        for zone in zones:
            landsat(folder, when, Frame.at(place, zone, side=30, edge=15), land, area=f"0{zone}")
    job = job_for(folder, lake, bands=TWO, region={"box": box} if has_region else {})
    run = run_directly(job)
    assert cleared(job) == pytest.approx(hectares(around(place, 150)), rel=0.1)
    assert_clearing_found(job, land, slack=22)
    if has_region:
        assert run.tally("area") * run.grid.pixel_hectares == pytest.approx(hectares(box), rel=0.05)
        assert_observed(job, ENOUGH, land, slack=22)
    found = table(job, "select lon, lat from changes where change_year = 2022")
    lon, lat = np.meshgrid(found["lon"], found["lon"]), np.meshgrid(found["lat"], found["lat"])
    assert (GEOD.inv(lon[0], lat[0], lon[1], lat[1])[2] < 10).sum() == len(found["lon"])
    maps = maps_of(lake)
    assert {frame.crs[-2:] for frame, _ in maps} == {str(zone)[-2:] for zone in zones}
    for frame, years in maps:
        assert (frame.transform.c % 30, frame.transform.a) == (15, 30)
        assert (land.beyond(*frame.places)[years == 2022] < 22).all()


@pytest.mark.parametrize(("epsg", "size"), [(4326, 0.00025), (3857, 60)])
def test_another_projection_is_kept_and_its_hectares_are_true(folder, lake, epsg, size):
    place = 25, 60
    land, frame = Land((place,), reach=100, is_dry=True), Frame.at(place, epsg, size, side=24)
    for when in ENOUGH:
        landsat(folder, when, frame, land)
    run = run_and_compare(job := job_for(folder, lake, bands=TWO), ENOUGH, land)
    ((mapped, years),) = maps_of(lake)
    assert (mapped.crs, mapped.shape) == (frame.crs, frame.shape)
    assert mapped.transform.almost_equals(frame.transform, 1e-7)
    assert run.tally("area") * run.grid.pixel_hectares == pytest.approx(
        hectares(frame.box), rel=1e-3
    )
    assert cleared(job) == pytest.approx(hectares(frame.box) * (years == 2022).mean(), rel=0.02)


@pytest.mark.parametrize(
    ("products", "metres"), [(["Landsat", "Sentinel-2"], 30), (["Sentinel-2", "Landsat"], 10)]
)
def test_landsat_and_sentinel_2_make_one_record(folder, lake, products, metres):
    own, other = ENOUGH, dates((2021, 2022), 3, shift=5)
    for when in own:
        landsat(folder, when, land=DRY)
    for when in other:
        sentinel(folder, when, "planetary", land=DRY)
    job = job_for(folder, lake, products, region={"box": around(HOME, 140)})
    assert run_and_compare(job, own + other, DRY, slack=22).grid.pixel_metres == metres
    assert_clearing_found(job, slack=22)


@pytest.mark.slow
def test_results_do_not_depend_on_the_size_of_blocks(folder, lake):
    for n, when in enumerate(dates(each=2)):
        sentinel(folder, when, "planetary", SENTINEL.cut(0, -2 * n, 36 - 2 * n, 36))
    jobs = [
        job_for(folder, lake / str(n), "Sentinel-2", compute={"block_size": n}) for n in (17, 200)
    ]
    for job in jobs:
        run_directly(job)
    assert_same_changes(*(changes(lake_of(job)) for job in jobs))


@pytest.mark.parametrize("frame", [LANDSAT, LANDSAT.cut(-3, -2, 21, 20)], ids=["same", "shifted"])
def test_a_new_scene_redoes_only_its_year(folder, lake, frame):
    for when in FEW:
        landsat(folder, when)
    job = job_for(folder, lake, region={"box": around(HOME, 200)})
    before = run_directly(job)
    landsat(folder, new := dates([2022], 1, shift=16)[0], frame)
    after = run_and_compare(job, [*FEW, new])
    assert [unit["year"] for unit in after.inputs if unit not in before.inputs] == [2022]
