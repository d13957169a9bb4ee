"""Gather all that a finished run knows of one pixel."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from cpd_core.errors import InputError
from cpd_core.lake.layout import Lake
from cpd_core.lake.pixel_years import read_years
from cpd_core.lake.runs import Run
from cpd_core.lake.sql import connect
from cpd_core.model.imputation import impute
from cpd_core.model.places import look_up
from cpd_core.modis.grid import Tile
from cpd_core.modis.pixels import Pixels
from cpd_core.modis.region import Region
from cpd_core.pipeline.detect import Detector, surroundings, with_margin
from cpd_core.pipeline.ingest import Ingested, blocks_of, read_receipt
from cpd_core.pipeline.plan import Setup
from cpd_core.report.pixel import PixelStory


def locate(lake: Lake, run: Run, place: tuple[float, float] | str) -> Pixels:
    """The pixel under a longitude and latitude, or the point with an id."""
    grid = run.job.selection.product.grid
    if not isinstance(place, str):
        return Pixels(*grid.pixel_at(np.array([place[0]]), np.array([place[1]])))
    query = "select lon, lat from changes where point_id = ?"
    found = connect(lake, run, query).execute(query, [place]).fetchone()
    if found is None:
        raise InputError(f"Run {run.run_id} has no point '{place}'. See `point_id` in `changes`.")
    return Pixels(*grid.pixel_at(*np.array(found)[:, None]), np.array([place]))


def explain(lake: Lake, run: Run, target: Pixels) -> PixelStory:
    job = run.job.model_copy(update={"lake": lake.root, "lake_access": lake.storage.access})
    selection, grid = job.selection, job.selection.product.grid
    setup = Setup(job, Region(grid), tuple(run.years), run.run_id, release=run.versions["cpd"])
    detector = Detector(setup, run.model, run.calibration)
    near = {str(tile) for tile in grid.tiles(target.window.grown(1))}
    units = [Ingested(u["tile"], u["year"], u["version"]) for u in run.inputs if u["tile"] in near]
    receipts = [receipt for unit in units if (receipt := read_receipt(lake, unit))]
    blocks = blocks_of(lake, run.years, receipts) if receipts else []
    for block, around in zip(blocks, surroundings(setup, blocks), strict=True):
        if not block.window & target.window:
            continue
        pixels, scores, neighbours = with_margin(detector, block, around)
        keys = pixels.places if target.ids is None else pixels.keys
        if (index := int(look_up(target.keys, keys)[0])) >= 0:
            break
    else:
        raise InputError(
            f"Run {run.run_id} has no pixel there. It covers parts of {', '.join(run.tiles)}; "
            f"{'name one with --point' if run.points else 'check the signs of --lon and --lat'}."
        )

    method, one = detector.method(), slice(index, index + 1)
    found = method.decide(scores, run.weights, neighbours)[one]
    # Deciding as if the new class were known gives the year's posterior within that class.
    joint = np.zeros((len(run.years), len(run.classes)))
    for g, sure in enumerate(np.eye(len(run.classes) - 1).clip(1e-300).tolist(), start=1):
        given = method.decide(scores.take(one), replace(run.weights, alpha=sure, history=[sure]))
        joint[:, g] = given.p_change_year[0] * found.p_class[0, g] / max(given.p_change[0], 1e-30)
    # A spatial prior moves weight between the years, and not between the classes of a year.
    joint *= found.p_change_year[0, :, None] / np.maximum(joint.sum(axis=1, keepdims=True), 1e-30)

    x = read_years(lake, block.tile, block.files, selection).series(index, index + 1)[0]
    share = np.where(found.changed[0], np.nan_to_num(found.fraction[0], nan=1), 0)[:, None, None]
    classes, means = found.class_by_year[0], method.model.means
    background = method.background_profile(x, ~found.changed[0])
    fitted = background + share * (means[classes] - background)
    whole = np.where(share[:, 0, 0] >= 0.5, classes, 0)
    shift = fitted - means[whole]
    filled, spread = impute(method.model, x - shift, whole, job.detect.kappa_0, job.detect.kappa_c)
    reference = _reference(lake, run, block.tile, block.name, pixels[one])
    return PixelStory(
        run, pixels[one], found, joint, x, filled + shift, spread, fitted, background, reference
    )


def _reference(lake: Lake, run: Run, tile: Tile, block: str, pixel: Pixels) -> np.ndarray | None:
    if not run.scores:
        return None
    side = run.job.selection.product.grid.side
    table = lake.read_table(f"{lake.result('accuracy', run.run_id, tile)}/{block}.parquet")
    same = (pc.field("row") == pixel.rows[0] % side) & (pc.field("col") == pixel.cols[0] % side)
    if pixel.ids is not None:
        same &= pc.field("point_id") == str(pixel.ids[0])
    rows = table.filter(same)["reference_fractions"].to_pylist()
    return np.array(rows[0], float) if rows else None
