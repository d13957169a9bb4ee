"""Find out from a finished run whether plots lost forest after a cut-off."""

from collections.abc import Iterator, Sequence
from datetime import date
from functools import partial

import numpy as np
import pandas as pd
import shapely

from cpd_core.errors import InputError, counted, listed
from cpd_core.grid.grid import Grid
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.region import on_grid, window_of
from cpd_core.grid.window import Window
from cpd_core.lake.layout import Lake
from cpd_core.lake.losses import read_losses
from cpd_core.lake.manifest import files_in, manifest_of, require_intact
from cpd_core.lake.runs import Run
from cpd_core.model.adaptive.method import Adaptive
from cpd_core.pipeline.monitor import monitor
from cpd_core.places.shares import shares_of, with_border_shares
from cpd_core.plots.cutoff import Cutoff
from cpd_core.plots.evidence import Evidence, evidence_of
from cpd_core.plots.forest_map import ForestMap
from cpd_core.plots.overlay import Overlay, Parcels
from cpd_core.plots.verdicts import UNMAPPED, Verdict, parcel_verdicts, plot_verdicts
from cpd_core.query.explain import blocks_in, detector_of

_FEW_SEASONS = 3


def check(
    lake: Lake,
    run: Run,
    ids: Sequence[str],
    shapes: np.ndarray,
    after: date | int,
    forest: ForestMap | None = None,
) -> list[Verdict]:
    """Judge plots by a finished run of the default method.

    Args:
        lake: The run's lake.
        run: The run.
        ids: Each plot's id.
        shapes: Each plot's geometry in degrees, or None.
        after: The last date, or the last season, whose losses do not count.
        forest: What was forest then. Where it has no data, the run's own record decides.

    Returns:
        A verdict for each plot, in their order.
    """
    if not run.has_trajectories:
        raise InputError(
            f"Run {run.run_id} has no yearly chances of a loss. Run its job again, with the "
            "default method, adaptive."
        )
    if not run.grid.is_placed:
        raise InputError(
            f"The points of run {run.run_id} have no coordinates, so no plot can be placed."
        )
    grid, cutoff = run.grid, Cutoff.of(run, after)
    placed, owner = shapely.get_parts(on_grid(grid, shapes), return_index=True)
    placed, within = shapely.get_parts(placed, return_index=True)
    placed, plot = placed[~shapely.is_empty(placed)], owner[within][~shapely.is_empty(placed)]
    area = shapely.area(placed)
    extent = np.array([a or len(_cells_of(shape)) for a, shape in zip(area, placed, strict=True)])
    left, top, right, bottom = shapely.bounds(placed).T
    hectares = grid.pixel_hectares * grid.area_factors((top + bottom) / 2, (left + right) / 2)

    parcels = Parcels(plot, area, extent, hectares)
    rows = [
        parcel_verdicts(grid, over) for over in _overlays(lake, cutoff, placed, parcels, forest)
    ]
    return plot_verdicts([*ids], pd.concat(rows), forest.name if forest else "")


def remarks_on(
    verdicts: Sequence[Verdict], cutoff: Cutoff, forest: ForestMap | None
) -> Iterator[str]:
    """What a reader of these verdicts should know of the run and of the map."""
    run = cutoff.run
    if run.points:
        yield "This run is of points, so lost hectares count only the points' pixels."
    if (seasons := run.years.index(cutoff.year)) < _FEW_SEASONS:
        yield (
            f"The run has only {counted(seasons, 'season')} before the cut-off, so a green crop "
            "may pass for forest. A lower first_year in its job would help."
        )
    if not forest:
        return
    if ids := [row.plot_id for row in verdicts if row.forest_source not in (None, forest.name)]:
        yield (
            f"{forest.name} has no data for some or all of {len(ids):,} plot(s), so the record "
            f"says what was forest there: {listed(ids, 3)}."
        )
    if not any(row.forest_share for row in verdicts):
        yield f"{forest.name} has no forest on any plot. Check the map, and --forest-codes."
    if ids := [row.plot_id for row in verdicts if row.reason == UNMAPPED]:
        yield f"{len(ids):,} plot(s) have {UNMAPPED}, which does not count: {listed(ids, 3)}."


def _overlays(
    lake: Lake, cutoff: Cutoff, shapes: np.ndarray, parcels: Parcels, forest: ForestMap | None
) -> Iterator[Overlay]:
    """Yield each parcel once its last block has been read, so that memory stays small."""
    run, tree = cutoff.run, shapely.STRtree(shapes)
    manifest, detector, work = manifest_of(lake, run), detector_of(lake, run), {*run.work}
    method, on_map = detector.method, forest and forest.on(run.grid)
    assert isinstance(method, Adaptive)
    blocks, last = blocks_in(lake, run, run.tiles), np.full(len(shapes), -1)
    top, left, bottom, right = np.array([block.window.grown(1) for block in blocks]).T
    block_of, parcel_of = tree.query(shapely.box(left, top, right, bottom))
    np.maximum.at(last, parcel_of, block_of)
    yield (waiting := Overlay.empty(parcels)).only(last < 0)
    for number in np.unique(block_of):
        block, near = blocks[number], parcel_of[block_of == number]
        is_stored = lake.path(detector.scores_url(block)) in work  # else it is an old run
        pixels, scores = (
            detector.read_scores(block) if is_stored else monitor(detector, block, False)
        )
        indexes, shares = zip(*(_under(run.grid, shapes[n], pixels) for n in near), strict=True)
        wanted, at = np.unique(np.concatenate(indexes), return_inverse=True)
        if len(wanted):
            require_intact(lake, files_in(manifest, ["events"], [block]))
            pixels, losses = pixels[wanted], read_losses(lake, run, block)
            mapped = on_map(pixels) if on_map else np.full(len(pixels), np.nan)
            found = evidence_of(method, pixels, scores.take(wanted), losses, mapped, cutoff)
            parcel, found = near.repeat([*map(len, indexes)]), Evidence(*(c[at] for c in found))
            waiting = Overlay.join(
                [waiting, Overlay(parcels, parcel, np.concatenate(shares), found)]
            )
        yield waiting.only(last == number)
        waiting = waiting.take(last[waiting.parcel] > number)


def _under(grid: Grid, shape: shapely.Geometry, pixels: Pixels) -> tuple[np.ndarray, np.ndarray]:
    """Which of the pixels a shape touches, and the share of each that it takes."""
    window = window_of(shape).grown(1) & pixels.window
    near = np.flatnonzero(window.holds(pixels.rows, pixels.cols))
    if not len(near):
        return near, np.empty(0)
    shares = with_border_shares(grid, window, partial(_shares_of, shape))
    share = shares[pixels.rows[near] - window.top, pixels.cols[near] - window.left]
    return near[share > 0], share[share > 0]


def _shares_of(shape: shapely.Geometry, window: Window) -> np.ndarray:
    if shape.area:
        return shares_of(shape, window)
    cols, rows = _cells_of(shape).T  # points or a line, which stand for their whole pixels
    inside, shares = window.holds(rows, cols), np.zeros(window.shape)
    shares[rows[inside] - window.top, cols[inside] - window.left] = 1
    return shares


def _cells_of(shape: shapely.Geometry) -> np.ndarray:
    return np.unique(shapely.get_coordinates(shapely.segmentize(shape, 0.2)).astype(int), axis=0)
