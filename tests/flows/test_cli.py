import os
import subprocess
import sys
import time
from contextlib import suppress

import duckdb
import fsspec
import psutil
import pytest

from cpd_core.lake.layout import Lake
from cpd_core.storage.store import Storage
from flows.cli import main
from tests.helpers import changes, save_job, scene_job

# Runs the command, then says which heavy libraries it loaded.
PROBE = """
import sys
from flows.cli import main
try:
    sys.exit(main(sys.argv[1:]))
finally:
    print("loaded:", *sorted({"prefect", "numpy"} & set(sys.modules)))
"""


def probe(*arguments):
    return subprocess.run([sys.executable, "-c", PROBE, *arguments], capture_output=True, text=True)


def test_help_loads_nothing_heavy():
    result = probe("--help")
    assert (result.returncode, result.stdout.splitlines()[-1]) == (0, "loaded:")


def test_bad_input_stops_before_prefect(scene_folder, tmp_path):
    job = save_job(scene_job(scene_folder, tmp_path / "lake"), tmp_path / "job.toml")
    result = probe("run", job, "--source", str(tmp_path / "nowhere"))
    assert (result.returncode, result.stdout) == (2, "loaded: numpy\n")
    assert result.stderr == f"cpd: {tmp_path}/nowhere does not exist. Check the path.\n"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"first_year": 2015}, "has no MCD43A4 data for days 121 to 153 from 2015"),
        ({"first_year": 2006}, "2006 alone"),
        ({"product": "MOD09A1"}, "is MCD43A4, and not MOD09A1"),
        ({"region": {"tiles": ["h01v08"]}}, "outside the region"),
        ({"training": {"series": "absent.csv"}}, "absent.csv does not exist"),
        ({"training": {"background": "Forrest"}}, "Did you mean 'Forest'?"),
        ({"detect": {"change_classes": ["Crop land"]}}, "Did you mean 'Cropland'?"),
        ({"reference": {"url": "absent.tif"}}, "absent.tif does not exist"),
        ({"reference": {"background": []}}, "set reference.background"),
        ({"last_day": 161}, "training.csv has no value of red on day 161"),
    ],
)
def test_one_message_and_nothing_written(scene_folder, tmp_path, capsys, change, message):
    job = save_job(scene_job(scene_folder, tmp_path / "lake", **change), tmp_path / "job.toml")
    assert main(["run", job]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert os.listdir(tmp_path) == ["job.toml"]


@pytest.mark.slow
def test_demo_on_s3_gives_the_rows_that_it_gives_on_disk(
    prefect, s3, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    printed, said = capsys.readouterr()
    assert "synthetic" in printed
    assert "a new loss is confirmed at" in printed and "cpd view --lake" in said
    for name in "Report", "Dossier", "Verdicts":
        assert os.path.exists((printed + said).rpartition(f"{name}:")[2].split()[0])
    assert main(["demo", "--scene", f"{s3}/scene", "--lake", f"{s3}/lake"]) == 0
    on_disk = changes(Lake(str(tmp_path / "cpd-demo/lake"), Storage()))
    assert len(on_disk) == 48 * 72

    plain = duckdb.connect(config={"autoinstall_known_extensions": False})
    plain.register_filesystem(fsspec.filesystem("s3", skip_instance_cache=True))
    files = f"{s3}/lake/changes/run_id=r000002-*/*/*.parquet"  # the first run ends a year sooner
    on_s3 = plain.sql(f"select * exclude (run_id) from '{files}' order by tile, row, col")
    assert on_s3.to_arrow_table().equals(on_disk)


@pytest.mark.slow
def test_no_server_outlives_a_killed_run(scene_folder, tmp_path):
    job = save_job(scene_job(scene_folder, tmp_path / "lake"), tmp_path / "job.toml")
    variables = {name: value for name, value in os.environ.items() if name != "PREFECT_API_URL"}
    variables["PREFECT_HOME"] = str(tmp_path / "prefect")
    command = [sys.executable, "-m", "flows", "run", job]
    with subprocess.Popen(command, env=variables, stderr=subprocess.DEVNULL) as process:
        while not (tmp_path / "lake/pixel_years").exists() and process.poll() is None:
            time.sleep(0.05)
        children = psutil.Process(process.pid).children(recursive=True)
        assert any("uvicorn" in child.cmdline() for child in children)
        process.kill()

    def alive():
        with suppress(psutil.NoSuchProcess):
            return any(child.is_running() and child.status() != "zombie" for child in children)
        return True

    deadline = time.monotonic() + 30
    while alive() and time.monotonic() < deadline:
        time.sleep(0.05)
    outlived = alive()
    for child in children:
        with suppress(psutil.NoSuchProcess):
            child.kill()
    assert not outlived
