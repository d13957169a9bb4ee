"""A job's zones, and how much land changed in each."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa
import shapely
from scipy import sparse

from cpd_core.assess.areas import MEASURES, event_measures
from cpd_core.errors import InputError
from cpd_core.files.table import TableOptions
from cpd_core.files.vectors import read as vectors
from cpd_core.grid.grid import Grid
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.region import on_grid, true_areas, window_of
from cpd_core.grid.window import Window
from cpd_core.job.schema import Job, Zones
from cpd_core.lake.changes import name_column
from cpd_core.model.results import Detection
from cpd_core.places.shares import shares_of, with_border_shares
from cpd_core.places.warnings import shared_names, swapped_axes
from cpd_core.storage.store import Entry, Storage

_KEYS = {"zone": pa.int32(), "measure": pa.string(), "year": pa.int32(), "to_class": pa.string()}
_SUMS = pa.schema(_KEYS | {"pixels": pa.float64(), "area": pa.float64()})


@dataclass(frozen=True)
class ZoneShapes:
    """The zones' names and shapes. A zone's number is its position in these."""

    names: list[str]
    shapes: np.ndarray  # in degrees
    on_grid: shapely.STRtree  # the same shapes, in columns and rows
    grid: Grid


@dataclass(frozen=True)
class ZoneReader:
    """Reads the zones of a job. It is small, so it can be sent to workers."""

    zones: Zones
    storage: Storage
    grid: Grid

    @classmethod
    def of(cls, job: Job) -> Self:
        """Take what is needed from a job that has zones."""
        assert job.zones
        return cls(job.zones, Storage(job.lake_access), job.selection.grid)

    def files(self) -> list[Entry]:
        """List the files that the zones are read from."""
        return vectors.parts_of(self.storage, self.zones.url)

    def open(self, warnings: list[str] | None = None, imagery: Sequence[Window] = ()) -> ZoneShapes:
        """Read the zones. Polygons that share a name become one zone.

        Args:
            warnings: If given, likely mistakes in the file are added to it.
            imagery: The parts of the grid that have imagery, to detect swapped axes.
        """
        url, field = self.zones.url, self.zones.name
        if not self.grid.is_placed:
            raise InputError(
                f"The imagery has no coordinates, so the job cannot have zones ({url})."
            )
        layers = vectors.read_layers(self.storage, url, TableOptions(), self.zones.layer)
        vectors.require_one_layer(layers, url, "zones")
        features = vectors.join(layers)
        table = features.attributes
        if (column := table.find("name", [field])) is None:
            raise InputError(
                f"{url} has no field '{field}'. Set zones.name to one of "
                f"{table.cells.column_names}."
            )
        if (flat := np.flatnonzero(shapely.area(features.shapes) == 0)).size:
            raise InputError(f"{url}: feature {flat[0] + 1} is not a polygon, as a zone must be.")
        named = defaultdict(list)
        for row, name in enumerate(table.text(column)):
            named[str(name)].append(row)
        parts = (features.shapes[rows] for rows in named.values())
        shapes = np.array([p[0] if len(p) == 1 else shapely.union_all(p) for p in parts])
        if warnings is not None:
            warnings += shared_names(features, table.cells.column_names[column], named, shapes)
            warnings += swapped_axes("zone", list(named), shapes, self.grid, imagery)
        return ZoneShapes(
            list(named), shapes, shapely.STRtree(on_grid(self.grid, shapes)), self.grid
        )


def zone_sums(
    outlines: ZoneShapes,
    pixels: Pixels,
    found: Detection,
    years: Sequence[int],
    factors: np.ndarray | None,
) -> pa.Table:
    """Sum one block's results over each zone, weighted by the share of each pixel in the zone.

    Args:
        factors: As for `tally_areas`.

    Returns:
        A table with the columns `zone` (its number), `measure`, `year`, `to_class`, `pixels`, and
        the true `area` in nominal pixels.
    """
    zones, shares = _weights(outlines, pixels)
    weights = sparse.vstack([shares, shares if factors is None else shares * factors], "csr")
    events, count, parts = found.events, len(found.classes) + 1, []

    def add(measure: str, sums: np.ndarray, classes: int = 1) -> None:
        """`sums` is (2 × zone, year × classes), where class 0 stands for no class."""
        sums, areas = np.split(sums, 2)
        zone, key = np.nonzero(sums)
        columns = [
            zones[zone],
            pa.repeat(measure, len(zone)),
            np.array(years)[key // classes],
            name_column(key % classes - 1, found.classes),
            sums[zone, key],
            areas[zone, key],
        ]
        parts.append(pa.table(columns, _SUMS.names).cast(_SUMS))

    for measure, chosen, classes, size in event_measures(found, pixels.ids is not None):
        if measure in MEASURES:
            at = events.pixel[chosen], (events.year * count + classes + 1)[chosen]
            by_pixel = sparse.csr_array((size[chosen], at), (len(pixels), len(years) * count))
            add(measure, (weights @ by_pixel).toarray(), count)
    add("expected", weights @ found.expected_loss)
    add("observed", weights @ (found.observed > 0))
    with_loss = found.most_lost if pixels.ids is None else found.change_year >= 0
    for measure, sums in ("seen", weights @ found.has_data), ("with_loss", weights @ with_loss):
        parts.append(_totals(measure, zones, *np.split(sums, 2)).filter(sums[: len(zones)] > 0))
    return pa.concat_tables(parts)


def _totals(measure: str, zones: np.ndarray, pixels: np.ndarray, areas: np.ndarray) -> pa.Table:
    """Rows that have no year and no class."""
    none = pa.nulls(len(zones))
    columns = [zones, pa.repeat(measure, len(zones)), none, none, pixels, areas]
    return pa.table(columns, _SUMS.names).cast(_SUMS)


def _weights(outlines: ZoneShapes, pixels: Pixels) -> tuple[np.ndarray, sparse.csr_array]:
    """The zones that touch the pixels, and the share (zone, pixel) of each pixel in each."""
    block, tree = pixels.window, outlines.on_grid
    top, left, bottom, right = block.grown(1)
    zones = np.sort(tree.query(shapely.box(left, top, right, bottom)))
    width = block.shape[1]
    cells, shares = [np.empty(0, int)], [np.empty(0)]
    for shape in tree.geometries[zones]:
        window = window_of(shape).grown(1) & block
        inside = np.empty((0, 0))
        if window:
            inside = with_border_shares(outlines.grid, window, partial(shares_of, shape))
        rows, cols = np.nonzero(inside)
        cells.append((rows + window.top - block.top) * width + cols + window.left - block.left)
        shares.append(inside[rows, cols])
    starts = np.cumsum([*map(len, cells)])
    size = len(zones), block.shape[0] * width
    by_cell = sparse.csr_array((np.concatenate(shares), np.concatenate(cells), starts), size)
    return zones, by_cell[:, (pixels.rows - block.top) * width + pixels.cols - block.left]


def zone_areas(
    outlines: ZoneShapes, parts: Sequence[pa.Table], grid: Grid, points: bool
) -> pa.Table:
    """Build the table `zone_areas`. Every zone is in it, with at least a row for its `total`.

    Args:
        parts: The result of `zone_sums` for each block.
        points: The run is on points, which have no hectares.
    """
    shapes = outlines.on_grid.geometries
    totals = _totals(
        "total", np.arange(len(shapes)), shapely.area(shapes), true_areas(grid, shapes)
    )
    every = pa.concat_tables([totals, *parts]).group_by(list(_KEYS), use_threads=False)
    sums = every.aggregate([("pixels", "sum"), ("area", "sum")])
    sums = sums.sort_by([(key, "ascending") for key in _KEYS])
    pixels = sums["pixels_sum"].to_numpy()
    columns = {key: sums[key] for key in ("measure", "year", "to_class")}
    columns["pixels"] = pixels
    hectares = sums["area_sum"].to_numpy() * grid.pixel_hectares
    columns["hectares"] = pa.nulls(len(sums), pa.float64()) if points else hectares
    columns["zone"] = pa.array(outlines.names).take(sums["zone"])
    return pa.table(columns)
