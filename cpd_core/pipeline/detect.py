"""Calibrate on the region, score each block, and reduce over them all."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from cpd_core.grid.pixels import Pixels
from cpd_core.lake.layout import MissingFileError
from cpd_core.lake.models import ModelFile
from cpd_core.lake.pixel_years import Block, read_block
from cpd_core.model.adaptive.latest import SEASONS
from cpd_core.model.detection import BATCH, METHODS
from cpd_core.model.method import Lazily, Method, Scores, Summary
from cpd_core.model.places import REGION, SQUARES, sample_of, square_name, squares_over
from cpd_core.model.weights import Weights
from cpd_core.observations import SeasonMatrix
from cpd_core.pipeline.ingest import IngestRecord
from cpd_core.pipeline.setup import Setup
from cpd_core.storage.digest import digest
from cpd_core.storage.retries import MissingError
from cpd_core.storage.urls import name_of

_SETTINGS_OF_SCORES = {"method", "change_classes", "kappa_0", "kappa_c", "components"}


@dataclass(frozen=True)
class Detector:
    """A run's method, and where its stored work lies. It is small, so tasks can be given it."""

    setup: Setup
    model_key: str | None
    calibration_key: str | None = None

    @cached_property
    def method(self) -> Method:
        setup, lake = self.setup, self.setup.lake
        settings, model = setup.settings, None
        if self.model_key:
            model = ModelFile.of_lake(lake, self.model_key).model
            settings = settings.limited_to(model.classes)  # the region may lack a named class
        method = METHODS[settings.method](model, settings, len(setup.years), setup.selection.bands)
        if self.calibration_key:
            method.learnt = lake.read_arrays(self.calibration_url())
        return method

    def calibration_url(self) -> str:
        return self.setup.lake.work("calibrations", f"{self.calibration_key}.npy")

    def scores_url(self, block: Block) -> str:
        shape = self.setup.settings.model_dump(include=_SETTINGS_OF_SCORES)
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
        key = digest(name_of(self.scores_url(block)), priors)
        return self.setup.lake.work("summaries", f"{key}.npy")

    def weights_url(self, blocks: Sequence[Block], square: str = REGION) -> str:
        names = [name_of(self.summary_url(block)) for block in blocks]
        key = digest(names, self.setup.settings.start, square)
        return self.setup.lake.work("weights", f"{key}.json")

    def work(self, blocks: Sequence[Block]) -> list[str]:
        """The addresses of all its stored work. The region's weights come first."""
        by_block = (url(block) for block in blocks for url in (self.scores_url, self.summary_url))
        learnt = [self.calibration_url()] if self.calibration_key else []
        by_square = (self.weights_url(near, name) for name, near in self.squares(blocks).items())
        return [self.weights_url(blocks), *by_square, *learnt, *by_block]

    def squares(self, blocks: Sequence[Block]) -> dict[str, list[Block]]:
        """The districts that are fitted in tasks of their own, and the blocks that each touches."""
        found, side = defaultdict(list), SQUARES[0]
        if self.calibration_key:
            for block in filter(lambda block: not block.has_points, blocks):
                top, left, bottom, right = block.window
                for square in squares_over(range(top, bottom), range(left, right), side):
                    found[square_name(side, *square)].append(block)
        return found if len(found) > 1 else {}

    def read_scores(self, block: Block) -> tuple[Pixels, Scores]:
        rows, cols, ids, *scores = self.setup.lake.read_arrays(self.scores_url(block))
        writable = (np.require(array, None, ["A", "W"]) for array in scores)
        return Pixels.of_arrays(rows, cols, ids), Scores(*writable)


def calibrate(setup: Setup, model_key: str | None, records: Sequence[IngestRecord]) -> Detector:
    """Let the method learn the region from the samples that ingest stored."""
    lake, detector = setup.lake, Detector(setup, model_key)
    if not METHODS[setup.settings.method].learns_region:
        return detector
    places, sample = np.empty(0, np.int64), None
    for _, of_tile in groupby((r for r in records if r.blocks), lambda record: record.tile):
        parts = (record.read_sample(lake, setup.selection) for record in of_tile)
        read = SeasonMatrix.of(parts, setup.selection, setup.years)
        places = np.append(places, read.pixels.places)
        sample = read.series() if sample is None else np.concatenate([sample, read.series()])
        kept = sample_of(places)
        places, sample = places[kept], sample[kept]
    assert sample is not None
    by_year = Counter[int]()
    for record in records:
        by_year[record.year] += record.pixels
    learnt = detector.method.learn(sample, max(by_year.values()))
    # It is named for its values, so new imagery that does not change them needs no new scores.
    key = digest(setup.scoring_key, [array.tolist() for array in learnt])
    calibrated = Detector(setup, model_key, key)
    if not lake.storage.exists(calibrated.calibration_url()):
        lake.write_arrays(calibrated.calibration_url(), *learnt)
    return calibrated


def score(detector: Detector, block: Block, n_dates: int | None = None) -> None:
    """Store a block's scores, and their summary. No later step reads the imagery.

    `n_dates` is how many dates the last season has reached, if it is still under way.
    """
    lake, selection = detector.setup.lake, detector.setup.selection
    scored = lake.storage.exists(detector.scores_url(block))
    if scored and lake.storage.exists(detector.summary_url(block)):
        return
    method = detector.method
    if scored:
        pixels, scores = detector.read_scores(block)
    else:
        read = read_block(lake, block, selection)
        pixels, scores = read.pixels, Scores.join([*map(method.score, read.batches(BATCH))])
        if n_dates:
            method.discount(scores, read.last_seasons(SEASONS).series(), n_dates)
        del read
        # A season that is absent from the archive must not count as evidence in any method.
        scores.values[:, [url is None for url in block.files]] = 0
        lake.write_arrays(detector.scores_url(block), *pixels.as_arrays(), *scores, compress=True)
    lake.write_arrays(
        detector.summary_url(block), *method.summarise(scores, (pixels.rows, pixels.cols))
    )


def fit_square(detector: Detector, blocks: Sequence[Block], square: str) -> dict[str, Any]:
    """Fit one district of the map from the summaries of its blocks."""
    lake, url = detector.setup.lake, detector.weights_url(blocks, square)
    if (fitted := lake.read_json(url)) is None:
        with _summaries(detector, blocks) as summaries:
            lake.write_json(url, fitted := detector.method.fit_square(summaries, square))
    return fitted


def reduce(detector: Detector, blocks: Sequence[Block], fitted: Mapping[str, Any]) -> Weights:
    """The global step over all blocks, which gives α. `fitted` has the results of `fit_square`."""
    lake, url = detector.setup.lake, detector.weights_url(blocks)
    if done := lake.read_json(url):
        return Weights(**done)
    method = copy(detector.method)
    method.fitted = fitted
    with _summaries(detector, blocks) as summaries:
        weights = method.reduce(summaries)
    lake.write_json(url, vars(weights))
    return weights


@contextmanager
def _summaries(detector: Detector, blocks: Sequence[Block]) -> Iterator[Sequence[Summary]]:
    """The blocks' summaries. Each is fetched once, and read from local disk for each pass."""
    lake, urls = detector.setup.lake, map(detector.summary_url, blocks)
    with ExitStack() as stack:
        try:
            copies = [(url, stack.enter_context(lake.storage.local_copy(url))) for url in urls]
        except MissingError as error:
            raise MissingFileError(str(error)) from None
        yield Lazily(lambda pair: lake.read_arrays(*pair), copies)
