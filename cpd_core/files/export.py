"""Writes files for people: CSV for a spreadsheet, and GeoPackage for a GIS."""

import csv
import re
import tempfile
from collections.abc import Container, Iterable, Sequence
from itertools import chain, count
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TextIO

import pyarrow as pa
import pyogrio

_FORMULA = re.compile(r"[=+@\t\r]|-(?![\d.,]+$)")  # a negative number may be held as text


def write_csv(stream: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    # Only with its usual line ends does the writer quote a cell that holds a carriage return.
    writer = csv.writer(SimpleNamespace(write=lambda line: stream.write(line[:-2] + "\n")))
    writer.writerow(map(_escaped, header))
    writer.writerows(map(_escaped, row) for row in rows)


def geopackage(table: pa.Table, layer: str, day: str, kind: str = "Unknown") -> bytes:
    """A file of one layer.

    Args:
        table: Its fields, and its shapes as WKB in degrees, in the column `geometry`.
        day: The date to stamp it with. With the time, two runs at once would write other bytes.
        kind: The type of all its shapes.
    """
    pyogrio.set_gdal_config_options({"OGR_CURRENT_DATE": f"{day}T00:00:00.000Z"})
    # The format's own two columns must not take the place of a user's fields.
    names = {name.casefold() for name in table.column_names}
    own = {"FID": unused("fid", names), "GEOMETRY_NAME": unused("geom", names)}
    shapes = {"geometry_name": "geometry", "geometry_type": kind, "crs": "EPSG:4326"}
    with tempfile.TemporaryDirectory(prefix="cpd-") as folder:
        path = Path(folder, "layer.gpkg")
        pyogrio.write_arrow(table, path, layer, "GPKG", layer_options=own, **shapes)
        return path.read_bytes()


def unused(name: str, taken: Container[str]) -> str:
    """The name, with a number added if `taken` has it in lower case."""
    names = chain([name], (f"{name}_{number}" for number in count(2)))
    return next(each for each in names if each.casefold() not in taken)


def _escaped(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
