"""Calibrate on the region, score each block, and reduce over them all."""

import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from cpd_core.files.digest import digest
from cpd_core.lake.layout import unpack_arrays
from cpd_core.lake.models import ModelFile
from cpd_core.lake.pixel_years import Block, read_years
from cpd_core.model.detection import BATCH, METHODS
from cpd_core.model.method import Lazily, Method, Scores
from cpd_core.model.places import sample_of
from cpd_core.model.weights import Weights
from cpd_core.modis.grid import Tile
from cpd_core.modis.pixels import Pixels
from cpd_core.pipeline.ingest import Ingested
from cpd_core.pipeline.setup import Setup

_SHAPE_SCORES = {"method", "change_classes", "kappa_0", "kappa_c", "components"}


@dataclass(frozen=True)
class Detector:
    """A run's method, by the addresses of its parts."""

    setup: Setup
    model_key: str | None
    calibration_key: str | None = None

    def method(self) -> Method:
        setup, lake = self.setup, self.setup.lake
        settings, model = setup.settings, None
        if self.model_key:
            model = ModelFile.read(lake.storage, lake.model(self.model_key)).model
            settings = settings.limited_to(
                model.classes
            )  # the region may lack a class that is named
        method = METHODS[settings.method](model, settings, len(setup.years), setup.selection.bands)
        if self.calibration_key:
            method.learnt = lake.read_arrays(self.calibration_url())
        return method

    def calibration_url(self) -> str:
        return self.setup.lake.work("calibrations", f"{self.calibration_key}.npy")

    def scores_url(self, block: Block) -> str:
        shape = self.setup.settings.model_dump(include=_SHAPE_SCORES)
        key = digest(
            self.setup.scoring_key,
            self.model_key,
            self.calibration_key,
            shape,
            block.key(self.setup.lake),
        )
        return self.setup.lake.work("scores", f"{key}.npy")

    def summary_url(self, block: Block) -> str:
        priors = self.setup.settings.model_dump(exclude={"estimator", "start", "spatial"})
        key = digest(self.scores_url(block).rpartition("/")[2], priors)
        return self.setup.lake.work("summaries", f"{key}.npy")

    def weights_url(self, blocks: Sequence[Block]) -> str:
        names = [self.summary_url(block).rpartition("/")[2] for block in blocks]
        return self.setup.lake.work("weights", f"{digest(names, self.setup.settings.start)}.json")

    def work(self, blocks: Sequence[Block]) -> list[str]:
        """The files that a later run could reuse."""
        by_block = (url(block) for block in blocks for url in (self.scores_url, self.summary_url))
        learnt = [self.calibration_url()] if self.calibration_key else []
        return [self.weights_url(blocks), *learnt, *by_block]

    def read_scores(self, block: Block) -> tuple[Pixels, Scores]:
        rows, cols, ids, *scores = self.setup.lake.read_arrays(self.scores_url(block))
        return Pixels(rows, cols, ids if len(ids) else None), Scores(*map(np.array, scores))


def calibrate(setup: Setup, model_key: str | None, receipts: Sequence[Ingested]) -> Detector:
    """Let the method learn the region, from the samples that ingest put aside."""
    lake, selection, detector = setup.lake, setup.selection, Detector(setup, model_key)
    if not METHODS[setup.settings.method].learns_region:
        return detector
    shape = setup.settings.model_dump(include=_SHAPE_SCORES)
    key = digest(
        setup.scoring_key, model_key, shape, setup.years, [receipt.key for receipt in receipts]
    )
    calibrated = Detector(setup, model_key, key)
    if lake.storage.exists(calibrated.calibration_url()):
        return calibrated
    samples = {(r.tile, r.year): r.sample_url(lake) for r in receipts if r.blocks}
    places, sample = np.empty(0, np.int64), None
    for tile in dict.fromkeys(tile for tile, _ in samples):
        files = [samples.get((tile, year)) for year in setup.years]
        read = read_years(lake, Tile.parse(tile), files, selection)
        places = np.append(places, read.pixels.places)
        sample = read.series() if sample is None else np.concatenate([sample, read.series()])
        kept = sample_of(places)
        places, sample = places[kept], sample[kept]
    assert sample is not None
    lake.write_arrays(calibrated.calibration_url(), *detector.method().learn(sample))
    return calibrated


def score(detector: Detector, block: Block) -> None:
    """The only step that reads pixel-years."""
    lake = detector.setup.lake
    scored = lake.storage.exists(detector.scores_url(block))
    if scored and lake.storage.exists(detector.summary_url(block)):
        return
    method = detector.method()
    if scored:
        pixels, scores = detector.read_scores(block)
    else:
        read = read_years(lake, block.tile, block.files, detector.setup.selection)
        pixels, scores = read.pixels, Scores.join([*map(method.score, read.batches(BATCH))])
        del read
        # A season that is absent from the archive is no evidence, even to the paper's score.
        scores.values[:, [url is None for url in block.files]] = 0
        ids = np.array([], str) if pixels.ids is None else pixels.ids
        lake.write_arrays(detector.scores_url(block), pixels.rows, pixels.cols, ids, *scores)
    lake.write_arrays(
        detector.summary_url(block), *method.summarise(scores, (pixels.rows, pixels.cols))
    )


def reduce(detector: Detector, blocks: Sequence[Block]) -> Weights:
    """Each summary is fetched once, waits on local disk, and is read back for each pass."""
    lake, url = detector.setup.lake, detector.weights_url(blocks)
    if done := lake.read_json(url):
        return Weights(**done)
    with tempfile.TemporaryDirectory(prefix="cpd-") as folder:
        paths = [Path(folder, f"{number}.npy") for number in range(len(blocks))]
        for path, block in zip(paths, blocks, strict=True):
            path.write_bytes(lake.storage.read(detector.summary_url(block)))
        weights = detector.method().reduce(
            Lazily(lambda path: unpack_arrays(path.read_bytes()), paths)
        )
    lake.write_json(url, asdict(weights))
    return weights
