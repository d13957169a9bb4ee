"""Group touching losses of one time into patches."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from cpd_core.grid.grid import Grid
from cpd_core.lake.losses import Losses
from cpd_core.model.places import groups_of, touching
from cpd_core.places.outlines import outlines_of

_APART = np.timedelta64(90, "D")  # a pixel that was intact this long after another's loss
_AT_ONCE = 50_000  # patches
SCHEMA = pa.schema(
    {
        "patch_id": pa.string(),
        "year": pa.int32(),
        "hectares": pa.float64(),
        "pixels": pa.int32(),
        **dict.fromkeys(["last_intact", "first_seen", "confirmed"], pa.date32()),
        **dict.fromkeys(["probability", "size"], pa.float32()),
        "provisional": pa.bool_(),
        **dict.fromkeys(["status", "to_class", "settled_class"], pa.string()),
        "recovery_year": pa.int32(),
        "burnt": pa.bool_(),
        "burnt_share": pa.float32(),
        **dict.fromkeys(["lon", "lat"], pa.float64()),
        "geometry": pa.binary(),
    }
)


def grouped(grid: Grid, by_tile: Iterable[Losses]) -> Iterator[tuple[Losses, np.ndarray]]:
    """Yield whole patches: some losses, and the number of each one's patch among them.

    Only the patches that reach a tile's edge wait for the other tiles, so memory stays small.
    """
    waiting = []
    for losses in by_tile:
        losses = losses.take(losses.area > 0)
        patch, at_seam = _patches(grid, losses)
        at_edge = (np.array([losses.rows, losses.cols]) + 1) % grid.tile_size < 2
        goes_on = np.isin(patch, patch[at_edge.any(axis=0) | at_seam])
        waiting.append(losses.take(goes_on))
        yield from _batches(losses, np.flatnonzero(~goes_on), patch)
    losses = Losses.join(waiting)
    yield from _batches(losses, np.arange(len(losses.rows)), _patches(grid, losses)[0])


def _batches(
    losses: Losses, chosen: np.ndarray, patch: np.ndarray
) -> Iterator[tuple[Losses, np.ndarray]]:
    """A shape in memory takes twenty times its size in a file, so few are made at once."""
    chosen = chosen[np.argsort(patch[chosen], kind="stable")]
    number = np.unique(patch[chosen], return_inverse=True)[1]
    starts = np.searchsorted(number, range(_AT_ONCE, number.max(initial=0) + 1, _AT_ONCE))
    for part, numbers in zip(np.split(chosen, starts), np.split(number, starts), strict=True):
        yield losses.take(part), numbers % _AT_ONCE


def _patches(grid: Grid, losses: Losses) -> tuple[np.ndarray, np.ndarray]:
    """Each loss's patch, and whether it lies at the border of a UTM zone."""
    rows, cols, source = [losses.rows], [losses.cols], [np.arange(len(losses.rows))]
    for side in (-1, 1) if len(grid.sheets()) > 1 else ():
        # Across a zone's border, the next pixel has another row and column.
        source.append(at := np.flatnonzero(~grid.is_on_earth(losses.rows, losses.cols + side)))
        row, col = grid.pixel_at(*grid.centres(losses.rows[at], losses.cols[at] + side))
        rows, cols = [*rows, row], [*cols, col]
    every = np.concatenate(source)
    pairs = every[touching(np.concatenate(rows), np.concatenate(cols), losses.year[every])]
    is_apart = losses.earliest[pairs].max(axis=1) - losses.latest[pairs].min(axis=1) > _APART
    return groups_of(pairs[~is_apart], len(losses.rows)), np.bincount(every) > 1


def patches_table(
    grid: Grid, losses: Losses, patch: np.ndarray, burnt: Callable[[Losses], np.ndarray] | None
) -> pa.Table:
    """The rows of `patches`, in order of the patches' numbers.

    Args:
        losses, patch: From `grouped`.
        burnt: Gives 1 for each loss that burnt, 0 for one that did not, or NaN.
    """
    if not len(patch):
        return SCHEMA.empty_table()
    order = np.lexsort((losses.cols, losses.rows))  # so that sums do not depend on the blocks
    losses, patch = losses.take(order), patch[order]
    hectares = losses.area * grid.pixel_hectares * grid.area_factors(losses.rows, losses.cols)

    def mean(values: np.ndarray) -> np.ndarray:
        weights = hectares * np.isfinite(values)
        known = np.bincount(patch, weights)
        return np.bincount(patch, weights * np.nan_to_num(values)) / np.where(known, known, np.nan)

    def commonest(values: np.ndarray) -> np.ndarray:
        codes, names = pd.factorize(values, sort=True, use_na_sentinel=False)
        sums = pd.Series(hectares).groupby([patch, codes]).sum().sort_values(kind="stable")
        winners = sums.index.to_frame().groupby(0).last()[1]
        return np.asarray(names)[winners]

    def first_by(*keys: np.ndarray) -> Losses:
        ranked = np.lexsort((*keys[::-1], patch))
        return losses.take(ranked[np.unique(patch[ranked], return_index=True)[1]])

    # A confirmed loss has surer dates than the slight ones at a clearing's rim.
    first, dated = first_by(), first_by(np.isnat(losses.confirmed), losses.first_seen)
    is_whole, has_regrown = mean(losses.whole) >= 0.5, mean(losses.recovery_year > 0) >= 0.5
    recovery = pd.Series(losses.recovery_year).groupby(patch).median().round()
    burnt_share = mean(burnt(losses) if burnt else np.full(len(patch), np.nan))
    shapes = outlines_of(grid, losses.rows, losses.cols, losses.year, patch)
    lon, lat = shapely.get_coordinates(shapely.point_on_surface(shapes)).T
    columns = {
        "patch_id": [*map("{}_r{}c{}".format, first.year, first.rows, first.cols)],
        "year": first.year,
        "hectares": np.bincount(patch, hectares),
        "pixels": np.bincount(patch),
        "last_intact": dated.last_intact,
        "first_seen": dated.first_seen,
        "confirmed": first_by(losses.confirmed).confirmed,
        "probability": mean(losses.probability),
        "size": np.bincount(patch, losses.size) / np.bincount(patch),
        "provisional": mean(losses.provisional) >= 0.5,
        "status": np.select([~is_whole, has_regrown], ["partial", "recovered"], "changed"),
        "to_class": commonest(losses.to_class),
        "settled_class": commonest(losses.settled_class),
        "recovery_year": recovery.where(has_regrown),
        "burnt": np.ma.array(burnt_share >= 0.5, mask=np.isnan(burnt_share)),
        "burnt_share": burnt_share,
        "lon": lon,
        "lat": lat,
        "geometry": shapely.to_wkb(shapes),
    }
    return pa.table(
        [pa.array(columns[field.name], from_pandas=True).cast(field.type) for field in SCHEMA],
        schema=SCHEMA,
    )
