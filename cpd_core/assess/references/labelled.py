"""Read labelled points, and match them to the imagery by id or else by position."""

import difflib
import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import shapely

from cpd_core.errors import InputError, did_you_mean
from cpd_core.files.table import Table, plain
from cpd_core.files.values import YEAR
from cpd_core.files.vectors import read as vectors
from cpd_core.grid.grid import Grid
from cpd_core.grid.pixels import Pixels
from cpd_core.job.schema import Reference
from cpd_core.model.places import look_up
from cpd_core.products.season import Season
from cpd_core.sources.periods import outside_the_seasons, years_of
from cpd_core.sources.tables.rows import positions_of
from cpd_core.storage.store import Storage


def points(
    storage: Storage,
    reference: Reference,
    grid: Grid,
    season: Season,
    years: Sequence[int],
    warnings: list[str],
) -> Callable[[Pixels], np.ndarray]:
    """Open a table or vector file of labelled points. See `ReferenceReader.open` for the result."""
    table, placed = _read_points(storage, reference, grid, warnings)
    background = [str(name) for name in reference.background]
    states = _states(table, np.array(years), background, season, warnings)
    id_column, by_id, by_place = table.filled("id"), None, None
    if placed is not None:
        by_place = _merge(table, placed.places, states, strict=False)
        if id_column is not None and not _are_ids(table.text(id_column, required=False), placed):
            warnings.append(
                f"The reference's column {table.cells.column_names[id_column]} is blank for some "
                "points, or the same for points far apart, so they were matched by place."
            )
            id_column = None
    if id_column is not None:
        ids = table.text(id_column)
        by_id = _merge(table, ids, states, strict=True)
        if placed is not None:
            placed = Pixels(placed.rows, placed.cols, ids)[np.unique(ids, return_index=True)[1]]

    def fractions(pixels: Pixels) -> np.ndarray:
        if by_place is None and pixels.ids is None:
            raise table.lacks("lon", ["longitude"])
        shares = np.full((len(pixels), len(years)), np.nan)
        for wanted, merged in (pixels.places, by_place), (pixels.ids, by_id):
            if wanted is not None and merged is not None:
                found = look_up(wanted, merged[0])
                shares[found >= 0] = merged[1][found[found >= 0]]
        if placed is not None and placed.ids is not None and pixels.ids is not None:
            _require_same_places(table, pixels, placed)
        return shares

    return fractions


def _read_points(
    storage: Storage, reference: Reference, grid: Grid, warnings: list[str]
) -> tuple[Table, Pixels | None]:
    """The rows, and the pixel of each. A table with ids need not have positions."""
    url = reference.urls[0]
    if url.lower().endswith(vectors.SUFFIXES):
        features = vectors.read_labelled(storage, url, reference, reference.layer, warnings)
        lon, lat = shapely.get_coordinates(shapely.point_on_surface(features.shapes)).T
        return features.attributes, Pixels(*grid.pixel_at(lon, lat))
    table = Table.read(storage, url, reference)
    has_positions = table.has("lon") or table.has("geometry") or _has_degrees(table)
    if (has_positions and grid.is_placed) or table.filled("id") is None:
        return table, Pixels(*grid.pixel_at(*positions_of(table)))
    return table, None


def _has_degrees(table: Table) -> bool:
    """Columns named x and y may also hold metres, or the numbers of pixels."""
    with suppress(InputError):
        return bool((np.array(table.positions()) % 1).any())
    return False


def _are_ids(ids: np.ndarray, points: Pixels) -> bool:
    """Whether every point has an id, and each id one place."""
    _, first, index = np.unique(ids, return_index=True, return_inverse=True)
    same_id = points[first[index]]
    apart = np.hypot(points.rows - same_id.rows, points.cols - same_id.cols)
    return bool((ids != "").all() and (apart <= 1.5).all())


def _require_same_places(table: Table, ours: Pixels, theirs: Pixels) -> None:
    """Two files that each number their points from 1 share ids by chance."""
    found = look_up(ours.keys, theirs.keys)
    apart = np.hypot(ours.rows - theirs.rows[found], ours.cols - theirs.cols[found]) * (found >= 0)
    if (apart > 3).any():
        raise InputError(
            f"{table.name} has the point '{ours.keys[apart.argmax()]}' {apart.max():.0f} pixels "
            "from the imagery's point of that id. Correct it, or remove the ids to match by place."
        )


def _states(
    table: Table, years: np.ndarray, background: Sequence[str], season: Season, warnings: list[str]
) -> np.ndarray:
    """An array (row, year): 1 for changed, 0 for background, and NaN outside the row's years.

    A row with no years applies to all. Its label then has the year of change, as in cleared2014.
    """
    labels = table.text(table.require("label"))
    names, index = np.unique(labels, return_inverse=True)
    usual = {plain(name) for name in background}
    intact = np.array([bool({plain(n), plain(YEAR.sub("", n))} & usual) for n in names])[index]
    stated = [YEAR.search(name) for name in names]
    cleared_in = np.array([int(found[0]) if found else 0 for found in stated])[index]
    if not intact.any() and not cleared_in.all():
        raise InputError(
            f"{table.name} has no label '{background[0]}'. Set reference.background. "
            + did_you_mean(background[0], names.tolist())
        )
    for name in background:
        typos = np.array([_is_similar(label, name) for label in names])[index] & ~intact
        if typos.any():
            row = int(typos.argmax())
            raise table.fault(
                row,
                f"{str(labels[row])!r} would count as a change, but looks like a typo for "
                f"'{name}'. Correct it, or give its class a name that is less alike",
            )
    if periods := years_of(table, season, needed=False):
        warnings += outside_the_seasons(table.name, periods)
        first, last = (each[:, None] for each in periods)
        changed = ~intact[:, None] & (table.has("year") | (years >= cleared_in[:, None]))
        return np.where((first <= years) & (years <= last), changed, np.nan)
    undated = ~intact & (cleared_in == 0)
    if undated.any():
        row = int(undated.argmax())
        raise table.fault(
            row,
            f"'{labels[row]}' is not background and has no year. Add a year column, or write "
            "the year of the change in the label, as in cleared2014",
        )
    return (~intact[:, None] & (years >= cleared_in[:, None])).astype(float)


def _is_similar(label: str, name: str) -> bool:
    bare = re.sub(r"<[^>]*>|\x1b\[[\d;]*m", "", label)
    return difflib.SequenceMatcher(None, plain(bare), plain(name)).ratio() > 0.9


def _merge(
    table: Table, keys: np.ndarray, states: np.ndarray, strict: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, and the mean state of each. If `strict`, their rows must agree."""
    distinct, index = np.unique(keys, return_inverse=True)
    sums, counts = np.zeros((2, len(distinct), states.shape[1]))
    np.add.at(sums, index, np.nan_to_num(states))
    np.add.at(counts, index, np.isfinite(states))
    merged = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
    conflicts = (np.abs(merged[index] - states) > 0).any(axis=1)
    if strict and conflicts.any():
        row = int(conflicts.argmax())
        raise table.fault(row, f"point '{keys[row]}' has another row that contradicts this one")
    return distinct, merged
