"""Find out from a finished run whether plots lost vegetation after a year."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import shapely

from cpd_core.errors import InputError
from cpd_core.grid.grid import Grid
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.region import on_grid, window_of
from cpd_core.grid.window import Window
from cpd_core.lake.layout import Lake
from cpd_core.lake.manifest import files_in, manifest_of, require_intact
from cpd_core.lake.pixel_years import Block, pixels_of
from cpd_core.lake.runs import Run
from cpd_core.model.adaptive.method import Adaptive
from cpd_core.model.adaptive.sensitivity import Sensitivity, sensitivity
from cpd_core.model.events import areas_of
from cpd_core.model.method import Scores
from cpd_core.model.places import look_up
from cpd_core.pipeline.monitor import monitor
from cpd_core.places.shares import shares_of, with_border_shares
from cpd_core.places.verdicts import Evidence, Verdict, parcel_verdict, plot_verdict
from cpd_core.query.explain import blocks_in, detector_of


def check(
    lake: Lake, run: Run, ids: Sequence[str], shapes: np.ndarray, after: int
) -> list[Verdict]:
    """Judge plots by a finished run of the default method.

    Args:
        lake: The run's lake.
        run: The run.
        ids: Each plot's id.
        shapes: Each plot's geometry in degrees, or None.
        after: The last year whose losses do not count.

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
    if not run.years[0] <= after < run.years[-1]:
        raise InputError(
            f"Run {run.run_id} covers {run.years[0]} to {run.years[-1]}, so --after must be from "
            f"{run.years[0]} to {run.years[-1] - 1}."
        )
    manifest = manifest_of(lake, run)
    grid, detector = run.grid, detector_of(lake, run)
    # Each parcel of a plot is judged alone, or a small one would pass for a sliver of the rest.
    placed, owner = shapely.get_parts(on_grid(grid, shapes), return_index=True)
    placed, within = shapely.get_parts(placed, return_index=True)
    method, start = detector.method, run.years.index(after) + 1
    assert isinstance(method, Adaptive)
    tree = shapely.STRtree(placed)
    parts: list[list[Evidence]] = [
        [Evidence(*np.empty((len(Evidence._fields), 0)))] for _ in placed
    ]
    for block in blocks_in(lake, run, run.tiles):
        top, left, bottom, right = block.window.grown(1)
        if not len(plots := tree.query(shapely.box(left, top, right, bottom))):
            continue
        is_stored = lake.path(detector.scores_url(block)) in run.work  # else it is an old run
        pixels, scores = (
            detector.read_scores(block) if is_stored else monitor(detector, block, False)
        )
        under = [_under(grid, placed[plot], pixels) for plot in plots]
        wanted = np.unique(np.concatenate([index for index, _ in under]))
        if len(wanted):
            require_intact(lake, files_in(manifest, ["events", "trajectories"], [block]))
            here, scores = pixels[wanted], scores.take(wanted)
            events = method.decide(scores, run.weights).events
            limits = sensitivity(scores, events, start, method.rules.classes_apart)
            found = _evidence(lake, run, block, here, scores, limits, after)
            for plot, (index, share) in zip(plots, under, strict=True):
                at = wanted.searchsorted(index)
                parts[plot].append(Evidence(share, *(column[at] for column in found[1:])))
    rows: list[list[Verdict]] = [[] for _ in ids]
    left, top, right, bottom = np.nan_to_num(shapely.bounds(placed)).T
    hectares = grid.pixel_hectares * grid.area_factors((top + bottom) / 2, (left + right) / 2)
    for plot, shape, part, size in zip(owner[within], placed, parts, hectares, strict=True):
        found = Evidence(*map(np.concatenate, zip(*part, strict=True)))
        outside = 1 - found.share.sum() / (shape.area or len(_cells_of(shape)))
        rows[plot].append(
            parcel_verdict(ids[plot], shape.area, outside, found, run.years[-1], float(size))
        )
    return [*map(plot_verdict, ids, rows)]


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


def _evidence(
    lake: Lake,
    run: Run,
    block: Block,
    pixels: Pixels,
    scores: Scores,
    limits: Sensitivity,
    after: int,
) -> Evidence:
    """Gather the pixels' published losses and chances. `limits` says what the run could miss."""

    def rows(name: str, *columns: str) -> list[np.ndarray]:
        """For the rows of these pixels in a table: each row's pixel, and then the columns."""
        url = lake.result_file(name, run.run_id, block.tile, block.name)
        table = lake.read_table(url, ["row", "col", "point_id", *columns])
        keys = pixels_of(table, block.tile, run.grid).keys
        index = look_up(keys, pixels.keys) if len(table) else np.empty(0, int)
        return [index[index >= 0], *(table[c].to_numpy()[index >= 0] for c in columns)]

    count, years = len(pixels), np.array(run.years)
    index, year, p_loss = rows("trajectories", "year", "p_loss")
    chance = np.bincount(index, p_loss * (year > after), count).clip(0, 1)
    index, kind, year, first, last, size, whole, further = rows(
        "events", "kind", "year", "first_year", "last_year", "size", "whole", "further"
    )
    loss = kind == "loss"
    lost = areas_of(index, ~loss, size, whole, further & bool(run.model))[0] * loss
    maybe = loss & (last > after)
    sure = maybe & (first > after) & ~further  # on cleared land, it may be a harvest
    earliest, latest = np.full(count, 9999), np.zeros(count, int)
    np.minimum.at(earliest, index[sure], first[sure])
    np.maximum.at(latest, index[sure], last[sure])
    return Evidence(
        np.ones(count),
        chance,
        np.bincount(index, lost * (year > after), count),
        np.bincount(index[sure], size[sure], count),
        np.where(latest > 0, earliest, 0),
        latest,
        limits.dip | (np.bincount(index[maybe], minlength=count) > 0),
        ((scores.observed > 0) * years).max(axis=1),
        limits.smallest,
        limits.gap,
        limits.barely_seen,
        limits.weather,
        limits.late_fall,
    )
