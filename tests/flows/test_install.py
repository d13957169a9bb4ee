"""cpd as it is installed: from a wheel, away from the checkout, with no Prefect server."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.slow


def test_the_demo_from_a_wheel_and_a_second_run_compiles_nothing(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for package in "cpd_core", "flows":
        shutil.copytree(
            ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, source)
    install = ["install", "--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([sys.executable, "-m", "pip", *install, "--target", site, source], check=True)
    shutil.rmtree(source)

    variables = os.environ | {"PYTHONPATH": str(site), "NUMBA_DEBUG_CACHE": "1"}
    variables.pop("NUMBA_CACHE_DIR", None)
    del variables["PREFECT_API_URL"]
    first, second = (
        subprocess.check_output(
            [site / "bin/cpd", "demo", "--lake", lake], cwd=tmp_path, env=variables, text=True
        )
        for lake in ("first", "second")
    )
    assert f"data saved to '{site}" in first
    assert "data loaded" in second
    assert "data saved" not in second
    assert "ha of Forest were cleared" in second
