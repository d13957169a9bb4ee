"""Score each block, reduce over them all, then decide each block."""

import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cpd_core.assess.areas import tally_areas
from cpd_core.assess.references import Fractions, open_reference
from cpd_core.assess.scores import Comparison, Tally, paper_accuracies
from cpd_core.job.schema import Job
from cpd_core.lake import changes
from cpd_core.lake.layout import digest
from cpd_core.lake.models import ModelFile
from cpd_core.lake.pixel_years import Block, place_columns, read_years
from cpd_core.model.detection import BATCH, METHODS
from cpd_core.model.method import Method, Scores
from cpd_core.model.results import Detection
from cpd_core.model.weights import Weights
from cpd_core.modis.pixels import Pixels
from cpd_core.pipeline.plan import Setup

_SHAPE_SCORES = {"method", "change_classes", "kappa_0", "kappa_c", "components"}


@dataclass(frozen=True)
class Detector:
    """A run's method, by the addresses of its parts."""

    setup: Setup
    model_key: str

    def method(self) -> Method:
        job, lake = self.setup.job, self.setup.lake
        model = ModelFile.read(lake.storage, lake.model(self.model_key)).model
        settings = job.detect
        if job.training.land_cover:  # the region need not hold every IGBP class that is named
            settings = settings.limited_to(model.classes)
        return METHODS[settings.method](model, settings, len(self.setup.years))

    def scores_url(self, block: Block) -> str:
        shape = self.setup.job.detect.model_dump(include=_SHAPE_SCORES)
        key = digest(self.model_key, shape, block.key(self.setup.lake))
        return self.setup.lake.work("scores", f"{key}.npy")

    def summary_url(self, block: Block) -> str:
        priors = self.setup.job.detect.model_dump(exclude={"estimator", "start"})
        key = digest(self.scores_url(block).rpartition("/")[2], priors)
        return self.setup.lake.work("summaries", f"{key}.npy")

    def weights_url(self, blocks: Sequence[Block]) -> str:
        names = [self.summary_url(block).rpartition("/")[2] for block in blocks]
        return self.setup.lake.work("weights", f"{digest(names, self.setup.job.detect.start)}.json")

    def work(self, blocks: Sequence[Block]) -> list[str]:
        """The files that a later run could reuse."""
        by_block = (url(block) for block in blocks for url in (self.scores_url, self.summary_url))
        return [self.weights_url(blocks), *by_block]

    def read_scores(self, block: Block) -> tuple[Pixels, Scores]:
        rows, cols, ids, *scores = self.setup.lake.read_arrays(self.scores_url(block))
        return Pixels(rows, cols, ids if len(ids) else None), Scores(*map(np.array, scores))


def score(detector: Detector, block: Block) -> None:
    """The only step that reads pixel-years."""
    lake = detector.setup.lake
    scored = lake.storage.exists(detector.scores_url(block))
    if scored and lake.storage.exists(detector.summary_url(block)):
        return
    method = detector.method()
    if scored:
        _, scores = detector.read_scores(block)
    else:
        read = read_years(lake, block.tile, block.files, detector.setup.job.selection)
        pixels, scores = read.pixels, Scores.join([*map(method.score, read.batches(BATCH))])
        del read
        # A season that is absent from the archive is no evidence, even to the paper's score.
        scores.values[:, [url is None for url in block.files]] = 0
        ids = np.array([], str) if pixels.ids is None else pixels.ids
        lake.write_arrays(detector.scores_url(block), pixels.rows, pixels.cols, ids, *scores)
    lake.write_arrays(detector.summary_url(block), method.summarise(scores))


def reduce(detector: Detector, blocks: Sequence[Block]) -> Weights:
    """Each summary is fetched once, waits on local disk, and is read back for each pass."""
    lake, url = detector.setup.lake, detector.weights_url(blocks)
    if done := lake.read_json(url):
        return Weights(**done)
    with tempfile.TemporaryDirectory(prefix="cpd-") as folder:
        paths = [Path(folder, f"{number}.npy") for number in range(len(blocks))]
        for path, block in zip(paths, blocks, strict=True):
            path.write_bytes(lake.storage.read(detector.summary_url(block)))
        weights = detector.method().reduce(_OnDisk(paths))
    lake.write_json(url, asdict(weights))
    return weights


@dataclass(frozen=True)
class _OnDisk(Sequence[np.ndarray]):
    paths: list[Path]

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        return np.load(self.paths[index])


def decide(detector: Detector, block: Block, weights: Weights, under_way: bool) -> Tally:
    """Write the block's results. `under_way` says that the last season is not yet whole."""
    setup, lake = detector.setup, detector.setup.lake
    receipt = lake.work("decided", f"{setup.run_id}-{block.tile}-{block.name}.json")
    if done := lake.read_json(receipt):
        return {tuple(row[:3]): row[3] for row in done["tally"]}

    method = detector.method()
    pixels, scores = detector.read_scores(block)
    found = method.decide(scores, weights)
    provisional = np.zeros(len(pixels), bool)
    if under_way:
        provisional = _rests_on_last_year(found, method.decide(scores.without_last_year(), weights))
    places = place_columns(pixels, setup.region.grid)
    tables = {
        "changes": changes.changes_table(places, found, setup.years, provisional),
        "posteriors": changes.posteriors_table(places, found, setup.years),
    }
    tally = tally_areas(found, setup.years, provisional)
    if setup.reference_key:
        comparison = Comparison.of(found, reference_of(setup)(pixels))
        tables["accuracy"] = _accuracy_table(places, comparison, setup.years)
        tally |= comparison.tally()
    for name, table in tables.items():
        changes.write_result(lake, name, setup.run_id, block.tile, block.name, table)
    lake.write_json(receipt, {"tally": [[*key, value] for key, value in tally.items()]})
    return tally


def reference_of(setup: Setup) -> Fractions:
    return _open_reference(setup.job.model_dump_json(), setup.years, setup.reference_key)


@lru_cache(maxsize=1)
def _open_reference(job: str, years: tuple[int, ...], _version: str | None) -> Fractions:
    return open_reference(Job.model_validate_json(job), years)


def _rests_on_last_year(found: Detection, without: Detection) -> np.ndarray:
    differs = (found.change_year != without.change_year) | (
        found.status_code != without.status_code
    )
    return (found.change_year >= 0) & (differs | (found.recovery_year != without.recovery_year))


def _accuracy_table(
    places: dict[str, pa.Array], comparison: Comparison, years: Sequence[int]
) -> pa.Table:
    producers, users, overall = paper_accuracies(comparison.changed, comparison.truth)
    fractions = changes.float_column(comparison.fractions.ravel())
    offsets = np.arange(0, len(fractions) + 1, len(years), dtype=np.int32)
    columns = {
        "producers_accuracy": changes.float_column(producers),
        "users_accuracy": changes.float_column(users),
        "overall_accuracy": changes.float_column(overall),
        "concordance": changes.float_column(comparison.concordance),
        "reference_year": changes.year_column(comparison.reference_year, years),
        "reference_fractions": pa.ListArray.from_arrays(offsets, fractions),
    }
    return pa.table(places | columns).filter(pa.array(comparison.covered))
