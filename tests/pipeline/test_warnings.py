"""What could change the answer comes first, and the routine is grouped."""

import shutil

import pytest

from cpd_core.lake.runs import read_run
from cpd_core.pipeline.warnings import of_the_classes
from cpd_core.report.summary import cautions, notes
from tests.helpers import lake_of, run_in_turn, scene_job, source_job

pytestmark = pytest.mark.usefixtures("no_report")


def run_without(scene_folder, tmp_path, *patterns, **settings):
    ignore = shutil.ignore_patterns(*patterns)
    job = scene_job(
        shutil.copytree(scene_folder, tmp_path / "in", ignore=ignore), tmp_path, **settings
    )
    return read_run(lake_of(job), run_in_turn(job))


@pytest.mark.parametrize("year", [2001, 2004, 2006])
@pytest.mark.parametrize("kept", [121, 153])
def test_a_season_with_one_date_is_warned_of(scene_folder, tmp_path, year, kept):
    gone = (f"*.A{year}{day}.*" for day in range(121, 154, 8) if day != kept)
    run = run_without(scene_folder, tmp_path, *gone, "*.A2002129.h12v10*")
    assert cautions(run)[0].startswith(f"The season of {year} lacks 4 of its 5 dates.")
    assert "A few dates are absent from the seasons of 2002 (h12v10)." in notes(run)


def test_tiles_that_lack_the_same_years_share_a_line(scene_folder, tmp_path):
    run = run_without(scene_folder, tmp_path, "*.A2003*")
    assert cautions(run)[0] == "There is no imagery at all for 2003."


def test_many_classes_make_few_lines():
    names = ["Forest", *(f"Crop {n}" for n in range(23))]
    few, confused = dict.fromkeys(names, (9, 2)), dict.fromkeys(names[1:3], 0.25)
    validation = {"classes": names, "few": few, "confused": confused}
    background, confusion = of_the_classes(validation, serious=True)
    (small,) = of_the_classes(validation, serious=False)
    assert "few labels: Forest (9 samples, 2 places). " in background
    assert "unsure: Crop 0 (25%), Crop 1 (25%). " in confusion
    assert "few labels: Crop 0 (9 samples, 2 places), " in small and " and 15 more" in small


def test_a_band_with_no_value_is_warned_of(rng, tmp_path):
    rows = [
        f"{point},-55.{point},-11.5,{year}-05-09,{rng.integers(7000, 9000)},-3000"
        for point in range(1, 9)
        for year in (2001, 2002, 2003)
    ]
    (tmp_path / "series.csv").write_text("\n".join(["id,lon,lat,date,ndvi,evi", *rows]))
    season = {"product": "MOD13Q1", "bands": ["ndvi", "evi"], "first_day": 129, "last_day": 129}
    job = source_job(tmp_path / "series.csv", tmp_path / "lake", training=None, **season)
    run = read_run(lake_of(job), run_in_turn(job))
    assert any("no usable value of evi" in caution for caution in cautions(run))
