"""Scenes from the archives' stand-ins and from saved items: their values, and what is fetched."""

import json
import re
from datetime import date, timedelta

import pytest
import shapely

from cpd_core.job.load import load_job
from cpd_core.preview.probe import ROUTES
from cpd_core.products import PRODUCTS
from cpd_core.sources.acquisitions import sort_scenes
from cpd_core.sources.find.search import Search
from cpd_core.sources.find.stac_items import files_of
from cpd_core.storage.store import Entry, Storage
from flows.cli import main
from tests.helpers import run_directly, upload
from tests.places.conftest import save_shapes
from tests.scenes.catalogues import EarthSearch, NasaScenes, PlanetaryScenes
from tests.scenes.landscape import (
    DRY,
    ENOUGH,
    FEW,
    HOME,
    LANDSAT,
    Frame,
    Land,
    around,
    assert_clearing_found,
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
S2, TWO = "Sentinel-2", ["red", "nir"]
NEAR = {"region": {"box": around(HOME, 140)}}


def test_landsat_fetches_the_jobs_bands_of_scenes_that_are_not_all_cloud(archive, lake):
    service, overcast = archive(PlanetaryScenes), date(2022, 11, 3)
    for when, craft in zip(FEW, ["LT05", "LE07", "LC08", "LC09"], strict=True):
        service.add(landsat, when, craft=craft)
    keys = "red", "nir08", "qa_pixel", "qa_radsat"
    needed = {scene.files[key] for scene in service.granules for key in keys}
    cloudy = service.add(landsat, overcast, land=Land(overcast=(overcast,)))
    service.add(landsat, FEW[0], Frame.at((-55.3, -11.7), edge=15), area="225068")
    run_and_compare(job_for(service.url, lake, bands=TWO, **NEAR), FEW)
    assert service.files_fetched == needed | {cloudy.files["qa_pixel"]}


def test_a_scene_that_is_listed_but_misses_the_regions_cells_costs_one_file(archive, lake):
    service = archive(PlanetaryScenes)
    for when in FEW:
        service.add(landsat, when)
    beside = service.add(landsat, date(2022, 11, 3), LANDSAT.cut(0, 60, 20, 80))
    beside.frame = LANDSAT  # a catalogue's outline is rough
    run_and_compare(job_for(service.url, lake, **NEAR), FEW)
    assert service.files_fetched & {*beside.files.values()} == {beside.files["qa_pixel"]}


def test_a_second_run_fetches_only_what_is_new(archive, lake):
    service, today = archive(PlanetaryScenes), date.today()
    days = [today - timedelta(n) for n in (800, 400, 30, 10)]
    for when in days[:-1]:
        service.add(landsat, when)
    job = job_for(service.url, lake, first_year=days[0].year, last_year=None, **NEAR)
    first = run_directly(job)
    service.forget()
    assert run_directly(job).run_id == first.run_id and not service.store.requests
    new = service.add(landsat, days[-1], LANDSAT.cut(-2, -1, 20, 22))
    run_and_compare(job, days)
    assert service.files_fetched < {*new.files.values()}
    assert min(service.searches) > str(today - timedelta(92))


def test_sentinel_2_from_planetary_computer(archive, lake):
    service, wrong = archive(PlanetaryScenes), Land(reach=500)
    for when in FEW:
        service.add(sentinel, when, "planetary", land=wrong if when in FEW[::3] else Land())
    for when in FEW[::3]:
        service.add(sentinel, when, "planetary", baseline="05.00")
    run_and_compare(job_for(service.url, lake, S2, **NEAR), FEW, slack=8)


@pytest.mark.parametrize("collection", ["", "/collections/sentinel-2-l2a"])
def test_sentinel_2_from_earth_search(archive, lake, collection):
    service, late = archive(EarthSearch), date(2022, 11, 3)
    service.add(sentinel, FEW[0], "earth-search")
    service.add(sentinel, FEW[1], "earth-search", baseline="05.00", offset=0)
    service.add(sentinel, FEW[1], "collection-1", baseline="05.00")
    service.add(sentinel, FEW[2], "earth-search", offset=1000)
    corrected = service.add(sentinel, FEW[3], "earth-search", offset=0)
    corrected.properties["earthsearch:boa_offset_applied"] = False
    service.add(sentinel, late, "collection-1")
    job = job_for(service.url + collection, lake, S2, **NEAR)
    run_and_compare(job, FEW if collection else [*FEW, late], slack=8)
    assert len({path.parent for path in service.files_fetched}) == 4 + (not collection)


def test_landsat_from_earth_search_is_paid_for_by_the_requester(archive, folder, lake, s3, proxy):
    service = archive(EarthSearch)
    service.bucket = s3
    for when in FEW[::2]:
        service.add(landsat, when)
    upload(Storage(), folder, s3)
    proxy.requests.clear()
    paying = {"access": {"requester_pays": True}}
    run_and_compare(job_for(service.url, lake, bands=TWO, source=paying, **NEAR), FEW[::2])
    assert {each.headers.get("x-amz-request-payer") for each in proxy.requests} == {"requester"}


@pytest.mark.parametrize("kind", [PlanetaryScenes, NasaScenes])
@pytest.mark.parametrize("place", [HOME, (180, -16.8)], ids=["inland", "date line"])
def test_hls(archive, lake, kind, place):
    service, land = archive(kind), Land((place,))
    frame = Frame.at(place, 32621 if place == HOME else 32660)
    for when, sensor in zip(FEW, ["L30", "S30"] * 2, strict=True):
        service.add(hls, when, frame, land, sensor)
    job = job_for(service.url, lake, "HLS", region={"box": around(place, 140)})
    run = run_and_compare(job, FEW, land)
    assert 81 <= run.tally("status") <= 100
    assert len(service.files_fetched) == 4 * 7


def test_landsat_and_sentinel_2_from_one_catalogue(archive, lake):
    service, other = archive(PlanetaryScenes), dates((2021, 2022), 1, shift=5)
    for when in FEW:
        service.add(landsat, when)
    for when in other:
        service.add(sentinel, when, "planetary")
    run_and_compare(job_for(service.url, lake, ["Landsat", S2], **NEAR), FEW + other, slack=22)


@pytest.mark.slow
def test_scattered_plots_fetch_only_their_surroundings(archive, lake, tmp_path):
    service, wide = archive(PlanetaryScenes), Frame.at(side=800, edge=15)
    lon, lat = wide.places
    places = [(lon[at], lat[at]) for at in [(60, 60), (700, 700)]] + [(101.5, 3.2)]
    land, days = Land((*places,), reach=40), FEW[::2]
    for when in days:
        service.add(landsat, when, wide, land)
        service.add(landsat, when, Frame.at(places[2], 32647, edge=15), land, area="127058")
    plots = [(str(n), shapely.box(*around(place, 90))) for n, place in enumerate(places)]
    region = {"polygons": save_shapes(tmp_path / "plots.geojson", plots)}
    run = run_and_compare(job_for(service.url, lake, bands=TWO, region=region), days, land)
    assert run.tally("status") == pytest.approx(3 * 36, abs=12)
    whole = sum(path.stat().st_size for path in service.files_fetched)
    assert sum(request.received for request in service.fetched) < whole / 4


@pytest.mark.parametrize("is_remote", [False, True])
def test_saved_items(archive, lake, tmp_path, is_remote):
    service = archive(PlanetaryScenes)
    scenes = [service.add(sentinel, when, "planetary") for when in FEW]
    items = [service.item(scene) if is_remote else scene.item() for scene in scenes]
    (saved := tmp_path / "items.json").write_text(json.dumps({"features": items}))
    run = run_and_compare(job_for(saved, lake, S2), FEW, slack=8)
    assert run.tally("status") == 36 * 36


@pytest.mark.parametrize(
    ("name", "sensor", "day", "nir", "offset"),
    [
        ("pc_LC08_L2SP_202033", "OLI", "2022-03-27", "SR_B5", 0),
        ("pc_LC09_L2SR", "OLI", "2025-07-22", "SR_B5", 0),
        ("es_LC08", "OLI", "2023-10-08", "SR_B5", 0),
        ("usgs_LE07", "ETM+", "2021-03-29", "SR_B4", 0),
        ("usgs_LT05", "TM", "1986-04-24", "SR_B4", 0),
        ("example_HLS.L30", "L30", "2022-06-14", "B05", 0),
        ("example_HLS.S30", "S30", "2022-06-15", "B8A", 0),
        ("pc_S2A_MSIL2A_2020", "MSI", "2020-07-31", "B8A", 0),
        ("pc_S2B_MSIL2A_2022", "MSI", "2022-06-12", "B8A", 1000),
        ("pc_S2B_MSIL2A_2025", "MSI", "2025-03-12", "B8A", 1000),
        ("es_S2B_21MZV", "MSI", "2023-11-10", "B8A", 0),
        ("es_S2B_20EPT", "MSI", "2025-07-31", "B8A", 0),
        ("es_S2B_T20EPT", "MSI", "2025-07-31", "B8A", 1000),
        ("es0_S2A", "MSI", "2020-07-14", "B8A", None),  # it states no baseline
    ],
)
def test_recorded_items(data, name, sensor, day, nir, offset):
    (path,) = (data / "stac").glob(f"{name}*.json")
    listed = files_of(json.loads(path.read_text()), str(path))
    files = [Entry(url, item=item) for url, item in listed.items()]
    found = sort_scenes(files, [*PRODUCTS.values()], Search(Storage()), {})
    assert not found.bad
    facts = {each.label: each for p in PRODUCTS.values() for each in (p, *p.instruments)}
    stated = {(facts[a.sensor].sensor, str(a.date), a.offset) for a in found.assets}
    assert stated == {(sensor, day, offset)}
    masks = {"MSI": ["scl"], "L30": ["fmask"], "S30": ["fmask"]}.get(
        sensor, ["qa_pixel", "qa_radsat"]
    )
    by_layer = {asset.layer: asset.file.name for asset in found.assets}
    assert sorted(a.layer for a in found.assets) == sorted(
        ["blue", "green", "swir16", "mir", *TWO, *masks]
    )
    assert re.search(rf"{nir}(_20m)?\.(tif|TIF)$", by_layer["nir"])


def test_the_probe_reads_a_scene(archive, monkeypatch, capsys):
    service, place, when = archive(PlanetaryScenes), (-55.505, -11.705), date(2023, 7, 9)
    service.add(landsat, when, Frame.at(place, edge=15))
    service.add(sentinel, when, "planetary", Frame.at(place, 32721, 10))
    for name in (names := ["landsat", "sentinel-2"]):
        monkeypatch.setitem(ROUTES, name, (ROUTES[name][0], service.url))
    assert main(["probe", *names]) == 0
    assert capsys.readouterr().out.count("2023-07-09, with a median red of 0.03") == 2


@pytest.mark.slow
def test_from_a_box_to_a_map(archive, prefect, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    service = archive(PlanetaryScenes)
    for when in ENOUGH:
        service.add(sentinel, when, "planetary", land=DRY)
    assert (
        main(["init", "job.toml", "--box", *map(str, around(HOME, 140)), "--source", service.url])
        == 0
    )
    assert main(["run", "job.toml", "--dry-run"]) == 0
    cost = re.search(r"Fetch +about (\S+) MB of 105 files", capsys.readouterr().out)
    assert cost and not (tmp_path / "job-lake").exists()
    service.forget()
    assert main(["run", "job.toml"]) == 0
    assert sum(request.received for request in service.fetched) < float(cost[1]) * 1e6
    assert_observed(job := load_job("job.toml"), ENOUGH, DRY, slack=8)
    assert_clearing_found(job, slack=15)
    assert len([*tmp_path.rglob("*change_year.tif")]) == len(
        table(job, "select distinct tile from changes")["tile"]
    )
