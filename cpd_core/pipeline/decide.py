"""Decide each block under the region's weights, and write its tables."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from cpd_core.assess.areas import tally_areas
from cpd_core.assess.references import ReferenceReader
from cpd_core.assess.scores import Comparison, Tally, paper_accuracies
from cpd_core.lake import changes, events
from cpd_core.lake.encoding import encode_table
from cpd_core.lake.layout import Checksums
from cpd_core.lake.pixel_years import Block, place_columns
from cpd_core.model.weights import Weights
from cpd_core.pipeline.detector import Detector
from cpd_core.pipeline.gaps import tiles_under_way
from cpd_core.pipeline.ingest import IngestRecord
from cpd_core.pipeline.reuse import Output, make_or_reuse, part_of
from cpd_core.pipeline.setup import Setup
from cpd_core.places.zones import ZoneReader, zone_sums
from cpd_core.storage.digest import digest
from cpd_core.storage.urls import name_of

Opened = TypeVar("Opened")

_open_files: dict[str, tuple[tuple[str, str], Any]] = {}
_opening = threading.Lock()


def calls_for(
    detector: Detector, blocks: Sequence[Block], weights: Weights, records: Sequence[IngestRecord]
) -> list[dict[str, Any]]:
    """The arguments of `decide` for each block."""
    setup, calls = detector.setup, []
    unfinished = tiles_under_way(setup.selection.season, setup.years, records)
    # Method `paper` replays the whole history of α.
    alpha = weights.alpha if detector.is_adaptive else weights.history
    for block in blocks:
        under_way, scores = str(block.tile) in unfinished, name_of(detector.scores_url(block))
        key = digest(setup.deciding_key, setup.years, scores, alpha, under_way)
        given = {"weights": weights, "under_way": under_way}
        calls.append({"detector": detector, "block": block, "key": key} | given)
    return calls


def decide(detector: Detector, block: Block, key: str, **more: Any) -> tuple[Tally, Checksums]:
    """Write a block's tables, or reuse them. Returns the block's sums and files."""
    make = partial(_decide, detector, block, **more)
    tally, files = make_or_reuse(detector.setup, part_of(block), key, make)
    return {tuple(row[:3]): row[3] for row in tally}, files


def _decide(
    detector: Detector,
    block: Block,
    weights: Weights,
    under_way: bool,
    reference: ReferenceReader | None,
    zones: ZoneReader | None,
) -> Output:
    """If the last season is `under_way`, results that depend on it are marked provisional."""
    setup, lake = detector.setup, detector.setup.lake
    method = detector.method
    pixels, scores = detector.read_scores(block)
    found = method.decide(scores, weights)
    provisional, provisional_events = np.zeros(len(pixels), bool), found.events.year < 0
    if under_way:
        provisional, provisional_events = method.provisional(scores, weights, found)
    places = place_columns(pixels, setup.selection.grid)
    tables = {
        "changes": changes.changes_table(places, found, setup.years, provisional),
        "events": events.events_table(places, found, setup.years, provisional_events),
        "posteriors": changes.posteriors_table(places, found, setup.years),
    }
    if detector.is_adaptive:
        tables["alerts"] = events.alerts_table(places, found.alerts)
        tables["trajectories"] = events.trajectories_table(places, found, setup.years)
    factors = (
        None if block.has_points else setup.selection.grid.area_factors(pixels.rows, pixels.cols)
    )
    tally = tally_areas(found, setup.years, provisional, factors)
    if reference:
        fractions = _opened("reference", setup, lambda: reference.open(setup.years))
        comparison = Comparison.of(found, fractions(pixels))
        tables["accuracy"] = _accuracy_table(places, comparison, setup.years)
        tally |= comparison.tally()
    files: Checksums = {}
    for name, table in tables.items():
        files |= changes.write_result(lake, name, setup.run_id, block.tile, block.name, table)
    if zones:
        sums = zone_sums(_opened("zones", setup, zones.open), pixels, found, setup.years, factors)
        files |= lake.write_with_checksum(zone_sums_url(setup, block), encode_table(sums))
    return [[*key, n] for key, n in tally.items()], files


def zone_sums_url(setup: Setup, block: Block) -> str:
    return setup.lake.work("decided", f"{setup.run_id}-{part_of(block)}-zones.parquet")


def _opened(what: str, setup: Setup, open_it: Callable[[], Opened]) -> Opened:
    """The result of `open_it`, which is called once for each run in each process."""
    run = setup.lake.root, setup.run_id
    with _opening:
        if what not in _open_files or _open_files[what][0] != run:
            _open_files[what] = run, open_it()
        return _open_files[what][1]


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
