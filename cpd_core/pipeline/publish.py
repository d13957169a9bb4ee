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
from cpd_core.files.storage import MissingError
from cpd_core.lake import runs
from cpd_core.lake.changes import write_result
from cpd_core.lake.events import CHANGE, SPELL, every_change, key_of
from cpd_core.lake.layout import Lake
from cpd_core.lake.maps import write_map
from cpd_core.lake.models import ModelFile
from cpd_core.lake.pixel_years import Block, pixels_of
from cpd_core.model.weights import Weights
from cpd_core.modis.grid import Tile
from cpd_core.pipeline.detect import Detector
from cpd_core.pipeline.doubts import doubts, meaning_of_sizes
from cpd_core.pipeline.gaps import gap_warnings
from cpd_core.pipeline.ingest import Ingested
from cpd_core.pipeline.plan import Plan
from cpd_core.report import layers
from cpd_core.report.page import render_report

_LIBRARIES = ("cpd", "numpy", "scipy", "numba", "pyarrow", "rasterio", "prefect")
_SAME_CHANGE = ["row", "col", "point_id", *SPELL]


@dataclass(frozen=True)
class Outcome:
    """What the stages before publishing hand on."""

    detector: Detector
    receipts: list[Ingested]
    blocks: list[Block]
    weights: Weights
    tally: Tally


def publish_tile(
    detector: Detector, blocks: Sequence[Block], previous: str | None, trajectories: bool
) -> int:
    """Write one tile's maps and its new changes. Returns how many changes are new."""
    if blocks[0].name.startswith("r"):
        _write_maps(detector, blocks, trajectories)
    setup, lake, tile = detector.setup, detector.setup.lake, blocks[0].tile
    keys = [pa.array([], pa.string())]
    for file in lake.storage.children(lake.result("changes", previous, tile)) if previous else []:
        if previous and file.name.endswith(".parquet"):
            keys += key_of(_changes_in(lake, previous, tile, file.name), _SAME_CHANGE).chunks
    known, count = pa.concat_arrays(keys), 0
    for block in blocks:
        new = _changes_in(lake, setup.run_id, tile, f"{block.name}.parquet")
        if len(known):
            new = new.filter(pc.invert(pc.is_in(key_of(new, _SAME_CHANGE), known)))
        if len(new) or block is blocks[0]:  # one file at least, so the table can be read
            write_result(lake, "new_changes", setup.run_id, tile, block.name, new)
        count += len(new)
    return count


def _changes_in(lake: Lake, run_id: str, tile: Tile, file: str) -> pa.Table:
    changes = lake.read_table(f"{lake.result('changes', run_id, tile)}/{file}", CHANGE)
    try:
        return every_change(
            changes, lake.read_table(f"{lake.result('events', run_id, tile)}/{file}")
        )
    except MissingError:  # a run of format 1
        return every_change(changes, None)


def _write_maps(detector: Detector, blocks: Sequence[Block], trajectories: bool) -> None:
    setup, lake, tile = detector.setup, detector.setup.lake, blocks[0].tile
    grid, extent = setup.region.grid, reduce(or_, (block.window for block in blocks))
    classes, scored = detector.method().classes, bool(setup.reference_key)
    legends = layers.legends(setup.years, classes, scored, bool(detector.model_key), trajectories)
    maps = {name: np.full(extent.shape, key.nodata, key.dtype) for name, key in legends.items()}
    for block in blocks:
        for name in ["changes", "accuracy"] if scored else ["changes"]:
            url = f"{lake.result(name, setup.run_id, tile)}/{block.name}.parquet"
            table = lake.read_table(url, layers.COLUMNS if name == "changes" else None)
            if len(table):
                pixels = pixels_of(table, tile, grid)
                at = pixels.rows - extent.top, pixels.cols - extent.left
                for layer, codes in layers.encode(table, legends, classes).items():
                    maps[layer][at] = codes
    for name, values in maps.items():
        write_map(lake, lake.map(setup.run_id, tile, name), values, legends[name], grid, extent)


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
    method, validation = detector.method(), {}
    if detector.model_key:
        trained = ModelFile.read(lake.storage, lake.model(detector.model_key))
        validation = trained.validation | {"classes": list(trained.model.classes)}
    scores = scores_of(outcome.tally) if setup.reference_key else {}
    warnings = gap_warnings(setup, outcome.receipts) + validation.get("warnings", [])
    warnings += doubts(setup.job, setup.years, method, outcome.weights, outcome.tally)
    warnings += _settings_differ(plan)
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
        classes=list(method.classes),
        validation=validation,
        weights=outcome.weights.within(range(0), range(0)),
        work=[url.removeprefix(f"{lake.root}/") for url in work],
        tallies=[[*key, value] for key, value in outcome.tally.items()],
        scores=scores,
        new_changes=new_changes,
        warnings=warnings,
        skipped=plan.skipped | {k: v for r in outcome.receipts for k, v in r.skipped.items()},
        versions={"python": platform.python_version()} | {n: version(n) for n in _LIBRARIES},
        sizes=meaning_of_sizes(method),
    )


def _settings_differ(plan: Plan) -> Iterator[str]:
    if plan.previous_id:
        before, job = runs.read_run(plan.setup.lake, plan.previous_id), plan.setup.job
        ours = job.selection, job.detect, bool(job.training)
        if (before.job.selection, before.job.detect, bool(before.model)) != ours:
            yield "The settings differ from the last run's, so some new changes may be their doing."
        elif before.versions["cpd"] != plan.setup.release:
            yield (
                f"The last run was made by cpd {before.versions['cpd']}, so some new changes may "
                "be the upgrade's doing."
            )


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
