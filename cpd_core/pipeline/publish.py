"""Write the maps, the summary tables and the report, and then make the run visible."""

import platform
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial, reduce
from importlib.metadata import version
from operator import or_

import numpy as np
import pyarrow as pa

from cpd_core.assess import breakdown
from cpd_core.assess.areas import MEASURES
from cpd_core.assess.sampling import estimates_table
from cpd_core.assess.scores import SCORE_DESCRIPTIONS, Tally, scores_of
from cpd_core.files.export import geopackage
from cpd_core.lake import manifest, runs
from cpd_core.lake.encoding import encode_table
from cpd_core.lake.layout import Checksums, Lake
from cpd_core.lake.maps import write_map
from cpd_core.lake.models import ModelFile
from cpd_core.lake.pixel_years import Block, pixels_of
from cpd_core.lake.zone_file import write_zones
from cpd_core.model.weights import Weights
from cpd_core.pipeline import compare
from cpd_core.pipeline.alerts import new_alerts
from cpd_core.pipeline.decide import zone_sums_url
from cpd_core.pipeline.detector import Detector
from cpd_core.pipeline.gaps import gap_notes, gap_warnings
from cpd_core.pipeline.ingest import IngestRecord
from cpd_core.pipeline.match import describe_steps
from cpd_core.pipeline.patches import find_patches
from cpd_core.pipeline.plan import Plan
from cpd_core.pipeline.reuse import Output, keys_of, make_or_reuse
from cpd_core.pipeline.warnings import (
    absent_classes,
    meaning_of_sizes,
    of_the_classes,
    of_the_method,
    of_the_reference,
    of_the_results,
    season_under_way,
)
from cpd_core.places.zones import zone_areas
from cpd_core.report import layers
from cpd_core.report.page import ESTIMATES, render_report
from cpd_core.storage.digest import digest
from cpd_core.storage.prefetch import on_threads

_INPUTS = ("tile", "year", "version", "days", "files")
_LIBRARIES = ("cpd", "numpy", "scipy", "numba", "pyarrow", "rasterio", "prefect")


@dataclass(frozen=True)
class Outcome:
    """The results of the steps before publishing."""

    detector: Detector
    records: list[IngestRecord]
    blocks: list[Block]
    weights: Weights
    tally: Tally
    counts: list[int]  # how many changes are new, and how many revised
    compared_with: str | None
    files: Checksums


def write_maps(
    detector: Detector, blocks: Sequence[Block], scored: bool, threads: int
) -> Checksums:
    """Write one tile's GeoTIFFs, or reuse them. `scored` says that the job has a reference."""
    setup = detector.setup
    make = partial(_write_maps, detector, blocks, scored, threads)
    key = digest(keys_of(setup, setup.run_id, blocks))
    return make_or_reuse(setup, f"{blocks[0].tile}-maps", key, make)[1]


def _write_maps(detector: Detector, blocks: Sequence[Block], scored: bool, threads: int) -> Output:
    setup, lake, tile = detector.setup, detector.setup.lake, blocks[0].tile
    grid, extent = setup.selection.grid, reduce(or_, (block.window for block in blocks))
    classes = detector.method.classes
    legends = layers.legends(
        setup.years, classes, scored, bool(detector.model_key), detector.is_adaptive
    )
    maps = {name: np.full(extent.shape, key.nodata, key.dtype) for name, key in legends.items()}

    def paint(block: Block) -> None:
        for name in ["changes", "accuracy"] if scored else ["changes"]:
            url = lake.result_file(name, setup.run_id, tile, block.name)
            table = lake.read_table(url, layers.COLUMNS if name == "changes" else None)
            if len(table):
                pixels = pixels_of(table, tile, grid)
                at = pixels.rows - extent.top, pixels.cols - extent.left
                for layer, codes in layers.encode(table, legends, classes).items():
                    maps[layer][at] = codes

    def write(name: str) -> Checksums:
        url = lake.map(setup.run_id, tile, name)
        return write_map(lake, url, maps[name], legends[name], grid, extent)

    on_threads(paint, blocks, threads)
    return None, reduce(or_, on_threads(write, maps, threads))


def publish_run(plan: Plan, outcome: Outcome) -> runs.Run:
    """Write the files that describe the whole run, and publish it. Returns its record."""
    run, lake, files = _describe(plan, outcome), plan.setup.lake, dict(outcome.files)
    tables = _summary_tables(run, outcome.tally)
    alerts, work = new_alerts(lake, run, outcome.blocks, bool(plan.rebuilds))
    patch_ids = pa.nulls(len(alerts or ()), pa.string())
    if not run.points:
        tables["patches"], ids = find_patches(lake, run, outcome.blocks, alerts)
        data = geopackage(tables["patches"], "patches", run.finished_at[:10], "MultiPolygon")
        files |= lake.write_with_checksum(lake.report(run.run_id, "patches.gpkg"), data)
        patch_ids = pa.array(ids, pa.string())
    if alerts is not None:
        # A loss with no patch is on land that was cleared already, such as a harvest.
        alerts = alerts.append_column("patch_id", patch_ids)
        tables["new_alerts"] = alerts = (
            alerts if run.points else alerts.filter(patch_ids.is_valid())
        )
    run = replace(run, new_alerts=len(alerts or ()), work=run.work + work)
    if plan.zones:
        outlines = plan.zones.open()
        sums = [lake.read_table(zone_sums_url(plan.setup, block)) for block in outcome.blocks]
        tables["zone_areas"] = zone_areas(outlines, sums, run.grid, run.points)
        files |= write_zones(lake, run, outlines.names, outlines.shapes, tables["zone_areas"])
    for name, table in tables.items():
        files |= lake.write_with_checksum(lake.result_file(name, run.run_id), encode_table(table))
    files |= write_report(lake, run)
    lake.write_json(record := lake.report(run.run_id, "run.json"), run.as_record())
    shared = [
        record,
        *(url for block in outcome.blocks for url in block.files + block.around if url),
    ]
    if run.model:
        shared.append(lake.model(run.model))
    manifest.publish(lake, run, files, shared)
    return run


def write_report(lake: Lake, run: runs.Run) -> Checksums:
    """Write the report, and the tables of estimates if a sample of the run has been assessed."""
    files = lake.write_with_checksum(lake.report(run.run_id), render_report(lake, run).encode())
    if estimates := lake.read_json(url := lake.report(run.run_id, ESTIMATES)):
        files |= lake.checksum_of(url, lake.storage.read(url))
        tables = {"estimates": estimates_table(estimates, run.pixel_hectares)}
        if "losses" in estimates:
            tables["loss_estimates"] = pa.Table.from_pylist(estimates["losses"], breakdown.SCHEMA)
        for name, table in tables.items():
            files |= lake.write_with_checksum(
                lake.result_file(name, run.run_id), encode_table(table)
            )
    return files


def _describe(plan: Plan, outcome: Outcome) -> runs.Run:
    setup, lake, detector, blocks = plan.setup, plan.setup.lake, outcome.detector, outcome.blocks
    method, validation, records = detector.method, {}, outcome.records
    if detector.model_key:
        trained = ModelFile.of_lake(lake, detector.model_key)
        validation = trained.validation | {"classes": list(trained.model.classes)}
    scores = scores_of(outcome.tally) if plan.reference else {}
    warnings = [
        *of_the_results(method, outcome.tally),
        *gap_warnings(
            setup.selection,
            setup.years,
            records,
            None if plan.points and setup.selection.own_grid else plan.region.tiles,
        ),
        *season_under_way(method, setup.selection.season, setup.years, records),
        *of_the_method(method, setup.years, outcome.weights, outcome.tally),
        *of_the_classes(validation, serious=True),
        *describe_steps(setup.selection, serious=True),
        *absent_classes(plan.job.detect, method),
        *plan.warnings,
        *(of_the_reference(outcome.tally) if plan.reference else []),
    ]
    notes = [
        *_of_the_comparison(plan, outcome.counts[1], outcome.compared_with),
        *gap_notes(setup.selection, setup.years, records, plan.job.last_year),
        *plan.notes,
        *describe_steps(setup.selection, serious=False),
        *of_the_classes(validation, serious=False),
    ]
    work = [detector.weights_url(blocks), *(url for b in blocks for url in detector.work_of(b))]
    work += [record.record_url(lake) for record in records]
    work += [record.sample_url(lake) for record in records if record.blocks]
    return runs.Run(
        run_id=setup.run_id,
        fingerprint=plan.fingerprint,
        previous=plan.setup.previous_id,
        finished_at=datetime.now(UTC).isoformat(),
        job=plan.job,
        years=list(setup.years),
        points=plan.points,
        tiles={
            str(tile): list(reduce(or_, (b.window for b in blocks if b.tile == tile)))
            for tile in dict.fromkeys(block.tile for block in blocks)
        },
        inputs=[
            {key: getattr(record, key) for key in (*_INPUTS, "pixels")}
            for record in outcome.records
        ],
        model=detector.model_key,
        has_trajectories=detector.is_adaptive,
        classes=list(method.classes),
        validation=validation,
        weights=outcome.weights,
        work=[*map(lake.path, work)],
        tallies=[[*key, value] for key, value in outcome.tally.items()],
        scores=scores,
        new_changes=outcome.counts[0],
        warnings=warnings,
        notes=notes,
        skipped=plan.skipped | {k: v for r in outcome.records for k, v in r.skipped.items()},
        versions={"python": platform.python_version()} | {n: version(n) for n in _LIBRARIES},
        sizes=meaning_of_sizes(method),
        revised_changes=outcome.counts[1],
        new_alerts=0,
        compared_with=outcome.compared_with,
        settings_key=plan.settings_key,
        scoring_key=setup.scoring_key,
        region_key=plan.region_key,
        ingest_redone=plan.ingest_redone,
        found_bands=[*setup.selection.bands],
        own_grid=setup.selection.own_grid,
        steps=setup.selection.steps,
        last_dates=compare.updated_last_dates(plan.past, plan.settings_key, setup, records),
    )


def _of_the_comparison(plan: Plan, revised: int, compared_with: str | None) -> Iterator[str]:
    past = plan.past
    if past.latest and compared_with != past.latest.run_id:
        yield (
            f"The settings differ from run {past.latest.run_id}'s, or cpd's version does. The "
            f"{revised:,} changes that this may explain are in revised_changes, not new_changes."
        )
    elif plan.setup.previous_id and not past.latest:
        yield "No earlier run can be read whole, so new_changes may repeat what was known."


def _summary_tables(run: runs.Run, tally: Tally) -> dict[str, pa.Table]:
    hectares = None if run.points else run.grid.pixel_hectares
    rows: dict[str, list[tuple[object, ...]]] = {
        "areas": [
            (
                measure,
                year,
                name,
                tally[f"{measure}_pixels", year, name],
                hectares and size * hectares,
            )
            for (measure, year, name), size in tally.items()
            if measure in MEASURES
        ],
        "scores": [
            (name, value, tally["among", None, name], SCORE_DESCRIPTIONS[name])
            for name, value in run.scores.items()
        ],
        "inputs": [tuple(map(unit.get, _INPUTS)) for unit in run.inputs],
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
