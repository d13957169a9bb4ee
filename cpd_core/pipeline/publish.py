"""Maps, summaries and the report, and last the record that makes the run visible."""

import platform
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import reduce
from importlib.metadata import version
from operator import or_

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpd_core.assess.areas import MEASURES
from cpd_core.assess.scores import MEANINGS, Tally, scores_of
from cpd_core.lake import runs
from cpd_core.lake.changes import write_result
from cpd_core.lake.layout import Lake
from cpd_core.lake.maps import write_map
from cpd_core.lake.models import ModelFile
from cpd_core.lake.pixel_years import Block, pixels_of
from cpd_core.model.results import STATUSES
from cpd_core.model.weights import Weights
from cpd_core.pipeline.detect import Detector
from cpd_core.pipeline.gaps import gap_warnings
from cpd_core.pipeline.ingest import Ingested
from cpd_core.pipeline.plan import Plan
from cpd_core.report import layers
from cpd_core.report.page import render_report

_LIBRARIES = ("cpd", "numpy", "scipy", "numba", "pyarrow", "rasterio", "prefect")
_EVENT = ["row", "col", "lon", "lat", "point_id", "status", "change_year", "recovery_year"]
_NEW_COLUMNS = [*_EVENT, "to_class", "p_change", "fraction", "provisional"]


@dataclass(frozen=True)
class Outcome:
    """What the stages before publishing hand on."""

    detector: Detector
    receipts: list[Ingested]
    blocks: list[Block]
    weights: Weights
    tally: Tally


def publish_tile(detector: Detector, blocks: Sequence[Block], previous: str | None) -> int:
    """Write one tile's maps and its new changes. Returns how many changes are new."""
    setup, lake, tile = detector.setup, detector.setup.lake, blocks[0].tile
    grid, extent = setup.region.grid, reduce(or_, (block.window for block in blocks))
    classes = detector.method().model.classes
    legends = layers.legends(setup.years, classes, with_reference=bool(setup.reference_key))
    is_map = blocks[0].name.startswith("r")
    maps = {
        name: np.full(extent.shape, legend.nodata, legend.dtype)
        for name, legend in legends.items()
        if is_map
    }
    known = _dated(lake, lake.result("changes", previous, tile)) if previous else None
    count = 0
    for block in blocks:
        for name in ["changes", "accuracy"] if setup.reference_key else ["changes"]:
            url = f"{lake.result(name, setup.run_id, tile)}/{block.name}.parquet"
            columns = _NEW_COLUMNS if name == "changes" else None
            table = lake.read_table(url, columns)
            if is_map and len(table):
                pixels = pixels_of(table, tile, grid)
                at = pixels.rows - extent.top, pixels.cols - extent.left
                for layer, codes in layers.encode(table, legends, classes).items():
                    maps[layer][at] = codes
            if name == "changes":
                new = table.filter(pc.is_valid(table["change_year"]))
                if known is not None:
                    new = new.filter(pc.invert(pc.is_in(_event_keys(new), known)))
                if len(new) or block is blocks[0]:  # one file at least, so the table can be read
                    write_result(lake, "new_changes", setup.run_id, tile, block.name, new)
                count += len(new)
    for name, values in maps.items():
        write_map(lake, lake.map(setup.run_id, tile, name), values, legends[name], grid, extent)
    return count


def _dated(lake: Lake, folder: str) -> pa.Array:
    keys = [pa.array([], pa.string())]
    for file in lake.storage.children(folder):
        if file.name.endswith(".parquet"):
            table = lake.read_table(file.url, _EVENT)
            keys += _event_keys(table.filter(pc.is_valid(table["change_year"]))).chunks
    return pa.concat_arrays(keys)


def _event_keys(table: pa.Table) -> pa.ChunkedArray:
    """A change is the same if its place, status and years are."""
    parts = [table[name].cast(pa.string()) for name in _EVENT if name not in ("lon", "lat")]
    return pc.binary_join_element_wise(*parts, "|", null_handling="replace")


def publish_run(plan: Plan, outcome: Outcome, new_changes: int) -> runs.Run:
    run = _describe(plan, outcome, new_changes)
    lake = plan.setup.lake
    for name, table in _summary_tables(run, outcome.tally).items():
        lake.write_table(f"{lake.result(name, run.run_id)}/part.parquet", table)
    lake.storage.write(lake.report(run.run_id), render_report(lake, run).encode())
    runs.publish(lake, run)
    return run


def _describe(plan: Plan, outcome: Outcome, new_changes: int) -> runs.Run:
    setup, lake, detector, blocks = plan.setup, plan.setup.lake, outcome.detector, outcome.blocks
    trained = ModelFile.read(lake.storage, lake.model(detector.model_key))
    classes = detector.method().model.classes
    scores = scores_of(outcome.tally) if setup.reference_key else {}
    warnings = gap_warnings(setup, outcome.receipts) + trained.validation["warnings"]
    warnings += _doubts(plan, outcome, classes)
    work = detector.work(blocks)
    work += [url for r in outcome.receipts for url in (r.receipt_url(lake), r.sample_url(lake))]
    return runs.Run(
        run_id=setup.run_id,
        fingerprint=plan.fingerprint,
        previous=plan.previous_id,
        finished_at=datetime.now(UTC).isoformat(),
        job=setup.job,
        years=list(setup.years),
        points=bool(plan.tile_years[0].tables),
        tiles={
            str(tile): list(reduce(or_, (b.window for b in blocks if b.tile == tile)))
            for tile in dict.fromkeys(block.tile for block in blocks)
        },
        inputs=[
            {key: getattr(receipt, key) for key in ("tile", "year", "version", "days", "files")}
            for receipt in outcome.receipts
        ],
        model=detector.model_key,
        calibration=detector.calibration_key,
        classes=list(classes),
        validation=trained.validation | {"classes": list(trained.model.classes)},
        weights=outcome.weights,
        work=[url.removeprefix(f"{lake.root}/") for url in work],
        tallies=[[*key, value] for key, value in outcome.tally.items()],
        scores=scores,
        new_changes=new_changes,
        warnings=warnings,
        skipped=plan.skipped | {k: v for r in outcome.receipts for k, v in r.skipped.items()},
        versions={"python": platform.python_version()} | {n: version(n) for n in _LIBRARIES},
    )


def _doubts(plan: Plan, outcome: Outcome, classes: Sequence[str]) -> Iterator[str]:
    job, tally = plan.setup.job, outcome.tally
    if absent := sorted(set(job.detect.change_classes or []) - set(classes)):
        yield f"The region has no stable pixels of {', '.join(absent)} to train on."
    if not outcome.weights.converged:
        yield f"α had not settled after {outcome.weights.iterations} iterations."
    counts = {status: tally["status", None, status] for status in STATUSES}
    if counts["never_background"] + counts["no_data"] > 0.98 * sum(counts.values()):
        yield f"Hardly any pixel was ever {classes[0]}. Check the region, bands and training data."
    if job.reference and not tally["among", None, "concordance"]:
        yield "The reference covers none of the pixels, so nothing was scored."
    elif job.reference and not tally["hits", None, "no_change_accuracy"]:
        yield "The reference has no background in any year. Check reference.background."
    if plan.previous_id:
        before = runs.read_run(plan.setup.lake, plan.previous_id).job
        if (before.selection, before.detect) != (job.selection, job.detect):
            yield "The settings differ from the last run's, so some new changes may be their doing."


def _summary_tables(run: runs.Run, tally: Tally) -> dict[str, pa.Table]:
    hectares = None if run.points else run.job.selection.product.grid.pixel_hectares
    rows: dict[str, list[tuple[object, ...]]] = {
        "areas": [
            (measure, year, name, size, hectares and size * hectares)
            for (measure, year, name), size in tally.items()
            if measure in MEASURES
        ],
        "scores": [
            (name, value, tally["among", None, name], MEANINGS[name])
            for name, value in run.scores.items()
        ],
        "inputs": [tuple(unit.values()) for unit in run.inputs],
    }
    text, whole, real = pa.string(), pa.int32(), pa.float64()
    schemas = {
        "areas": {
            "measure": text,
            "year": whole,
            "to_class": text,
            "pixels": real,
            "hectares": real,
        },
        "scores": {"score": text, "value": real, "among": real, "meaning": text},
        "inputs": {
            "tile": text,
            "year": whole,
            "version": text,
            "days": pa.list_(whole),
            "files": pa.list_(text),
        },
    }
    return {
        name: pa.Table.from_pylist(
            [dict(zip(schemas[name], row, strict=True)) for row in table], pa.schema(schemas[name])
        )
        for name, table in rows.items()
        if table
    }
