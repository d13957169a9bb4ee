"""Scenes that cannot be used stop the run with a reason, or are skipped whole."""

import json
import re
import shutil
from datetime import date

import pytest
import shapely

from cpd_core.errors import InputError
from cpd_core.lake.runs import read_run
from cpd_core.pipeline.plan import make_plan
from cpd_core.preview.dry_run import preview
from tests.helpers import lake_of, run_directly
from tests.places.conftest import save_shapes
from tests.scenes.catalogues import EarthSearch, PlanetaryScenes
from tests.scenes.landscape import (
    FEW,
    HOME,
    LANDSAT,
    Frame,
    Land,
    around,
    assert_observed,
    dates,
    hls,
    job_for,
    landsat,
    run_and_compare,
    sentinel,
    table,
)

pytestmark = pytest.mark.usefixtures("no_report")
SKIP, LATE = {"skip_bad_files": True}, date(2022, 11, 3)
RENDER = {
    "Landsat": landsat,
    "HLS": hls,
    "Sentinel-2": lambda folder, when: sentinel(folder, when, "planetary"),
}


def rename(folder, changes):
    for path in [path for path in folder.rglob("*") if path.is_file()]:
        name = str(path.relative_to(folder))
        for old, new in changes.items():
            name = name.replace(old, new)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.rename(folder / name)


@pytest.mark.parametrize(
    ("product", "changes", "message"),
    [
        ("Landsat", {"L2SP": "L1TP", "SR_": ""}, "Level 1.*Fetch Level 2"),
        ("Landsat", {"L2SP": "L1TP", "_02_": "_01_", "SR_B": "sr_band"}, "Collection 1"),
        ("Sentinel-2", {"MSIL2A": "MSIL1C", "L2A_": "L1C_", "_10m": "", "_20m": ""}, "Level 1C"),
        ("HLS", {"v2.0": "v1.4"}, "version 1"),
    ],
)
def test_another_level_or_collection_is_named(folder, lake, product, changes, message):
    for when in FEW[::2]:
        RENDER[product](folder, when)
    rename(folder, changes)
    for source in {}, SKIP:
        with pytest.raises(InputError, match=message):
            run_directly(job_for(folder, lake, product, source=source))


def test_another_product_than_the_jobs(folder, lake):
    for when in FEW[::2]:
        hls(folder, when)
    with pytest.raises(InputError, match='product = "HLS"'):
        run_directly(job_for(folder, lake))


@pytest.mark.parametrize(
    ("product", "key"), [("Landsat", "qa_pixel"), ("HLS", "Fmask"), ("Sentinel-2", "SCL")]
)
def test_scenes_with_no_masks(folder, lake, product, key):
    for when in FEW[::2]:
        RENDER[product](folder, when).files[key].unlink()
    for source in {}, SKIP:
        with pytest.raises(InputError, match=f"(?i)no cloud mask.*{key}"):
            run_directly(job_for(folder, lake, product, source=source))


def cut_to(share):
    return lambda path: path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])


def remove(path):
    path.unlink()


@pytest.mark.parametrize(
    ("key", "harm", "message"),
    [
        ("qa_pixel", remove, "no cloud mask"),
        ("red", remove, "no layer 'SR_B4' for 2022-11-03"),
        ("blue", cut_to(0.02), "20221103.*SR_B2.TIF"),
        ("swir22", cut_to(0.8), "20221103.*SR_B7.TIF"),
        ("qa_pixel", cut_to(0.8), "20221103.*QA_PIXEL.TIF"),
    ],
)
def test_one_bad_scene_stops_the_run_or_is_skipped_whole(folder, lake, key, harm, message):
    for when in FEW[::2]:
        landsat(folder, when)
    before = run_directly(job := job_for(folder, lake))
    harm(landsat(folder, LATE).files[key])
    with pytest.raises(InputError, match=f"{message}.*skip_bad_files"):
        run_directly(job)
    assert read_run(lake_of(job)).run_id == before.run_id
    skipped = run_and_compare(job_for(folder, lake, source=SKIP), FEW[::2]).skipped
    assert skipped and all("20221103" in url for url in skipped)


def test_a_scene_that_is_still_packed(folder, lake):
    unpacked = [landsat(folder, when).files["red"].parent for when in FEW[:3]]
    for scene in unpacked:
        shutil.make_archive(str(scene), "tar", scene)
    shutil.rmtree(unpacked[0])
    with pytest.raises(InputError, match=rf"{unpacked[0].name}\.tar is .* Unpack it\. To go on"):
        run_directly(job_for(folder, lake))


def test_land_beyond_the_mask_is_not_taken_for_clear(folder, lake):
    north = LANDSAT.cut(0, 0, 10, 20)
    for when in FEW[::2]:
        mask = landsat(folder.parent / "clip", when, north).files["qa_pixel"]
        mask.replace(landsat(folder, when).files["qa_pixel"])
    run_directly(job := job_for(folder, lake))
    assert table(job, "select lat from observations")["lat"].min() > north.box[1]


def test_a_year_of_cloud_is_not_called_a_year_without_imagery(folder, lake):
    for when in (days := dates(range(2020, 2023), 1)):
        landsat(folder, when, land=Land(overcast=(days[1],)))
    assert (
        "There is no clear imagery at all for 2021." in run_directly(job_for(folder, lake)).warnings
    )


def test_nothing_but_cloud(folder, lake):
    for when in FEW[::2]:
        landsat(folder, when, land=Land(overcast=(when,)))
    with pytest.raises(InputError, match="masks leave no clear pixel"):
        run_directly(job_for(folder, lake))


def test_a_jpeg_2000_file_that_is_cut_short(folder, lake):
    *_, last = [sentinel(folder, when, "safe") for when in FEW[::2]]
    cut_to(0.95)(last.files["B04"])
    with pytest.raises(InputError, match=r"B04_10m\.jp2"):
        run_directly(job_for(folder, lake, "Sentinel-2"))


@pytest.mark.parametrize("key", ["blue", "red"])
def test_a_dead_link_in_a_catalogue(archive, lake, key):
    service = archive(PlanetaryScenes)
    first, *_ = [service.add(landsat, when) for when in FEW[:3]]
    first.files[key].unlink()
    region = {"box": around(HOME, 140)}
    with pytest.raises(InputError, match=f"{first.files[key].name}.*skip_bad_files"):
        run_directly(job_for(service.url, lake, region=region))
    run_directly(job := job_for(service.url, lake, region=region, source=SKIP))
    assert_observed(job, FEW[1:3])


@pytest.mark.parametrize("is_search", [True, False])
def test_a_region_too_large_for_the_disk(archive, lake, tmp_path, monkeypatch, is_search):
    """A search is refused by its area. Listed scenes are counted, once a header gives the grid."""
    service, usage = archive(EarthSearch), shutil.disk_usage(tmp_path)
    free = usage._replace(free=10**10 if is_search else 40_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: free)
    items = [service.item(service.add(sentinel, when, "collection-1")) for when in FEW]
    (saved := tmp_path / "items.json").write_text(json.dumps({"features": items}))
    region = {"box": around(HOME, 900_000 if is_search else 140)}
    job = job_for(service.url if is_search else saved, lake, "Sentinel-2", region=region)
    with pytest.raises(InputError, match=r"too large for the disk.*No imagery was fetched"):
        run_directly(job)
    assert not service.searches and len(service.store.requests) == (0 if is_search else 1)


def test_the_disk_must_hold_the_cells_around_small_plots(archive, lake, tmp_path, monkeypatch):
    service, free = archive(EarthSearch), shutil.disk_usage(tmp_path)._replace(free=10**7)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: free)
    plots = [(n, shapely.box(*around((HOME[0] + n / 50, HOME[1]), 20))) for n in range(50)]
    region = {"polygons": save_shapes(tmp_path / "plots.geojson", plots)}
    with pytest.raises(InputError, match="too large for the disk"):
        run_directly(job_for(service.url, lake, region=region))
    assert not service.searches


def test_a_dry_run_counts_the_cells_around_a_small_plot(archive, lake, monkeypatch):
    service = archive(PlanetaryScenes)
    for when in FEW:
        service.add(landsat, when, Frame.at(edge=15, side=160))
    job = job_for(service.url, lake, region={"box": around(HOME, 40)})
    monkeypatch.setattr("cpd_core.preview.dry_run._PER_RUN", 0)
    said = re.search(r"about ([\d.]+) MB more in the lake", preview(make_plan(job)))
    run_directly(job)
    kept = (file for folder in ("pixel_years", "work") for file in (lake / folder).rglob("*.*"))
    assert 0.5 < float(said[1]) * 1e6 / sum(file.stat().st_size for file in kept) < 3
