"""What a run asks the system not to keep in its cache of the disk."""

import os
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import pytest

from cpd_core.files import page_cache
from cpd_core.files.page_cache import evict
from cpd_core.modis.grid import Grid, Tile, Window
from cpd_core.pipeline import ingest
from cpd_core.pipeline.plan import lake_of
from cpd_core.sources import spill
from tests.helpers import changes, ingested, run_in_turn, scene_job, source_job, write_tiff

pytestmark = pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="the advice is Linux's")


@pytest.fixture
def advised(monkeypatch):
    """How often each file was, with none too small for it."""
    counts, advise = Counter(), os.posix_fadvise

    def noting(descriptor, *rest):
        counts[Path(os.readlink(f"/proc/self/fd/{descriptor}"))] += 1
        advise(descriptor, *rest)

    monkeypatch.setattr(os, "posix_fadvise", noting)
    monkeypatch.setattr(page_cache, "_SMALL", 0)
    return counts


def read_from_disk(path):
    before = psutil.Process().io_counters().read_bytes
    return path.read_bytes(), psutil.Process().io_counters().read_bytes - before


def test_an_evicted_file_is_whole_and_comes_from_the_disk(tmp_path, rng):
    (path := tmp_path / "granule").write_bytes(data := rng.bytes(2**21))
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    if read_from_disk(path)[1] < len(data):
        pytest.skip("TMPDIR has no disk whose reads are counted")
    evict(str(path))
    again, fetched = read_from_disk(path)
    assert again == data
    assert fetched > len(data) / 2


def test_granules_go_once_read_and_a_small_regions_blocks_once_scored(
    scene_folder, tmp_path, advised
):
    job = scene_job(scene_folder, tmp_path)
    run_in_turn(job, "ingest")
    assert {*advised} == {*(scene_folder / "granules").iterdir()}
    advised.clear()
    run_in_turn(job, "detect")
    assert {*advised} == {*tmp_path.glob("pixel_years/**/*.parquet")}


def test_a_large_tile_year_leaves_few_blocks_behind_and_the_same_results(
    scene_folder, tmp_path, advised, monkeypatch, no_report
):
    plain, large = (scene_job(scene_folder, tmp_path / n, compute={"block_size": 4}) for n in "ab")
    run_in_turn(plain)
    monkeypatch.setattr(ingest, "_MANY_VALUES", 0)
    monkeypatch.setattr(spill, "_LARGE_LAYER", 0)
    run_in_turn(large, "ingest")
    blocks = sorted(tmp_path.glob("b/pixel_years/tile=h12v10/year=2001/*/*.parquet"))
    assert [advised[block] for block in blocks] == [2] * (len(blocks) - 6) + [1] * 6
    assert len(blocks) > 6
    assert any(not path.exists() for path in advised)  # the spill has no name
    run_in_turn(large)
    assert changes(lake_of(large)) == changes(lake_of(plain))


def test_a_stack_stays_for_its_other_years(tmp_path, advised):
    grid = Grid(2400)
    top, left, *_ = grid.window(Tile(12, 10))
    values, window = np.full((2, 4, 4), 8000, np.int16), Window(top, left, top + 4, left + 4)
    write_tiff(tmp_path / "source" / "ndvi.tif", values, grid.transform(window))
    (tmp_path / "source" / "timeline.txt").write_text("2001-05-09\n2002-05-09\n")
    job = source_job(tmp_path / "source", tmp_path / "lake", bands=["ndvi"], product="MOD13A1")
    assert ingested(job)[1] == (2001, 2002)
    assert not advised


def test_advice_that_is_refused_or_unknown_costs_nothing(scene_folder, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(22, "Invalid argument")

    monkeypatch.setattr(page_cache, "_SMALL", 0)
    monkeypatch.setattr(spill, "_LARGE_LAYER", 0)
    job = scene_job(scene_folder, tmp_path / "lake")
    expected = ingested(job)[2]
    for hinder in (
        lambda: monkeypatch.setattr(os, "posix_fadvise", refuse),
        lambda: monkeypatch.delattr(os, "posix_fadvise"),
    ):
        shutil.rmtree(job.lake)
        hinder()
        np.testing.assert_array_equal(ingested(job)[2], expected)
