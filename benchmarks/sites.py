"""The real sites: their jobs, their pixels as the product ingests them, and their labels."""

import csv
import gzip
import os
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from pyproj import Transformer

from cpd_core import ClassModel, Detection, detect, train
from cpd_core.assess.references import ReferenceReader
from cpd_core.grid.pixels import Pixels
from cpd_core.job.load import load_job
from cpd_core.job.schema import Job
from cpd_core.lake.pixel_years import read_block
from cpd_core.pipeline.detector import Detector
from cpd_core.pipeline.ingest import blocks_of, ingest
from cpd_core.pipeline.plan import make_plan
from cpd_core.pipeline.train import train as train_in_lake

NAMES = ("mohinora", "british_columbia", "us_fires", "towers", "para", "sinop", "santa_carmem")
FORESTS = ("ENF", "DBF", "MF", "EBF")  # in IGBP's terms
_EXAMPLES = Path(__file__).parent.parent / "examples"


@dataclass(frozen=True)
class Site:
    name: str
    job: Job
    years: np.ndarray
    pixels: Pixels
    x: np.ndarray  # (pixel, year, band, date)
    model: ClassModel | None
    truth: np.ndarray  # see `truth_of`

    @property
    def dates(self) -> np.ndarray:
        """(year, date)."""
        return np.array([*map(self.job.selection.season.dates, self.years.tolist())], "M8[D]")

    @property
    def stable(self) -> np.ndarray:
        """The pixels that are presumed stable, at a site with a map for a reference."""
        return self.truth.max(axis=1) < 0.5 if self.job.reference else self.truth[:, 0] == 1

    def until(self, year: int, dates: int | None = None) -> "Site":
        """Its imagery cut short, after so many dates of a season or else at the season's end."""
        kept = self.years <= year
        x = self.x[:, kept]
        if dates is not None:
            x[:, -1, :, dates:] = np.nan
        return replace(self, years=self.years[kept], x=x)

    def detect(self, labels: bool = True, **settings: Any) -> Detection:
        model, places = self.model if labels else None, (self.pixels.rows, self.pixels.cols)
        bands = self.job.selection.bands
        return detect(model, self.x, places=places, bands=bands, dates=self.dates, **settings)


def data(*parts: str) -> str:
    return os.path.abspath(os.path.join(os.environ.get("CPD_DATA", "-"), *parts))


def job_of(name: str, folder: str) -> Job:
    """With its lake, and any file that it needs, in `folder`."""
    lake = f"{folder}/lake"
    if not name.startswith("us_fires"):
        return load_job(str(_EXAMPLES / f"{name}.toml"), {"lake": lake})
    url = _some_fires(f"{folder}/fires.csv", unbroken=name == "us_fires")
    return load_job(str(_EXAMPLES / "us_fires.toml"), {"lake": lake, "source.url": url})


def labels_of(name: str) -> dict[str, dict[str, str]]:
    with open(data(name, "labels.csv")) as file:
        return {row["point_id"]: row for row in csv.DictReader(file)}


def _some_fires(path: str, unbroken: bool) -> str:
    """The points whose record runs through their fire, or the others."""
    labels = labels_of("us_fires")
    with gzip.open(data("us_fires", "series.csv.gz"), "rt") as source, open(path, "w") as target:
        target.write(next(source))
        for line in source:
            if (labels[line.partition(",")[0]]["unbroken"] == "True") == unbroken:
                target.write(line)
    return path


def truth_of(name: str, job: Job, pixels: Pixels, years: np.ndarray) -> np.ndarray:
    """A row for each pixel: its yearly shares cleared, a raster's layers, or its label."""
    if job.reference:
        return ReferenceReader.of(job).open(years.tolist())(pixels)
    if pixels.ids is None:
        with rasterio.open(data(name, "truth", "truth.tif")) as raster:
            to_map = Transformer.from_crs(4326, raster.crs, always_xy=True).transform
            x, y = to_map(*job.selection.grid.centres(pixels.rows, pixels.cols))
            return np.array([*raster.sample(zip(x, y, strict=True))])
    if name == "towers":
        return np.array([labels_of(name)[point]["igbp"] for point in pixels.ids])
    labels = labels_of("us_fires")
    return np.array([int(labels[point]["ignition"][:4]) for point in pixels.ids])


def load_site(name: str, **changes: object) -> Site:
    """Through the product's own ingest, so that every method sees the same pixels."""
    with tempfile.TemporaryDirectory(prefix="cpd-") as folder:
        job = job_of(name, folder).model_copy(update=changes)
        plan = make_plan(job)
        setup, years = plan.setup, np.array(plan.setup.years)
        blocks = blocks_of(
            setup.lake, setup.years, [ingest(setup.lake, u) for u in plan.tile_years]
        )
        parts = [read_block(setup.lake, b, setup.selection) for b in blocks]
        key = (
            train_in_lake(
                setup.lake, plan.labels, plan.training_key, plan.region, setup.years, blocks
            )
            if plan.labels
            else None
        )
        model, job = Detector(setup, key).method.model, plan.job
    x = np.concatenate([part.series() for part in parts])
    seen = np.flatnonzero(np.isfinite(x).any(axis=(1, 2, 3)))
    pixels = Pixels.join([part.pixels for part in parts])[seen]
    return Site(name, job, years, pixels, x[seen], model, truth_of(name, job, pixels, years))


def with_labels(site: Site) -> Site:
    """Sites that come with no training data get some from their own records."""
    if site.model:
        return site
    source = load_site("us_fires_with_gaps") if site.name == "us_fires" else site
    truth, years = source.truth, source.years
    if site.name == "us_fires":
        since = years - truth[:, None]
        names = np.select([since < 0, (since > 0) & (since <= 5)], ["Forest", "Burnt"], "")
    elif site.name == "towers":
        names = np.where(np.isin(truth, FORESTS), "Forest", truth)[:, None].repeat(len(years), 1)
    else:
        kind, since = truth[:, :1], years - truth[:, 1:]
        names = np.select(
            [kind + 0 * years == 1, (kind == 2) & (since == 1)], ["Forest", "Cut"], ""
        )
    known = (names != "") & np.isfinite(source.x).any(axis=(2, 3))
    return replace(site, model=train(source.x[known], names[known]))


def spliced(sinop: Site, each: int = 300) -> Site:
    """Real years of one forest pixel and one old clearing, in a random order, over 25 years.

    `each` pixels are cleared twice; as many are old clearing that regrows; as many regrow and are
    cleared; and twice as many stay forest.
    """
    rng, years = np.random.default_rng(0), np.arange(25)
    early, middle, late = (rng.integers(low, low + 5, (each, 1)) for low in (3, 10, 17))
    kinds = [(years >= early) & (years < middle) | (years >= late), years < middle]
    kinds += [(years < early) | (years >= late), np.zeros((2 * each, len(years)), bool)]
    cleared = np.concatenate(kinds)
    forest, old = (
        sinop.x[(sinop.truth < 0.5).all(axis=1)],
        sinop.x[(sinop.truth >= 0.5).all(axis=1)],
    )
    when = rng.integers(len(sinop.years), size=cleared.shape)
    drawn = [pool[rng.integers(len(pool), size=(len(cleared), 1)), when] for pool in (old, forest)]
    x = np.where(cleared[..., None, None], drawn[0], drawn[1])
    pixels = Pixels(*np.divmod(np.arange(len(x)), 40))
    return Site("spliced", sinop.job, 2001 + years, pixels, x, sinop.model, cleared)
