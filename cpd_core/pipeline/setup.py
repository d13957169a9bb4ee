"""What every task of a run is given: small, and free of secrets."""

from dataclasses import dataclass

from cpd_core.files.storage import Storage
from cpd_core.job.schema import Job
from cpd_core.lake.layout import Lake
from cpd_core.modis.region import Region


@dataclass(frozen=True)
class Setup:
    job: Job
    region: Region
    years: tuple[int, ...]
    run_id: str
    reference_key: str | None = None
    scoring_key: str = ""  # is in the name of every calibration, score and weight

    @property
    def lake(self) -> Lake:
        return lake_of(self.job)


def lake_of(job: Job) -> Lake:
    return Lake(job.lake, Storage(job.lake_access))
