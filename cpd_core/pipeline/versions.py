"""The version of each stage. Stored work is named for it, so raising one redoes that work.

Raise a stage's number when a change alters what the stage stores. The later stages are then redone
too. tests/pipeline/test_versions.py fails if the stored output changes while the number does not.
"""

from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from typing import Literal

from cpd_core.lake.encoding import DamagedError
from cpd_core.lake.layout import Lake
from cpd_core.products.product import Product
from cpd_core.storage.digest import digest

Stage = Literal["ingest", "train", "detect", "publish"]
VERSIONS: dict[Stage, int] = {
    "ingest": 1,  # pixel_years
    "train": 1,  # models
    "detect": 3,  # scores, weights, and the results for each pixel
    "publish": 4,  # summary tables, maps and the report
}


def installed() -> dict[str, object]:
    """The versions of cpd and of its stages in this process."""
    return {"cpd": metadata.version("cpd"), **{str(stage): n for stage, n in VERSIONS.items()}}


def stage_keys(product: Product, redone: Mapping[str, str]) -> dict[Stage, str]:
    """A digest for each stage: of the product, and of each version and `--redo` mark so far."""
    keys: dict[Stage, str] = {}
    for stage, version in VERSIONS.items():
        keys[stage] = digest(product.digest, [*keys.values()], version, redone.get(stage))
    return keys


def read_redone(lake: Lake, job_name: str) -> dict[str, str]:
    """A random mark for each stage that `--redo` has ever been used on, for this job."""
    with suppress(DamagedError):
        return lake.read_json(_redone_url(lake, job_name)) or {}
    return {"ingest": "unknown"}  # without the marks, no stored work can be trusted


def write_redone(lake: Lake, job_name: str, mark: dict[str, str]) -> None:
    """Store a new mark, so that later runs reuse the new work and a killed `--redo` resumes."""
    if mark:
        lake.write_json(_redone_url(lake, job_name), read_redone(lake, job_name) | mark)


def _redone_url(lake: Lake, job_name: str) -> str:
    return lake.work("redone", f"{digest(job_name)}.json")
