"""Score each block, reduce over them all, then decide each block."""

import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyarrow as pa

from cpd_core.assess.areas import tally_areas
from cpd_core.assess.references import Fractions, open_reference
from cpd_core.assess.scores import Comparison, Tally, paper_accuracies
from cpd_core.job.schema import Job
from cpd_core.lake import changes, events
from cpd_core.lake.layout import digest, unpack_arrays
from cpd_core.lake.models import ModelFile
from cpd_core.lake.pixel_years import Block, place_columns, read_years
from cpd_core.model.detection import BATCH, METHODS
from cpd_core.model.events import Events
from cpd_core.model.method import Lazily, Method, Scores
from cpd_core.model.places import sample_of
from cpd_core.model.results import Detection
from cpd_core.model.weights import Weights
from cpd_core.modis.grid import Tile, Window
from cpd_core.modis.pixels import Pixels
from cpd_core.pipeline.ingest import Ingested
from cpd_core.pipeline.plan import Setup

_SHAPE_SCORES = {"method", "change_classes", "kappa_0", "kappa_c", "components"}


@dataclass(frozen=True)
class Detector:
    """A run's method, by the addresses of its parts."""

    setup: Setup
    model_key: str | None
    calibration_key: str | None = None

    def method(self) -> Method:
        job, lake = self.setup.job, self.setup.lake
        settings, model = job.detect, None
        if job.training and self.model_key:
            model = ModelFile.read(lake.storage, lake.model(self.model_key)).model
            if job.training.land_cover:  # the region need not hold every IGBP class that is named
                settings = settings.limited_to(model.classes)
        method = METHODS[settings.method](
            model, settings, len(self.setup.years), job.selection.bands
        )
        if self.calibration_key:
            method.learnt = lake.read_arrays(self.calibration_url())
        return method

    def calibration_url(self) -> str:
        return self.setup.lake.work("calibrations", f"{self.calibration_key}.npy")

    def scores_url(self, block: Block) -> str:
        shape = self.setup.job.detect.model_dump(include=_SHAPE_SCORES)
        key = digest(
            self.setup.release,
            self.model_key,
            self.calibration_key,
            shape,
            block.key(self.setup.lake),
        )
        return self.setup.lake.work("scores", f"{key}.npy")

    def summary_url(self, block: Block) -> str:
        priors = self.setup.job.detect.model_dump(exclude={"estimator", "start", "spatial"})
        key = digest(self.scores_url(block).rpartition("/")[2], priors)
        return self.setup.lake.work("summaries", f"{key}.npy")

    def weights_url(self, blocks: Sequence[Block]) -> str:
        names = [self.summary_url(block).rpartition("/")[2] for block in blocks]
        return self.setup.lake.work("weights", f"{digest(names, self.setup.job.detect.start)}.json")

    def work(self, blocks: Sequence[Block]) -> list[str]:
        """The files that a later run could reuse."""
        by_block = (url(block) for block in blocks for url in (self.scores_url, self.summary_url))
        return [self.weights_url(blocks), self.calibration_url(), *by_block]

    def read_scores(self, block: Block) -> tuple[Pixels, Scores]:
        rows, cols, ids, *scores = self.setup.lake.read_arrays(self.scores_url(block))
        return Pixels(rows, cols, ids if len(ids) else None), Scores(*map(np.array, scores))


def calibrate(setup: Setup, model_key: str | None, receipts: Sequence[Ingested]) -> Detector:
    """Let the method learn the region, from the samples that ingest put aside."""
    lake, selection, detector = setup.lake, setup.job.selection, Detector(setup, model_key)
    if not METHODS[setup.job.detect.method].learns_region:
        return detector
    shape = setup.job.detect.model_dump(include=_SHAPE_SCORES)
    key = digest(
        setup.release, model_key, shape, setup.years, [receipt.key for receipt in receipts]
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
        read = read_years(lake, block.tile, block.files, detector.setup.job.selection)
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


def reach_of(setup: Setup, block: Block) -> Window:
    """The pixels that have a say in this block's verdicts."""
    settings = setup.job.detect
    cell = METHODS[settings.method].cell
    top, left, bottom, right = block.window.grown(int(settings.spatial > 0))
    return Window(
        top - top % cell, left - left % cell, bottom + -bottom % cell, right + -right % cell
    )


def surroundings(setup: Setup, blocks: Sequence[Block]) -> list[list[Block]]:
    """For each block, the others within its reach. At the default block size there are none."""
    if METHODS[setup.job.detect.method].cell == 1:
        return [[] for _ in blocks]
    top, left, bottom, right = np.array([block.window for block in blocks]).T
    reaches = (reach_of(setup, block) for block in blocks)
    touching = (
        (top < r.bottom) & (bottom > r.top) & (left < r.right) & (right > r.left) for r in reaches
    )
    return [
        [blocks[j] for j in np.flatnonzero(near).tolist() if j != i]
        for i, near in enumerate(touching)
    ]


def weights_for(setup: Setup, block: Block, weights: Weights) -> Weights:
    """All that one task needs of them, which stays small however large the region is."""
    top, left, bottom, right = reach_of(setup, block)
    return weights.within(range(top, bottom), range(left, right))


def _with_margin(
    detector: Detector, block: Block, around: Sequence[Block]
) -> tuple[Pixels, Pixels, Scores]:
    """The block's pixels; those and the others within its reach; and the scores of them all."""
    parts, reach = [detector.read_scores(block)], reach_of(detector.setup, block)
    for others, theirs in map(detector.read_scores, around):
        near = reach.holds(others.rows, others.cols)
        parts.append((others[near], theirs.take(near)))
    if not around:
        return parts[0][0], *parts[0]
    pixels, scores = zip(*parts, strict=True)
    return pixels[0], Pixels.join(pixels), Scores.join(scores)


def decide(
    detector: Detector, block: Block, around: Sequence[Block], weights: Weights, under_way: bool
) -> Tally:
    """Write the block's results. `under_way` says that the last season is not yet whole."""
    setup, lake = detector.setup, detector.setup.lake
    receipt = lake.work("decided", f"{setup.run_id}-{block.tile}-{block.name}.json")
    if done := lake.read_json(receipt):
        return {tuple(row[:3]): row[3] for row in done["tally"]}

    method = detector.method()
    pixels, every, scores = _with_margin(detector, block, around)

    def verdict(scores: Scores) -> Detection:
        found = method.decide(scores, weights, (every.rows, every.cols))
        return found[: len(pixels)] if around else found

    found = verdict(scores)
    without = verdict(scores.without_last_year()) if under_way else found
    unsettled = ~np.isin(_event_keys(found.events), _event_keys(without.events))
    provisional = _rests_on_last_year(found, without)
    provisional[found.events.pixel[unsettled]] = True
    places = place_columns(pixels, setup.region.grid)
    tables = {
        "changes": changes.changes_table(places, found, setup.years, provisional),
        "events": events.events_table(places, found, setup.years, unsettled),
        "posteriors": changes.posteriors_table(places, found, setup.years),
    }
    if weights.local:
        tables["trajectories"] = events.trajectories_table(places, found, setup.years)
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


def _event_keys(found: Events) -> np.ndarray:
    return (found.pixel << 10) + (found.year << 2) + 2 * found.regrowth + found.whole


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
