"""Faults on the real S3 server. However a run is hurt, the results end the same."""

import os
import random
import re
import subprocess
import sys
import tempfile
import time

import pytest
import s3fs

from cpd_core import InputError
from cpd_core.lake.runs import finished_runs, read_run
from cpd_core.query.tables import open_lake
from cpd_core.storage.store import Storage
from flows import pipeline
from flows.cli import main
from tests.cluster import dask_cluster
from tests.helpers import (
    READER_SECRET,
    answer_to,
    assert_same_changes,
    changes,
    lake_of,
    run,
    save_job,
    scene_job,
    upload,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("prefect")]


@pytest.fixture
def job(scene_folder, s3, proxy):
    upload(Storage(), scene_folder, s3)
    proxy.requests.clear()
    return scene_job(s3, f"{s3}/lake")


def start(job, path):
    command = [sys.executable, "-m", "cpd_flows", "run", save_job(job, path)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def at_write(part, number, action):
    """Act as the given write to this part of the lake arrives."""
    seen = []

    def choose(request):
        if request.method == "PUT" and f"/lake/{part}" in request.path:
            seen.append(request)
            if len(seen) == number:
                return action()
        return None

    return choose


def test_sigkill_in_each_stage_then_the_same_command(job, proxy, scene_lake, tmp_path):
    old = run(job.model_copy(update={"last_year": 2003, "bands": ["red", "nir"]}))
    lake, seen_before = lake_of(job), changes(lake_of(job))
    rng = random.Random(7)
    stages = {"pixel_years": 12, "models": 1, "work/states": 2, "work/scores": 2}
    stages |= {"work/weights": 1, "changes": 2, "maps": 8, "work/told": 1, "reports": 2, "runs": 1}
    for part, writes in stages.items():
        process = start(job, tmp_path / "job.toml")
        proxy.choose_fault = at_write(
            part, rng.randint(1, writes), lambda p=process: p.kill() or "busy"
        )
        output = process.communicate(timeout=200)[0]
        assert process.returncode == -9, (part, output)
        assert read_run(lake).run_id == old.run_id
        assert changes(lake).equals(seen_before)

    proxy.choose_fault, proxy.requests = lambda request: None, []
    assert main(["run", str(tmp_path / "job.toml")]) == 0
    assert not proxy.fetched(".hdf") + proxy.fetched("/pixel_years/")
    assert_same_changes(changes(lake), changes(scene_lake))
    assert len(lake.storage.children(lake.url("changes"))) == 2


def test_a_tenth_of_requests_fail(job, proxy, scene_lake, monkeypatch):
    monkeypatch.setattr(s3fs.S3FileSystem, "read_timeout", 1)
    rng = random.Random(3)
    proxy.choose_fault = lambda _: rng.choices([None, "busy", "stall", "cut"], [90, 4, 2, 4])[0]
    run(job)
    proxy.choose_fault = lambda request: None
    assert {request.fault for request in proxy.requests} == {None, "busy", "stall", "cut"}
    assert_same_changes(changes(lake_of(job)), changes(scene_lake))


def test_credentials_that_expire_are_read_again(job, proxy, scene_lake, tmp_path, monkeypatch):
    file, key, secret = (
        tmp_path / "credentials",
        os.environ["AWS_ACCESS_KEY_ID"],
        os.environ["AWS_SECRET_ACCESS_KEY"],
    )
    text = "[default]\naws_access_key_id = {}\naws_secret_access_key = {}\n"
    file.write_text(text.format(key, secret))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(file))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")

    def expire():
        file.write_text(text.format("successor", READER_SECRET))
        proxy.choose_fault = lambda r: (
            "expired" if f"={key}/" in r.headers["Authorization"] else None
        )

    proxy.choose_fault = at_write("work/scores", 2, expire)
    run(job)
    assert any(request.fault for request in proxy.requests)
    assert_same_changes(changes(lake_of(job)), changes(scene_lake))


def test_a_full_store_or_scratch_disk_fails_cleanly_and_resumes(
    job, proxy, scene_lake, monkeypatch
):
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"No space .*TMPDIR"):
        patch.setattr(tempfile, "TemporaryFile", lambda: open("/dev/full", "r+b", 0))  # noqa: SIM115
        run(job)
    proxy.choose_fault = lambda r: (
        "full" if r.method == "PUT" and "/posteriors/" in r.path else None
    )
    with pytest.raises(InputError, match=r"No space is left to write .*posteriors"):
        run(job)
    assert not finished_runs(lake_of(job))
    proxy.choose_fault = lambda request: None
    run(job)
    assert_same_changes(changes(lake_of(job)), changes(scene_lake))


def test_bad_input_and_refused_access_fail_the_flow_at_once(job, proxy, s3, monkeypatch):
    bad = f"{s3}/granules/MCD43A4.A2001121.h12v10.061.2021001000000.hdf"
    Storage().write(bad, b"cut short")
    state = pipeline.run(job, return_state=True)
    assert state.is_failed()
    assert f"{bad} is truncated" in state.message
    assert len(proxy.fetched(bad.removeprefix("s3:/"))) == 1

    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "reader")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", READER_SECRET)
    proxy.requests.clear()
    state = pipeline.run(job, return_state=True)
    assert state.is_failed()
    assert "was refused" in state.message
    assert READER_SECRET not in state.message
    assert sum(request.method == "PUT" for request in proxy.requests) <= 3  # with fresh keys


@pytest.mark.parametrize("other", ["adaptive", "exact"])
def test_two_runs_at_once(job, scene_lake, tmp_path, other):
    second = job.model_copy(update={"detect": job.detect.model_copy(update={"method": other})})
    processes = [start(job, tmp_path / "a.toml"), start(second, tmp_path / "b.toml")]
    for process in processes:
        output = process.communicate(timeout=200)[0]
        assert process.returncode == 0, output
    lake = lake_of(job)
    assert len(finished_runs(lake)) == 1 + (other == "exact")
    assert len(changes(lake)) == 16 * 24
    a, b = (open_lake(str(tmp_path / name)) for name in ("a.toml", "b.toml"))
    assert_same_changes(changes(a), changes(scene_lake))
    assert read_run(b).job.detect.method == other
    assert main(["verify", "--lake", lake.root]) == 0


def test_a_local_dask_cluster(job, scene_lake, tmp_path):
    compute = job.compute.model_copy(update={"dask": "local", "workers": 2})
    process = start(job.model_copy(update={"compute": compute}), tmp_path / "job.toml")
    output = process.communicate(timeout=300)[0]
    assert process.returncode == 0, output
    assert_same_changes(changes(lake_of(job)), changes(scene_lake))


def test_a_dask_worker_dies_in_mid_run(job, proxy, scene_lake, tmp_path):
    with dask_cluster(tmp_path, {}, {}) as (address, workers):
        proxy.choose_fault = at_write("work/scores", 2, workers[0].kill)
        compute = job.compute.model_copy(update={"dask": address})
        process = start(job.model_copy(update={"compute": compute}), tmp_path / "job.toml")
        output = process.communicate(timeout=300)[0]
        assert process.returncode == 0, output
        assert [worker.poll() for worker in workers] == [-9, None]
    assert_same_changes(changes(lake_of(job)), changes(scene_lake))


def test_no_secret_reaches_prefect_or_the_lake(job, prefect, tmp_path):
    process = start(job, tmp_path / "job.toml")
    seen = [process.communicate(timeout=200)[0].encode()]
    assert process.returncode == 0
    time.sleep(1)  # the server stores task runs in batches
    for kind in "flow_runs", "task_runs", "logs", "artifacts":
        order = {
            "flow_runs": "START_TIME_DESC",
            "logs": "TIMESTAMP_DESC",
            "artifacts": "CREATED_DESC",
        }
        body = {"sort": order.get(kind, "EXPECTED_START_TIME_DESC")}
        seen.append(answer_to(prefect, f"{kind}/filter", **body).content)
    assert job.lake.encode() in seen[1]
    assert re.search(rb"score h1[23]v10 r0400c\d{4}", seen[2])
    storage = Storage()
    seen += [storage.read(file.url) for file in storage.walk(job.lake)]
    assert not any(os.environ["AWS_SECRET_ACCESS_KEY"].encode() in content for content in seen)
