"""Damage to any file gives no wrong answer. `verify` sees it, and a run repairs it."""

import os
import random
import re
import shutil
from pathlib import Path

import pytest
import shapely

from cpd_core.job.load import load_job
from cpd_core.lake.runs import finished_runs
from cpd_core.storage.store import Storage
from flows.cli import main
from tests.helpers import changes, lake_of, run_in_turn, save_job, scene_job, upload
from tests.places.conftest import save_shapes

pytestmark = pytest.mark.usefixtures("no_report")
_RIGHT = {}
KINDS = [
    *("lake.json", "runs/*", "models/*", "pixel_years/*/*/*/*", "maps/*/*"),
    *("changes/*/*/*", "events/*/*/*", "trajectories/*/*/*", "new_changes/*/*/*", "areas/*/*"),
    *("alerts/*/*/*", "new_alerts/*/*", "patches/*/*"),
    *(f"reports/*/{name}" for name in ("files.json", "run.json", "report.html", "zones.gpkg")),
    *(f"work/{kind}/*" for kind in ("scores", "summaries", "states", "weights", "told")),
    *("work/ingested/*", "work/samples/*"),
]


@pytest.fixture(scope="module")
def project(tiny, tmp_path_factory):
    """A job, its lake, and a plot over all its land."""
    folder = tmp_path_factory.mktemp("project")
    land = [("all", shapely.box(-52, -13, -50, -11))]
    zones = {"url": save_shapes(folder / "land.geojson", land)}
    settings = {"last_day": 129, "region": {"tiles": ["h12v10"]}, "zones": zones}
    save_job(scene_job(tiny, "lake", **settings), folder / "job.toml")
    run_in_turn(job := load_job(str(folder / "job.toml")))
    assert len(changes(lake_of(job)))
    return folder


def answers(folder, capsys):
    """What each command prints, or its error."""
    tables = "changes", "events", "trajectories", "new_changes", "areas", "pixel_years"
    commands = [["sql", "--csv", f"from {table} order by all"] for table in tables]
    commands.append(["check", str(folder / "land.geojson"), "--after", "2001"])
    found = []
    for command in commands:
        status = main([*command, "--lake", str(folder / "job.toml")])
        printed = capsys.readouterr()
        found.append((status, printed.err if status else printed.out))
    return found


@pytest.fixture
def right(project, capsys):
    """The answers of the intact lake, which are worked out once."""
    if project not in _RIGHT:
        _RIGHT[project] = answers(project, capsys)
    return _RIGHT[project]


def flip(path, rng):
    """Leaves the size and the time as they were, as a failing disk does."""
    data, status = bytearray(path.read_bytes()), path.stat()
    data[rng.randrange(len(data) // 2, len(data) - 8)] ^= 1
    path.write_bytes(data)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


HARMS = {"flipped": flip, "cut": lambda path, _: os.truncate(path, path.stat().st_size // 2)}


@pytest.mark.parametrize(
    ("pattern", "harm"),
    [*((kind, "flipped") for kind in KINDS), *((kind, "cut") for kind in KINDS[::3])],
)
def test_damage_is_named_seen_and_repaired(project, right, tmp_path, capsys, pattern, harm):
    folder = Path(shutil.copytree(project, tmp_path / "copy"))
    job, verify = load_job(str(folder / "job.toml")), ["verify", "--lake", str(folder / "lake")]
    runs = finished_runs(lake_of(job))
    assert {status for status, _ in right} == {0}
    HARMS[harm](path := min(folder.glob(f"lake/{pattern}")), random.Random(pattern))
    for (status, said), expected in zip(answers(folder, capsys), right, strict=True):
        assert (status, said) == expected or (status == 2 and f"{path} is damaged" in said)
    assert main(verify) == 2
    named = re.escape(str(path.relative_to(folder / "lake")))
    assert re.search(rf"damaged(, or not cpd's)?: {named}", capsys.readouterr().out)
    assert [run_in_turn(job)] == runs
    assert main(verify) == 0
    capsys.readouterr()
    assert answers(folder, capsys) == right


@pytest.mark.parametrize("pattern", ["work/scores/*", "work/ingested/*"])
def test_check_names_work_that_is_gone(project, right, tmp_path, capsys, pattern):
    folder = Path(shutil.copytree(project, tmp_path / "copy"))
    (gone := min(folder.glob(f"lake/{pattern}"))).unlink()
    status, said = answers(folder, capsys)[-1]
    assert (status, f"{gone} is missing" in said) == (2, True)
    run_in_turn(load_job(str(folder / "job.toml")))
    assert answers(folder, capsys)[-1] == right[-1]


def test_a_run_with_other_settings_uses_nothing_damaged(tiny, tmp_path):
    settings = {"last_day": 129, "detect": {"kappa_0": 4e4}}
    run_in_turn(fresh := scene_job(tiny, tmp_path / "fresh", **settings))
    run_in_turn(scene_job(tiny, tmp_path / "lake", last_day=129))
    for pattern in "pixel_years/*/*/*/*", "work/samples/*", "models/*":
        for path in tmp_path.glob(f"lake/{pattern}"):
            flip(path, random.Random(0))
    run_id = run_in_turn(job := scene_job(tiny, tmp_path / "lake", **settings))
    assert changes(lake_of(job)).equals(changes(lake_of(fresh)))
    assert main(["verify", "--lake", job.lake, "--run", run_id]) == 0


def test_a_geopackage_that_was_edited_is_kept(project, tmp_path):
    folder = Path(shutil.copytree(project, tmp_path / "copy"))
    (path,) = folder.glob("lake/reports/*/zones.gpkg")
    path.write_bytes(edited := path.read_bytes() + b"more")
    run_in_turn(load_job(str(folder / "job.toml")))
    assert [file.read_bytes() for file in path.parent.glob("zones-edited-*.gpkg")] == [edited]


def test_on_s3_a_changed_file_is_found_and_a_whole_lake_is_not_read(tiny, s3, proxy, capsys):
    upload(Storage(), tiny, s3)
    job = scene_job(s3, f"{s3}/lake", last_day=129)
    run_id, lake = run_in_turn(job), lake_of(job)
    proxy.requests.clear()
    assert run_in_turn(job) == run_id
    assert all("/runs/" in request.path for request in proxy.fetched(".parquet"))
    url = lake.tables_in(lake.result("changes", run_id))[0]
    data = bytearray(whole := lake.read(url))
    data[len(data) // 2] ^= 1
    lake.storage.write(url, data)
    assert main(["sql", "--lake", job.lake, "select count(*) from changes"]) == 2
    assert f"{url} is damaged" in capsys.readouterr().err
    assert (run_in_turn(job), lake.read(url)) == (run_id, whole)
