"""Read a file of plots. An error in one plot affects only that plot's verdict."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj

from cpd_core.errors import InputError, listed
from cpd_core.files.export import unused
from cpd_core.files.table import Table, TableOptions, plain
from cpd_core.files.vectors import read as vectors
from cpd_core.files.vectors.formats import column_of
from cpd_core.files.vectors.repair import DEGREES
from cpd_core.files.vectors.shapes import ERRORS, FLAT, OUTSIDE_CRS, SWAPPED, TRACK, geometries_of
from cpd_core.grid.grid import Grid
from cpd_core.grid.window import Window
from cpd_core.places.warnings import swapped_axes
from cpd_core.plots import columns as plot_columns
from cpd_core.plots import shapes as plot_shapes
from cpd_core.plots.columns import NO_UNIT, UNREADABLE_AREA
from cpd_core.plots.shapes import LATITUDE_FIRST, OPEN_LINE, POINT_ONLY, Plot
from cpd_core.plots.verdicts import Verdict
from cpd_core.storage import limits
from cpd_core.storage.store import Storage

# Issues that rule out `no_loss`. The first one that a plot has is its reason.
_REASONS = (*ERRORS, FLAT, OPEN_LINE, UNREADABLE_AREA, NO_UNIT)
_ASSUMPTIONS = (TRACK, SWAPPED, LATITUDE_FIRST, POINT_ONLY)


@dataclass(frozen=True)
class Plots:
    """The plots of a file, in its order, with their own fields and notes on how it was read."""

    plots: list[Plot]
    fields: pa.Table
    notes: list[str]

    @property
    def ids(self) -> list[str]:
        return [plot.id for plot in self.plots]

    @property
    def shapes(self) -> np.ndarray:
        """Geometries in degrees, with None where nothing could be read."""
        return geometries_of(self.plots)

    def verdicts(
        self, check: Callable[[Sequence[str], np.ndarray], list[Verdict]]
    ) -> list[Verdict]:
        """Judge each plot with `check(ids, shapes)`, and allow for what could not be read.

        A loss in the part that was read stands. `no_loss` needs the whole plot, in every reading.
        """
        rows = check(self.ids, self.shapes)
        alternatives = {
            plot.alternative[0]: "no_loss"
            for plot, row in zip(self.plots, rows, strict=True)
            if plot.alternative and row.verdict == "no_loss"
        }
        if shapes := list(alternatives):
            checked = check([""] * len(shapes), np.array(shapes))
            alternatives = {shape: row.verdict for shape, row in zip(shapes, checked, strict=True)}
        for number, (plot, row) in enumerate(zip(self.plots, rows, strict=True)):
            reasons = [reason for reason in _REASONS if reason in plot.issues]
            if row.verdict == "no_loss" and plot.alternative:
                shape, reason = plot.alternative
                if alternatives[shape] != "no_loss":
                    reasons.append(reason)
            if reasons and row.verdict != "loss":
                rows[number] = replace(row, verdict="cannot_tell", reason=reasons[0])
        return rows

    def remarks(self, grid: Grid, imagery: Iterable[Window]) -> list[str]:
        """List the notes for the user. `imagery` is the parts of the grid that the run covers."""
        notes = list(self.notes)
        for issue in (*_REASONS, *_ASSUMPTIONS):
            if ids := [plot.id for plot in self.plots if issue in plot.issues]:
                notes.append(f"{len(ids):,} plot(s) have {issue}: {listed(ids, 3)}.")
        return notes + swapped_axes("plot", self.ids, self.shapes, grid, imagery)


def read_plots(url: str, id_field: str | None, layer: str | None) -> Plots:
    """Read the plots of a vector file, or of a CSV, Parquet or GeoParquet table.

    Args:
        id_field: The field of ids. If None, it is found by its name.
        layer: The one layer to read. If None, all are read.
    """
    notes: list[str] = []
    is_vector_file = url.lower().endswith(vectors.SUFFIXES)
    if is_vector_file:
        crs = DEGREES
        layers = vectors.read_layers(Storage(), url, TableOptions(), layer, lenient=True)
    else:
        table = _read_table(url, id_field)
        crs, issues = _geoparquet_crs(table), [set[str]() for _ in range(len(table))]
        layers = [vectors.Features("", np.full(len(table), None), issues, table)]
    if id_field and all(plot_columns.id_column(f.attributes, id_field) is None for f in layers):
        names = layers[0].attributes.cells.column_names
        raise InputError(f"{url} has no field '{id_field}'. It has {names}.")
    by_layer = [(each.layer, _plots_of(each, crs, id_field, notes)) for each in layers]
    plots = [plot for _, group in by_layer for plot in group]
    if not is_vector_file and not any(plot.geometry for plot in plots):
        _require_locations(table, plots)
    if len(layers) > 1:
        sizes = listed([f"{name} ({len(group):,})" for name, group in by_layer])
        notes.append(f"The plots are from the layers {sizes}. --layer picks one.")
    counts = Counter(plot.id for plot in plots)
    if blank := counts.pop("", 0):
        notes.append(f"{blank:,} plot(s) have no id, and go by their row. --id names the field.")
    if repeated := [name for name, count in counts.items() if count > 1]:
        notes.append(f"Several plots share the id {listed(repeated, 3)}.")
    for number, plot in enumerate(plots, start=1):
        plot.id = plot.id or f"row {number}"
    return Plots(
        plots, _fields_of(layers, [group for _, group in by_layer]), [*dict.fromkeys(notes)]
    )


def _fields_of(layers: list[vectors.Features], groups: list[list[Plot]]) -> pa.Table:
    """A row for each plot, in the types that every format has. Shapes in binary are left out."""
    columns: dict[str, list[object]] = defaultdict(list)
    before = 0
    for layer, plots in zip(layers, groups, strict=True):
        cells, taken = layer.attributes.cells, set[str]()
        for name, column in zip(cells.column_names, cells.columns, strict=True):
            values = column.to_pylist()
            if not any(isinstance(value, bytes) for value in values):
                taken.add((name := unused(name or "field", taken)).casefold())
                columns[name] += [None] * (before - len(columns[name]))
                columns[name] += [values[plot.row] for plot in plots]
        before += len(plots)
    return pa.table({n: column_of(c + [None] * (before - len(c))) for n, c in columns.items()})


def _plots_of(
    layer: vectors.Features, crs: pyproj.CRS, id_field: str | None, notes: list[str]
) -> list[Plot]:
    table, count = layer.attributes, len(layer.shapes)
    column = plot_columns.id_column(table, id_field)
    ids = [""] * count if column is None else table.text(column, required=False).tolist()
    plots = list(map(Plot, layer.shapes, layer.issues, ids, range(count)))
    plot_shapes.locate(plots, table, crs, notes)
    plots = plot_shapes.join_corners(plots, table, notes)
    plot_shapes.check_outlines(plots)
    plot_shapes.expand_points(plots, table, notes)
    return plots


def _require_locations(table: Table, plots: list[Plot]) -> None:
    if not plot_columns.points(table) and not plot_columns.shape_columns(table):
        raise InputError(
            f"{table.name} does not say where its plots lie. It needs the columns longitude and "
            f"latitude, or outlines as WKT or GeoJSON, and has {table.cells.column_names[:20]}."
        )
    if all(OUTSIDE_CRS in plot.issues for plot in plots):
        raise InputError(
            f"{table.name} has coordinates that are not degrees on Earth. Save it in longitude and "
            "latitude, or as a vector file with its CRS."
        )


def _read_table(url: str, id_field: str | None) -> Table:
    def knows(header: str) -> bool:
        return header == plain(id_field or "id") or plot_columns.is_known(header)

    return Table.read(Storage(), url, TableOptions(), knows=knows)


def _geoparquet_crs(table: Table) -> pyproj.CRS:
    if not {pa.binary(), pa.large_binary()} & set(table.cells.schema.types):
        return DEGREES
    data = Storage().read(table.name, limits.TABLE_BYTES)
    metadata = pq.read_metadata(pa.BufferReader(data)).metadata or {}
    if b"geo" not in metadata:
        return DEGREES
    try:
        geo = json.loads(metadata[b"geo"])
        return pyproj.CRS(geo["columns"][geo["primary_column"]].get("crs") or 4326)
    except (ValueError, KeyError, TypeError, pyproj.exceptions.CRSError):
        raise InputError(f"{table.name} has a CRS that cannot be read. Save it again.") from None
