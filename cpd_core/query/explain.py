"""Gather all that a finished run knows of one pixel."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cpd_core.errors import InputError, did_you_mean
from cpd_core.grid.grid import Tile
from cpd_core.grid.pixels import Pixels
from cpd_core.lake.layout import Lake
from cpd_core.lake.manifest import files_in, manifest_of, require_intact
from cpd_core.lake.pixel_result import read_detection, rows_of_pixel
from cpd_core.lake.pixel_years import Block, read_block
from cpd_core.lake.runs import Run
from cpd_core.lake.sql import connect
from cpd_core.model.adaptive.line import Line
from cpd_core.model.adaptive.robust import median
from cpd_core.model.imputation import impute
from cpd_core.model.places import look_up
from cpd_core.model.results import Detection
from cpd_core.pipeline.detector import Detector
from cpd_core.pipeline.ingest import blocks_of, read_ingest_record
from cpd_core.pipeline.setup import Setup
from cpd_core.report.pixel import PixelHistory


def locate(lake: Lake, run: Run, place: tuple[float, float] | str) -> Pixels:
    """The pixel under a longitude and latitude, or the point with an id."""
    grid = run.grid
    if not isinstance(place, str):
        if not grid.is_placed:
            raise InputError(f"Run {run.run_id} has no coordinates. Name a point with --point.")
        return Pixels(*grid.pixel_at(np.array([place[0]]), np.array([place[1]])))
    query = "select tile, row, col from changes where point_id = ?"
    found = connect(lake, run, query).execute(query, [place]).fetchone()
    if found is None:
        query = "select point_id from changes where point_id is not null"
        ids = [name for (name,) in connect(lake, run, query).execute(query).fetchall()]
        hint = did_you_mean(place, ids) if ids else "It has pixels: give a longitude and latitude."
        raise InputError(f"Run {run.run_id} has no point '{place}'. {hint}")
    corner = grid.window(Tile.parse(found[0]))
    return Pixels(
        np.array([corner.top + found[1]]), np.array([corner.left + found[2]]), np.array([place])
    )


def detector_of(lake: Lake, run: Run) -> Detector:
    """The method of a finished run, with the addresses of its stored work."""
    setup = Setup(lake, run.selection, run.job.detect, (*run.years,), run.run_id, run.scoring_key)
    return Detector(setup, run.model)


def blocks_in(lake: Lake, run: Run, tiles: Collection[str]) -> list[Block]:
    """The blocks of a run in these tiles."""
    units = [unit for unit in run.inputs if unit["tile"] in tiles]
    records = [read_ingest_record(lake, u["tile"], u["year"], u["version"]) for u in units]
    return blocks_of(lake, run.years, records) if records else []


def explain(lake: Lake, run: Run, target: Pixels) -> PixelHistory:
    """The series and results of one pixel. The results are read from the published tables."""
    detector = detector_of(lake, run)
    block, pixel, x = _find(lake, run, target)
    tables = "changes", "posteriors", "events", "trajectories", "accuracy", "alerts"
    require_intact(lake, files_in(manifest_of(lake, run), tables, [block]))
    found = read_detection(lake, run, block, pixel, x)
    accuracy = rows_of_pixel(lake, run, "accuracy", block, pixel)
    reference = np.array(accuracy[0]["reference_fractions"], float) if accuracy else None
    joint = _by_year_and_class(detector, run, block, pixel, found)
    imputed, spread, fitted, background = _profiles(detector, found, x)
    alerts = rows_of_pixel(lake, run, "alerts", block, pixel)
    return PixelHistory(
        run, pixel, found, joint, x, imputed, spread, fitted, background, reference, alerts
    )


def _find(lake: Lake, run: Run, target: Pixels) -> tuple[Block, Pixels, np.ndarray]:
    """Its block, its place and id, and its series (year, band, date)."""
    selection = run.selection
    near = {str(tile) for tile in selection.grid.tiles(target.window)}
    for block in blocks_in(lake, run, near):
        if block.window & target.window:
            read = read_block(lake, block, selection)
            keys = read.pixels.places if target.ids is None else read.pixels.keys
            if (index := int(look_up(target.keys, keys)[0])) >= 0:
                return block, read.pixels[index : index + 1], read.series(index, index + 1)[0]
    fix = "name one with --point" if run.points else "check the signs and order of --lon and --lat"
    raise InputError(
        f"Run {run.run_id} has no pixel there. It covers parts of {', '.join(run.tiles)}; {fix}."
    )


def _by_year_and_class(
    detector: Detector, run: Run, block: Block, pixel: Pixels, found: Detection
) -> np.ndarray:
    """The chance (year, class) of a loss."""
    joint = np.zeros((len(run.years), len(run.classes)))
    if run.job.detect.method == "adaptive":  # it names the class once the year is settled
        losses = found.events.take(~found.events.regrowth)
        joint[:] = found.p_class[0]
        for first, last, g in zip(
            losses.first_year, losses.last_year, losses.to_class, strict=True
        ):
            joint[first : last + 1] = np.arange(len(run.classes)) == max(g, 1)
    else:
        # Deciding as if the new class were known gives the year's posterior within that class.
        method, (pixels, scores) = detector.method, detector.read_scores(block)
        scores = scores.take(look_up(pixel.keys, pixels.keys))
        for g, sure in enumerate(np.eye(len(run.classes) - 1).clip(1e-300).tolist(), start=1):
            given = method.decide(scores, replace(run.weights, alpha=sure, history=[sure]))
            joint[:, g] = given.p_change_year[0] * found.p_class[0, g]
            joint[:, g] /= max(given.p_change[0], 1e-30)
    return joint * found.p_loss[0, :, None] / np.maximum(joint.sum(axis=1, keepdims=True), 1e-30)


def _profiles(detector: Detector, found: Detection, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """x filled in, the spread of what was filled, and the fitted and background profiles."""
    settings, method = detector.setup.settings, detector.method
    model, classes, changed = method.model, found.class_by_year[0], found.changed[0]
    line = Line.of_classes(model) if model else Line.of_vegetation(method.bands, x.shape[-1])
    background = line.origin
    if settings.method == "adaptive":
        own = median(x[~changed], axis=0)
        own = np.where(np.isnan(own) & (model is None), median(own)[:, None], own)
        background = np.where(np.isnan(own), background, own)
    background = np.broadcast_to(background, x.shape)
    share = changed * np.nan_to_num(found.fraction[0], nan=1)
    lost = np.where(np.isnan(found.cover[0]), share, 1 - found.cover[0])
    if model is None:
        lost -= median(lost[~changed], empty=0)
        fitted = background + lost[:, None, None] * line.direction
        return x, np.zeros_like(x), fitted, background
    fitted = background + (lost * changed)[:, None, None] * (model.means[classes] - background)
    whole = classes * found.cleared[0]
    shift = fitted - model.means[whole]
    filled, spread = impute(model, x - shift, whole, settings.kappa_0, settings.kappa_c)
    return filled + shift, spread, fitted, background
