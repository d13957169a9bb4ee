"""Options that several commands share."""

import os
from argparse import Namespace

from cpd_core.errors import InputError
from cpd_core.files.urls import resolve
from cpd_core.inquiry.notebook import open_lake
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
    return open_lake(url)


def here(url: str) -> str:
    return resolve(url, os.getcwd())
