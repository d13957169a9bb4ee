"""Options that several commands share."""

import os
import sys
from argparse import Namespace

from cpd_core.errors import InputError
from cpd_core.job.load import load_job
from cpd_core.job.schema import Job
from cpd_core.lake.layout import Lake
from cpd_core.lake.runs import Run, finished_runs, read_run, read_runs
from cpd_core.query.tables import open_lake
from cpd_core.sources.find import cmr, stac_api
from cpd_core.storage.urls import resolve

_RUNS_LOOKED_AT = 5
_ARCHIVES = {
    "nasa": cmr.NASA,
    "planetary": stac_api.PLANETARY_COMPUTER,
    "earth-search": stac_api.EARTH_SEARCH,
}


def job_from(options: Namespace) -> Job:
    flags = {
        "source.url": source_from(options),
        "lake": options.lake,
        "detect.method": options.method,
    }
    return load_job(options.job, flags)


def source_from(options: Namespace) -> str | None:
    if options.source in _ARCHIVES and not os.path.exists(options.source):
        return _ARCHIVES[options.source]
    return options.source and here(options.source)


def lake_from(options: Namespace) -> Lake:
    url = options.lake or os.environ.get("CPD_LAKE")
    if not url:
        raise InputError("Name the lake with --lake, or set CPD_LAKE.")
    return open_lake(url)


def here(url: str) -> str:
    return resolve(url, os.getcwd())


def run_from(options: Namespace) -> tuple[Lake, Run]:
    """The chosen run. If jobs share the lake and none was named, it says whose run this is."""
    lake = lake_from(options)
    run = read_run(lake, options.run)
    before = read_runs(lake, finished_runs(lake)[-_RUNS_LOOKED_AT:])
    if not (lake.job or options.run) and not all(other.is_of(run.job) for other in before):
        print(
            f"Several jobs share this lake. This is the latest run, of '{run.job.name}'. Give "
            "--lake a job's file for that job's own.",
            file=sys.stderr,
        )
    return lake, run
