"""From an archive's search to a lake, by either route."""

import json
import logging
import re
from collections import Counter
from datetime import date

import numpy as np
import pytest
import rasterio
import requests

from cpd_core import InputError
from cpd_core.grid.window import Window
from cpd_core.job.load import load_job
from cpd_core.lake.prune import delete, prunable
from cpd_core.lake.runs import read_run
from cpd_core.pipeline.plan import make_plan
from cpd_core.preview.dry_run import preview
from cpd_core.preview.inspect import inspect_job
from cpd_core.report.summary import cautions
from cpd_core.sources.find.stac_items import files_of
from cpd_core.sources.rasters import read
from cpd_core.storage.logins.planetary import Signer
from cpd_core.synthetic.granules import granule_name
from tests.archives.conftest import GRID, KEYS, TILE, Holdings
from tests.archives.services import PASSWORD, Granule, Nasa, Planetary, reply
from tests.helpers import ROOT, changes, ingested, lake_of, run_in_turn, write_tiff
from tests.web import TOKEN

pytestmark = pytest.mark.usefixtures("no_report")
equal = np.testing.assert_array_equal


def local(held, tmp_path):
    """The values of the same granules, ingested once from the local disk."""
    if held.values is None:
        held.values = ingested(held.job(held.folder / "lp-prod-protected", tmp_path / "local"))[2]
    return held.values


def files_fetched(archive):
    """How often the start of each was."""
    first = (
        r for r in archive.fetched if r.headers.get("Range", "bytes=0-").startswith("bytes=0-")
    )
    return Counter(request.path.partition("?")[0] for request in first)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Planetary, Nasa])
def test_sinop_gives_the_rows_of_the_local_job(kind, data, open_archive, tmp_path):
    timeline = map(date.fromisoformat, (data / "sinop/timeline.txt").read_text().split())
    with (
        rasterio.open(data / "sinop/ndvi.tif") as ndvi,
        rasterio.open(data / "sinop/evi.tif") as evi,
    ):
        window, layers = (
            GRID.snap(ndvi.transform, ndvi.shape),
            zip(ndvi.read(), evi.read(), strict=True),
        )
    held = Holdings(
        tmp_path / "archive",
        window,
        {
            when: (*both, np.zeros(window.shape, np.int8))
            for when, both in zip(timeline, layers, strict=True)
            if 4 <= when.month <= 9
        },
    )
    archive = open_archive(kind, held.write())
    job = load_job(str(ROOT / "examples/sinop.toml"), {"lake": str(tmp_path / "local")})
    remote = job.model_validate(
        job.model_dump()
        | {"lake": str(tmp_path / "remote"), "source": {"url": archive.url}}
        | {"region": {"box": [-55.6, -11.8, -55.4, -11.6]}}
    )
    run_in_turn(job), run_in_turn(remote)
    assert changes(lake_of(remote)).num_rows == 1600
    assert changes(lake_of(remote)).equals(changes(lake_of(job)))


def test_a_run_fetches_each_file_once_and_the_next_none(archive, held, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    job = held.job(archive.url, tmp_path / "lake")
    first = run_in_turn(job)
    assert changes(lake_of(job))["change_year"].to_pylist().count(2003) == 36
    assert set(files_fetched(archive).values()) == {1}
    assert len(files_fetched(archive)) == (20 if isinstance(archive, Nasa) else 60)
    assert archive.busy and len(archive.signatures) > 1
    stored = b"".join(f.read_bytes() for f in (tmp_path / "lake").rglob("*") if f.is_file())
    for secret in TOKEN, PASSWORD:
        assert secret not in caplog.text and secret.encode() not in stored

    archive.forget()
    assert run_in_turn(job) == first
    assert not archive.store.requests and not archive.searches
    equal(ingested(job)[2], local(held, tmp_path))


def test_a_hole_is_reported_and_only_the_hole_is_asked_for_again(archive, held, tmp_path):
    job, everything = held.job(archive.url, tmp_path / "lake"), archive.granules
    archive.granules = [g for g in everything if f"{g.date:%Y-%m}" != "2003-06"]
    assert "Absent   2003: 2003-06-10, 2003-06-26" in preview(make_plan(job)).splitlines()
    run = read_run(lake_of(job), run_in_turn(job))
    assert cautions(run)[0].startswith("The season of 2003 lacks 2 of its 5 dates.")

    archive.forget()
    archive.granules = everything
    assert run_in_turn(job) != run.run_id
    assert {tuple(re.findall(r"\d{4}-\d\d-\d\d", s)) for s in archive.searches} == {
        ("2003-06-10", "2003-06-26")
    }
    assert {re.search(r"\.A(\d{7})", path)[1] for path in files_fetched(archive)} == {
        "2003161",
        "2003177",
    }
    equal(ingested(job)[2], local(held, tmp_path))


def test_an_archive_that_has_stopped_is_warned_of(archive, held, tmp_path):
    assert not make_plan(held.job(archive.url, tmp_path)).warnings
    (warning,) = make_plan(held.job(archive.url, tmp_path, last_year=2005)).warnings
    assert warning.startswith(
        "The source has nothing after 2004-07-11, and lacks the 5 dates since"
    )
    assert ("--source nasa" in warning) == isinstance(archive, Planetary)


def test_nothing_is_fetched_twice_after_a_kill(archive, held, tmp_path, monkeypatch):
    job, cut, calls = held.job(archive.url, tmp_path / "lake"), read._read_subset, iter(range(8))

    def dying(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return cut(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(read, "_read_subset", dying)
        run_in_turn(job)
    assert len(files_fetched(archive)) == 8
    run_in_turn(job)
    assert set(files_fetched(archive).values()) == {1}
    equal(ingested(job)[2], local(held, tmp_path))


def test_copies_serve_another_quality_rule_are_repaired_and_are_pruned(stac, held, tmp_path):
    job = held.job(stac.url, tmp_path / "lake")
    run_in_turn(job)
    copies = sorted((tmp_path / "lake/work/scenes").rglob("*.npz"))
    copies[0].write_bytes(copies[0].read_bytes()[:-40])
    stac.forget()
    run_in_turn(held.job(stac.url, job.lake, source={"quality": {"reliability": [0]}}))
    assert len(files_fetched(stac)) == 1
    delete(lake_of(job), prunable(lake_of(job), 1))
    assert {copy.parent.name for copy in copies if copy.exists()} == {"year=2004"}


def test_a_small_box_costs_under_a_twentieth_of_whole_granules(open_archive, rng, tmp_path):
    """Of synthetic tiles at full size, counting only the layers that are used."""
    names = [granule_name("MOD13Q1", date(year, 5, 9), TILE) for year in (2001, 2002)]
    whole, noise = GRID.window(TILE), rng.integers(4000, 9000, (4800, 4800), np.int16)
    profile = {
        "tiled": True,
        "blockxsize": 512,
        "blockysize": 512,
        "compress": "deflate",
        "zlevel": 1,
    }
    bands = write_tiff(tmp_path / "band.tif", noise, GRID.transform(whole), **profile)
    flags = write_tiff(tmp_path / "flags.tif", np.int8(noise % 2), GRID.transform(whole), **profile)
    for name in names:
        folder = tmp_path / Planetary.path_of(Granule(name))
        folder.mkdir(parents=True)
        for key, file in zip(KEYS, (bands, bands, flags), strict=True):
            (folder / f"{name}_250m_16_days_{key}.tif").symlink_to(file)
    held = Holdings(tmp_path, Window(0, 0, 0, 0), {})
    stac = open_archive(Planetary, held, names)
    job = held.job(
        stac.url, tmp_path / "lake", region={"box": [-55.6, -11.8, -55.4, -11.6]}, last_year=2002
    )

    promised = float(re.search(r"Fetch +about ([\d.]+) MB of 6 files", preview(make_plan(job)))[1])
    assert not (tmp_path / "lake").exists()
    stac.forget()
    pixels, _, x = ingested(job)
    equal(x[:, 0, 0, 0], noise[pixels.rows - whole.top, pixels.cols - whole.left])
    fetched = sum(request.received for request in stac.fetched)
    granules = 2 * (2 * bands.stat().st_size + flags.stat().st_size)
    assert fetched < granules / 20
    assert fetched / 1e6 == pytest.approx(promised, rel=0.2)


def test_the_dry_run_is_near_what_a_run_takes(nasa, held, tmp_path):
    job = held.job(nasa.url, tmp_path / "lake")
    output = preview(make_plan(job))
    assert "of 20 files, from 127.0.0.1" in output and "Ingest   4 of 4 tile-years" in output
    assert not nasa.store.requests
    run_in_turn(job)
    assert preview(make_plan(job)).startswith("Nothing is new")


def test_inspect_looks_at_a_few_scenes(archive, held, tmp_path):
    assert "in a sample of 3 of 20 scenes" in inspect_job(held.job(archive.url, tmp_path))


@pytest.mark.parametrize("path", ["", "/search", "/collections/modis-13Q1-061/items"])
def test_an_api_that_takes_only_get(stac, held, tmp_path, path):
    stac.methods = ["GET"]
    plan = make_plan(held.job(stac.url + path, tmp_path))
    files = {asset.file.name for unit in plan.tile_years for asset in unit.assets}
    assert files == {f"{name}_250m_16_days_{key}.tif" for name in held.names for key in KEYS}


def test_a_saved_page_is_continued_and_signed(stac, held, tmp_path):
    asked = {"collections": ["modis-13Q1-061"], "bbox": [-56, -12, -55, -11], "limit": 9}
    page = requests.post(f"{stac.url}/search", json=asked | {"datetime": "2001-01-01/2004-12-31"})
    assert json.loads(page.text)["links"]
    (tmp_path / "page.json").write_text(page.text)
    equal(ingested(held.job(tmp_path / "page.json", tmp_path / "lake"))[2], local(held, tmp_path))


def test_a_token_is_renewed_before_it_expires(stac):
    signer, url = Signer.for_catalogue(stac.url), f"{stac.store.url}/{stac.CONTAINER}/a.tif"
    assert signer.token(url) == signer.token(url) != signer.token(url, refused=signer.token(url))
    stac.lifetime = 30
    signer.token(url, refused=signer.token(url))
    assert signer.token(url) != signer.token(url)


def test_the_container_is_told_from_azures_address():
    signer = Signer.for_catalogue("https://catalogue.invalid/api/stac/v1")
    blob = "https://modiseuwest.blob.core.windows.net/modis-061-cogs/MOD13Q1/12/10/a.tif"
    expected = "https://catalogue.invalid/api/sas/v1/token/modiseuwest/modis-061-cogs"
    assert signer.token_url(blob) == expected
    assert signer.token_url("https://elsewhere.invalid/a/b/c.tif") is None


def test_what_cannot_be_searched_is_explained(stac, held, tmp_path):
    with pytest.raises(InputError, match=r"archive of the whole world.*\[region\]"):
        make_plan(held.job(stac.url, tmp_path, region={}))
    with pytest.raises(InputError, match=r"no collection of VNP43IA4.*from NASA"):
        make_plan(held.job(stac.url, tmp_path, product="VNP43IA4", bands=["red"]))


def test_the_dry_run_names_an_absent_tile(stac, held, tmp_path):
    job = held.job(stac.url, tmp_path, region={"box": [-55.6, -11.8, -55.4, -9.6]})
    assert "Absent   all of h12v09" in preview(make_plan(job))


def test_a_stray_reply_from_either_service_loses_nothing(stac, held, tmp_path):
    answer, faults = stac.answer, {"search": reply({"message": "busy"}), "cogs": 404}
    stac.answer = lambda r, path: faults.pop(re.split("[/-]", path)[-1], None) or answer(r, path)
    equal(ingested(held.job(stac.url, tmp_path / "lake"))[2], local(held, tmp_path))
    assert not faults


def test_a_file_that_is_also_on_s3_is_taken_once():
    hrefs = "https://gateway.invalid/a/b.hdf", "s3://bucket/a/b.hdf"
    assert [*files_of({"assets": {href: {"href": href} for href in hrefs}}, "")] == [hrefs[0]]


def test_a_file_that_the_archive_lists_and_lacks_can_be_skipped(archive, held, tmp_path):
    archive.granules.append(Granule(granule_name("MOD13Q1", date(2002, 7, 28), TILE)))
    with pytest.raises(InputError, match=r"A2002209.*no longer has it.*skip_bad_files"):
        ingested(held.job(archive.url, tmp_path, last_day=209))
    job = held.job(archive.url, tmp_path, last_day=209, source={"skip_bad_files": True})
    equal(ingested(job)[2][..., :5], local(held, tmp_path))
    assert "Fetch" in preview(make_plan(job))
