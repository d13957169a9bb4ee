"""The verdicts as a file to hand over, beside the user's own fields and shapes."""

import io
import json
import os
import typing
from collections.abc import Sequence
from dataclasses import fields
from datetime import date

import pyarrow as pa
import pyogrio
import shapely

from cpd_core.errors import InputError
from cpd_core.files.export import geopackage, unused, write_csv
from cpd_core.plots.cutoff import Cutoff
from cpd_core.plots.read import Plots
from cpd_core.plots.verdicts import Verdict
from cpd_core.storage.store import Storage

DOSSIER = ".html"
_LAYER, _MOST_FIELDS = "verdicts", 2000
# Each kind of output, with something that it holds and a user's own file does not.
_MARKS = dict.fromkeys([".geojson", ".gpkg", ".csv"], b"smallest_visible_hectares")
_MARKS[DOSSIER] = b'<meta name="generator" content="cpd check">'
_TYPES: dict[object, pa.DataType] = {
    str: pa.string(),
    float: pa.float64(),
    int: pa.int32(),
    date: pa.date32(),
}


def outputs_for(urls: Sequence[str], plots_url: str) -> dict[str, str]:
    """The suffix of each file to write. A table gets a dossier beside it, unless one is named.

    Raises:
        InputError: One has no known format, or would replace a file that cpd did not write.
    """
    outputs, storage = {url: os.path.splitext(url)[1].lower() for url in urls}, Storage()
    if urls and DOSSIER not in outputs.values():
        outputs[os.path.splitext(urls[0])[0] + DOSSIER] = DOSSIER
    for url, suffix in outputs.items():
        if suffix not in _MARKS:
            raise InputError(f"--out {url} must end in one of {', '.join(_MARKS)}.")
        if os.path.realpath(url) == os.path.realpath(plots_url):
            raise InputError(f"--out {url} is the file of plots itself. Choose another name.")
        if storage.exists(url) and not _is_ours(storage.read(url), suffix):
            raise InputError(
                f"{url} exists, and is not as `cpd check` wrote it. Move it, or give --out another "
                "name."
            )
    return outputs


def _is_ours(data: bytes, suffix: str) -> bool:
    if suffix == ".gpkg" and data.startswith(b"SQLite") and _MARKS[suffix] in data:
        return [name for name, _ in pyogrio.list_layers(data)] == [_LAYER]
    return not data or _MARKS[suffix] in data


def verdicts_table(verdicts: Sequence[Verdict], cutoff: Cutoff) -> pa.Table:
    """A row for each plot, which also says what was asked and of which run."""
    columns = {}
    for field in fields(Verdict):
        kind, *_ = typing.get_args(field.type) or [field.type]
        columns[field.name] = pa.array([getattr(row, field.name) for row in verdicts], _TYPES[kind])
    run = cutoff.run
    facts = {
        "cutoff": cutoff.day,
        "imagery": f"{run.selection.title}, {run.grid.pixel_metres:.0f} m",
        "run_id": run.run_id,
        "cpd_version": run.versions["cpd"],
    }
    return pa.table(columns | {name: pa.repeat(v, len(verdicts)) for name, v in facts.items()})


def encode(suffix: str, table: pa.Table, plots: Plots) -> bytes:
    """A `verdicts_table` in one format. A user's field with one of our names gets a prefix."""
    taken = {*table.column_names, "geometry"}
    for name, column in zip(plots.fields.column_names, plots.fields.columns, strict=True):
        if name != "plot_id" or column.cast(pa.string()).to_pylist() != plots.ids:
            name = unused(f"input_{name}" if name.casefold() in taken else name, taken)
            table = table.append_column(name, column)
            taken.add(name.casefold())
    shapes = shapely.orient_polygons([plot.drawn for plot in plots.plots])
    if suffix == ".gpkg":
        table = table.append_column("geometry", pa.array(shapely.to_wkb(shapes), pa.binary()))
        if table.num_columns >= _MOST_FIELDS:
            raise InputError(
                "The plots have too many fields for a GeoPackage. Use .geojson or .csv."
            )
        return geopackage(table, _LAYER, str(date.today()))
    rows = zip(table.to_pylist(), shapes, strict=True)
    if suffix == ".csv":
        cells = ([*row.values(), shape and shape.wkt] for row, shape in rows)
        write_csv(text := io.StringIO(), [*table.column_names, "geometry"], cells)
        return text.getvalue().encode("utf-8-sig")  # the mark by which Excel knows UTF-8
    features = [
        {
            "type": "Feature",
            "properties": row,
            "geometry": (shape and shape.__geo_interface__) or None,
        }
        for row, shape in rows
    ]
    whole = {"type": "FeatureCollection", "features": features}
    return json.dumps(whole, default=str, ensure_ascii=False).encode()
