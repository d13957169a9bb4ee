"""A new image needs only the last season's files, and gives the bytes of a fresh run."""

import re
import shutil
from itertools import count
from pathlib import Path

import numpy as np
import pytest

from cpd_core.lake.runs import read_run
from cpd_core.products.season import Season
from cpd_core.storage.store import Storage
from cpd_core.synthetic.scene import make_scene
from flows.cli import main
from tests.helpers import Plots, lake_of, results_of, run_in_turn, scene_job

pytestmark = pytest.mark.usefixtures("no_report")
KEPT = ["work/states/*", "pixel_years/*/year=2002/*/*.around", "pixel_years/*/year=2004/*/*.around"]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A scene's folder, and a box that leaves some of its land around."""
    folder = tmp_path_factory.mktemp("updates")
    scene = make_scene((8, 20), range(2001, 2005), Season.between(121, 137, 8, 121))
    scene.write(Storage(), str(folder))
    lon, lat = scene_job(folder, folder).selection.grid.centres(*scene.window.pixels())
    return folder, [lon.min(), lat.min() - 1, np.quantile(lon, 0.3), lat.max() + 1]


@pytest.fixture
def job_until(source, tmp_path):
    """The job, once the granules up to a year and day have arrived."""
    (folder, box), granules = source, tmp_path / "granules"
    granules.mkdir()

    def job(until, lake="lake", **more):
        for path in folder.glob("granules/*.h12v10.*"):
            if path.name[9:16] <= until:
                shutil.copy2(path, granules)
        settings = {"last_day": 137, "source": {"url": str(granules)}, "region": {"box": box}}
        return scene_job(folder, tmp_path / lake, **settings, **more)

    return job


@pytest.fixture
def update(monkeypatch):
    """Run a job, compare it with a fresh run, and return the years whose imagery it read."""
    urls, read, numbers = [], Storage.read, count()
    monkeypatch.setattr(Storage, "read", lambda s, url, *a: urls.append(url) or read(s, url, *a))

    def run(job):
        urls.clear()
        run_in_turn(job)
        years = {int(year) for year in re.findall(r"pixel_years/\S*/year=(\d+)", " ".join(urls))}
        run_in_turn(fresh := job.model_copy(update={"lake": f"{job.lake}{next(numbers)}"}))
        assert results_of(job) == results_of(fresh)
        return sorted(years)

    return run


@pytest.mark.parametrize("labels", [{}, pytest.param({"training": None}, marks=pytest.mark.slow)])
def test_only_a_new_year_reads_the_earlier_seasons(job_until, update, labels):
    run_in_turn(job_until("2003137", **labels))
    assert update(job_until("2004121", **labels)) == [2001, 2002, 2003, 2004]
    assert main(["prune", "--lake", job_until("0").lake]) == 0
    assert update(job_until("2004137", **labels)) == [2004]


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.slow
@pytest.mark.parametrize("harm", [flip, Path.unlink])
def test_an_update_makes_a_bad_state_and_surroundings_again(job_until, update, harm):
    run_in_turn(job := job_until("2004121"))
    for pattern in KEPT:
        harm(next(Path(job.lake).glob(pattern)))
    assert update(job_until("2004137")) == [2001, 2002, 2003, 2004]
    assert main(["verify", "--lake", job.lake, "--run", read_run(lake_of(job)).run_id]) == 0


@pytest.mark.parametrize("harm", [flip, Path.unlink])
def test_verify_names_a_bad_state_and_surroundings_and_a_run_repairs_them(job_until, capsys, harm):
    run_id = run_in_turn(job := job_until("2004137"))
    files = {path: path.read_bytes() for path in (next(Path(job.lake).glob(p)) for p in KEPT)}
    for path in files:
        harm(path)
    assert main(["verify", "--lake", job.lake]) == 2
    said = capsys.readouterr().out
    assert all(str(path.relative_to(job.lake)) in said for path in files)
    assert run_in_turn(job) == run_id
    assert {path: path.read_bytes() for path in files} == files


def test_prune_keeps_one_state_and_the_surroundings_in_use(job_until):
    for until in "2003137", "2004121", "2004137":
        run_in_turn(job := job_until(until))
    assert [len([*Path(job.lake).glob(pattern)]) for pattern in KEPT] == [2, 1, 2]
    assert main(["prune", "--lake", job.lake]) == main(["verify", "--lake", job.lake]) == 0
    assert [len([*Path(job.lake).glob(pattern)]) for pattern in KEPT] == [1, 1, 1]


def test_a_table_gains_a_date_and_a_point(tmp_path, update):
    plots = Plots(tmp_path, {"w1": "2004-161", "new": "2003-161"})
    run_in_turn(plots.job("2004-145"))
    assert update(plots.job("2004-177")) == [2004]
    plots.places["new"] = -55.55, -11.4
    assert update(plots.job("2004-193")) == [2001, 2002, 2003, 2004]
