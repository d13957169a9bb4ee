"""The real sites, as arrays."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cpd_core import ClassModel, Detection, detect, train
from cpd_core.assess.references import open_reference
from cpd_core.job.load import load_job
from cpd_core.job.schema import Job
from cpd_core.lake.pixel_years import read_years
from cpd_core.modis.pixels import Pixels
from cpd_core.pipeline.ingest import blocks_of, ingest
from cpd_core.pipeline.labels import Samples, labelled_series
from cpd_core.pipeline.plan import make_plan

NAMES = ("sinop", "santa_carmem", "para")
_EXAMPLES = Path(__file__).parent.parent / "examples"


@dataclass(frozen=True)
class Site:
    job: Job
    years: tuple[int, ...]
    pixels: Pixels
    x: np.ndarray  # (pixel, year, band, date)
    fractions: np.ndarray  # (pixel, year), from the reference
    samples: Samples
    model: ClassModel

    def detect(self, method: str | None = None) -> Detection:
        return detect(self.model, self.x, method, places=(self.pixels.rows, self.pixels.cols))


def load_site(name: str, **changes: object) -> Site:
    """Through the product's own ingest, so that every method sees the same pixels."""
    with tempfile.TemporaryDirectory(prefix="cpd-") as folder:
        job = load_job(str(_EXAMPLES / f"{name}.toml"), {"lake": folder}).model_copy(update=changes)
        plan = make_plan(job)
        setup = plan.setup
        receipts = [ingest(setup, unit) for unit in plan.tile_years]
        parts = [
            read_years(setup.lake, block.tile, block.files, job.selection)
            for block in blocks_of(setup.lake, setup.years, receipts)
        ]
    pixels, samples = Pixels.join([part.pixels for part in parts]), labelled_series(job)
    return Site(
        job,
        setup.years,
        pixels,
        np.concatenate([part.series() for part in parts]),
        open_reference(job, setup.years)(pixels),
        samples,
        train(samples.x, samples.labels, job.training.background),
    )
