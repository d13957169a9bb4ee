"""Options that several commands share."""

import os
from argparse import Namespace

from cpd_core.errors import InputError
from cpd_core.files.storage import Storage
from cpd_core.files.urls import resolve
from cpd_core.job.load import load_job
from cpd_core.job.schema import Job
from cpd_core.lake.layout import Lake


def job_from(options: Namespace) -> Job:
    flags = {"source.url": options.source, "lake": options.lake, "detect.method": options.method}
    return load_job(options.job, flags)


def lake_from(options: Namespace) -> Lake:
    url = options.lake or os.environ.get("CPD_LAKE")
    if not url:
        raise InputError("Name the lake with --lake, or set CPD_LAKE.")
    if url.endswith(".toml"):
        job = load_job(url)
        return Lake(job.lake, Storage(job.lake_access))
    return Lake(here(url), Storage())


def here(url: str) -> str:
    return resolve(url, os.getcwd())
