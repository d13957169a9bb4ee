"""Folders of scenes under their makers' names: bands, scales, masks and Sentinel-2's offset."""

from datetime import date

import numpy as np
import pytest

from cpd_core.errors import InputError
from cpd_core.storage.store import Storage
from tests.helpers import run_directly, upload
from tests.scenes.landscape import (
    FEW,
    LAND,
    LANDSAT,
    PASTURE,
    Land,
    dates,
    hls,
    job_for,
    landsat,
    run_and_compare,
    sentinel,
    table,
    theia,
)

pytestmark = pytest.mark.usefixtures("no_report")
S2 = "Sentinel-2"


def sensors(job):
    return table(job, "select distinct date, sensor from observations order by 1")[
        "sensor"
    ].tolist()


def test_each_landsat_has_its_own_band_numbers(folder, lake):
    for when, craft in zip(FEW, ["LT05", "LE07", "LC08", "LC09"], strict=True):
        landsat(folder, when, craft=craft)
    run_and_compare(job := job_for(folder, lake), FEW)
    assert sensors(job) == ["TM", "ETM+", "OLI", "OLI"]


def test_saturated_and_filled_pixels_are_left_out_and_water_is_kept(folder, lake):
    first, *_ = [landsat(folder, when) for when in FEW]
    row = LAND.cloud(FEW[0], LANDSAT.places[1][:, 0]).argmin()
    first.change("qa_radsat", np.s_[row, :3], [1 << 3, 1 << 9, 1 << 11])
    first.change("qa_pixel", np.s_[row, 3:5], [1, 21952])
    run_directly(job := job_for(folder, lake))
    seen = table(job, f"select lon, lat from observations where date = '{FEW[0]}'")
    places = zip(*(at[row, :6] for at in LANDSAT.places), strict=True)
    kept = [np.hypot(seen["lon"] - lon, seen["lat"] - lat).min() < 1e-4 for lon, lat in places]
    assert kept == [False] * 4 + [True] * 2


def test_hls_has_other_bands_under_the_same_numbers(folder, lake):
    for when, kind in zip(FEW, ["L30", "S30"] * 2, strict=True):
        hls(folder, when, kind=kind)
    run_and_compare(job := job_for(folder, lake, "HLS"), FEW)
    assert sensors(job) == ["L30", "S30"] * 2


def test_a_prefix_on_s3(folder, lake, s3):
    for when in FEW:
        landsat(folder, when)
    upload(Storage(), folder, s3)
    run_and_compare(job_for(s3, lake), FEW)


def test_files_in_one_flat_folder(folder, lake):
    for when in FEW:
        for path in sentinel(folder / "-", when, "planetary").files.values():
            path.rename(folder / path.name)
    run_and_compare(job_for(folder, lake, S2), FEW, slack=8)


def test_theia(folder, lake):
    for when in FEW:
        theia(folder, when)
    run_and_compare(job_for(folder, lake, S2), FEW, slack=8)


@pytest.mark.parametrize(
    ("layout", "baselines", "offsets"),
    [
        ("safe", ["03.00", "05.00", "04.00", "04.00"], [0, 1000, 1000, 1000]),
        ("collection-1", ["05.00"] * 4, [1000] * 4),
        ("earth-search", ["03.00", "05.00", "04.00", "04.00"], [0, 0, 1000, 0]),
        ("bare", [None] * 4, [0, 0, 1000, 1000]),
        ("bare", [None] * 4, [0, 0, 0, 0]),
        ("bare", [None] * 4, [1000, 0, 1000, 1000]),
    ],
)
def test_the_offset_is_taken_out_of_the_scenes_that_hold_it(
    folder, lake, layout, baselines, offsets
):
    for when, baseline, offset in zip(FEW, baselines, offsets, strict=True):
        sentinel(folder, when, layout, baseline=baseline, offset=offset)
    run = run_and_compare(job_for(folder, lake, S2), FEW, slack=8)
    assert run.grid.pixel_metres == 10


def test_where_the_offset_cannot_be_told_the_run_stops_until_the_job_says(folder, lake):
    desert = Land(forest={band: value + 900 for band, value in PASTURE.items()}, reach=1)
    days = [date(2021, 6, 1), date(2022, 1, 24), date(2022, 1, 25)]
    for when in days:
        sentinel(folder, when, "bare", land=desert)
    with pytest.raises(InputError, match=r"cannot be told.*source\.offset"):
        run_directly(job_for(folder, lake, S2))
    run_and_compare(job_for(folder, lake, S2, source={"offset": "since-2022"}), days, desert, 8)


@pytest.mark.parametrize(("setting", "offset"), [("none", 0), ("all", 1000)])
def test_the_jobs_offset_overrules_the_names(folder, lake, setting, offset):
    for when in (days := dates((2021, 2022), 1)):
        sentinel(folder, when, "planetary", offset=offset)
    run_and_compare(job_for(folder, lake, S2, source={"offset": setting}), days, slack=8)


def test_a_scene_whose_offset_is_hidden_by_cloud_is_reported(folder, lake):
    hidden = date(2022, 11, 3)
    for when, offset in zip([*FEW[1:], hidden], [0, 0, 1000, 1000], strict=True):
        sentinel(folder, when, "earth-search", land=Land(overcast=(hidden,)), offset=offset)
    run = run_and_compare(job_for(folder, lake, S2), FEW[1:], slack=8)
    assert any("scenes of 2022-11-03 were left out" in note for note in run.notes)


def test_fill_stays_fill_when_the_offset_is_taken_out(folder, lake):
    for when in FEW[::2]:
        sentinel(folder, when, "collection-1", baseline="05.00").change("red", np.s_[:], 0)
    run_directly(job := job_for(folder, lake, S2))
    counts = table(job, "select count(red) as red, count(nir) as nir from observations")
    assert counts["red"] == 0 < counts["nir"]


def test_the_broad_nir_serves_where_the_narrow_one_is_absent(folder, lake):
    for when in FEW:
        files = sentinel(folder, when, "collection-1", baseline="05.00").files
        files["nir08"].replace(files["nir"])
    run_and_compare(job_for(folder, lake, S2, bands=["red", "nir"]), FEW, slack=8)
