"""A stage's version must rise when what it stores changes, and then its work is done again.

If the first test fails after a change that you meant, raise that stage's number in VERSIONS, and
run `python -m tests.pipeline.test_versions` to store the new output.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import rasterio

from cpd_core import InputError
from cpd_core.lake.models import ModelFile
from cpd_core.lake.runs import read_run
from cpd_core.pipeline.versions import VERSIONS
from cpd_core.products.season import Season
from cpd_core.storage.store import Storage
from cpd_core.synthetic.scene import make_scene
from tests.cluster import dask_cluster
from tests.helpers import ROOT, lake_of, merged, query, run, run_in_turn, scene_job, write_tiff

STORED = Path(__file__).with_name("stage_outputs.json")
STABLE_COLUMNS = "columns(lambda name: name not in ('run_id', 'version', 'meaning', 'geometry'))"
TABLES = {
    "ingest": ["pixel_years"],
    "detect": ["changes", "events", "alerts", "trajectories", "posteriors", "accuracy"],
    "publish": ["areas", "scores", "new_changes"],
}


def jobs_in(folder):
    """Every method, and each way in: granules, a resampled stack, and a table with flags."""
    scene = make_scene((8, 10), range(2001, 2006), Season.between(121, 137, 8, 121))
    scene.write(Storage(), str(folder))
    dates = [day for year in range(2001, 2006) for day in Season((129, 145)).dates(year)]
    ndvi = np.random.default_rng(0).uniform(0.7, 0.9, (len(dates), 9, 9)).astype(np.float32)
    ndvi[6:, :3] -= 0.5
    transform = rasterio.Affine(0.0021, 0, -55.5, 0, -0.0021, -11.7)
    write_tiff(folder / "stack/ndvi.tif", ndvi, transform, crs="EPSG:4326")
    (folder / "stack/timeline.txt").write_text("\n".join(map(str, dates)))
    rows = [
        f"p{p},-55.{p}1,-11.71,{day},{ndvi[n, p, 0]:.4f},{(n + p) % 4}"
        for p in range(9)
        for n, day in enumerate(dates)
    ]
    (folder / "points.csv").write_text("\n".join(["id,lon,lat,date,ndvi,reliability", *rows]))
    indices = {"product": "MOD13Q1", "bands": ["ndvi"], "first_day": 129, "last_day": 145}
    indices |= {"training": None, "reference": None}
    changes = {method: {"detect": {"method": method}} for method in ("adaptive", "exact", "paper")}
    for name in "stack", "points.csv":
        changes[name] = indices | {"source": {"url": f"{folder}/{name}"}}
    return {
        name: scene_job(folder, folder / f"lake-{name}", **merged({"last_day": 137}, more))
        for name, more in changes.items()
    }


def sums_of(table):
    """For each column, its type, its nulls, and a sum that depends on the order of its values."""
    sums = {}
    for name in sorted(table.column_names):
        column = table[name]
        if pa.types.is_nested(column.type):
            cells = [len(cell or ()) for cell in column.to_pylist()]
            cells = cells if pa.types.is_list(column.type) else []  # rounding decides a map's keys
        elif pa.types.is_string(column.type):
            cells = [sum(cell.encode()) for cell in column.fill_null("").to_pylist()]
        elif pa.types.is_date(column.type):  # from 2001 on, so that one wrong date counts
            cells = pc.subtract(column.cast(pa.int32()), 11323).fill_null(0).to_numpy()
        else:
            cells = pc.abs(column.cast(pa.float64())).fill_null(0).to_numpy()
        weights = 1 + np.arange(len(cells)) % 7
        sums[f"{name} {column.type}"] = [column.null_count, round(float(weights @ cells), 4)]
    return sums


def outputs_in(folder):
    """By stage, numbers that sum up what it stored."""
    found = {stage: {} for stage in VERSIONS}
    for name, job in jobs_in(folder).items():
        lake = lake_of(job)
        record = read_run(lake, run_in_turn(job))
        for stage, table in ((s, table) for s, tables in TABLES.items() for table in tables):
            if lake.tables_in(lake.url(table)):
                sums = sums_of(query(lake, f"select {STABLE_COLUMNS} from {table} order by all"))
                found[stage] |= {f"{name} {table} {key}": value for key, value in sums.items()}
        if record.points:  # a raster's version also depends on its path and time
            found["ingest"]["name of a tile-year"] = [*bytes.fromhex(record.inputs[0]["version"])]
        if record.model:
            model = ModelFile.of_lake(lake, record.model).model
            arrays = model.means, model.spectral, model.temporal
            found["train"][name] = [float(np.abs(array).sum()) for array in arrays]
        for path in sorted(Path(lake.root).glob("maps/*/*_[sl]*.tif")):
            with rasterio.open(path) as tiff:
                found["publish"][f"{name} {path.name}"] = [int(tiff.read().sum())]
    return found


def changed(before, after):
    """The keys that differ by more than rounding does between machines."""
    same = (k for k in before if k in after and np.allclose(before[k], after[k], 1e-3, 0.02))
    return sorted({*before, *after} - {*same})


def test_no_stage_stores_anything_new_under_its_old_version(tmp_path, no_report):
    stored, found = json.loads(STORED.read_text()), outputs_in(tmp_path)
    assert stored["versions"] == VERSIONS, "store the new output; see this file's docstring"
    for stage in VERSIONS:
        assert not changed(stored[stage], found[stage]), f"raise the version of {stage}"


@pytest.mark.parametrize("stage", VERSIONS)
def test_a_new_version_redoes_its_stage_and_the_later_ones(
    tiny, tmp_path, monkeypatch, no_report, stage
):
    folders = {
        "ingest": "pixel_years/*/*/*",
        "train": "models/*",
        "detect": "work/scores/*",
        "publish": "runs/*",
    }

    def counts():
        run_in_turn(scene_job(tiny, tmp_path, last_day=129))
        return np.array([len([*tmp_path.glob(pattern)]) for pattern in folders.values()])

    before, first = counts(), [*VERSIONS].index(stage)
    monkeypatch.setitem(VERSIONS, stage, VERSIONS[stage] + 1)
    assert (counts() / before).tolist() == [1] * first + [2] * (len(VERSIONS) - first)


@pytest.mark.slow
def test_dask_workers_with_other_versions_are_refused(scene_folder, prefect, tmp_path):
    shutil.copytree(ROOT / "cpd_core", tmp_path / "other/cpd_core")
    with (tmp_path / "other/cpd_core/pipeline/versions.py").open("a") as file:
        file.write('VERSIONS["detect"] += 1\n')
    variables = os.environ | {"PYTHONPATH": str(tmp_path / "other")}
    with dask_cluster(tmp_path, variables) as (address, _):
        job = scene_job(scene_folder, tmp_path / "lake", compute={"dask": address})
        with pytest.raises(InputError, match="workers have another cpd"):
            run(job)
    assert not (tmp_path / "lake" / "pixel_years").exists()


def store_outputs():
    """Refuses to store new output under an old version."""
    stored = json.loads(STORED.read_text())
    with tempfile.TemporaryDirectory() as folder:
        found = outputs_in(Path(folder))
    for stage, version in VERSIONS.items():
        if version > stored["versions"][stage]:
            break  # the later stages are redone too
        if changed(stored[stage], found[stage]):
            raise SystemExit(f"Raise the version of {stage} first.")
    text = json.dumps({"versions": VERSIONS, **found})
    STORED.write_text(text.replace("], ", "],\n").replace("}, ", "},\n") + "\n")


if __name__ == "__main__":
    store_outputs()
