"""Read the layers of one local vector file, in the file's own CRS.

GDAL reads every format but GeoJSON. There it would drop a parcel that has the wrong number of
brackets, and give no warning.
"""

import json
import re
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyogrio
import pyproj
import shapely

from cpd_core.errors import InputError
from cpd_core.files.text import decode
from cpd_core.files.vectors.parse import from_geojson
from cpd_core.files.vectors.shapes import UNREADABLE, Shape

JSON_SUFFIXES = (".geojson", ".json", ".geojsonl", ".geojsons")
FEATURE_ID = "feature_id"  # the column for the number that the format itself gives a feature

_GPX_REPEATS = ("route_points", "track_points")  # layers that repeat the points of the lines
_SEPARATOR = re.compile(r"[\s\x1e]*")  # between the features of a GeoJSON sequence


class RawLayer(NamedTuple):
    """A layer before its shapes are repaired. `fields` has a row for each shape."""

    name: str
    shapes: list[Shape]
    fields: pa.Table
    crs: str | None
    is_kml_folder: bool = False


def read_file(path: Path, url: str, encoding: str | None, only: str | None) -> list[RawLayer]:
    """Read the layers that have a geometry column.

    Args:
        path: The file on disk.
        url: What messages call it.
        encoding: The code page of its text, if the user gave one.
        only: If given, other layers may come back with a name and no features, to save time.
    """
    suffix = path.suffix.lower()
    if suffix in JSON_SUFFIXES and (layer := _read_geojson(path, url, encoding)):
        return [layer]
    try:
        return [
            _read_with_gdal(path, name, encoding)
            if only in (None, name)
            else RawLayer(name, [], pa.table({}), None)
            for name, kind in pyogrio.list_layers(path)
            if kind and not (suffix == ".gpx" and name in _GPX_REPEATS and name != only)
        ]
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(f"{url} is not a whole vector file: {error}") from None


def _read_with_gdal(path: Path, name: str, encoding: str | None) -> RawLayer:
    suffix = path.suffix.lower()
    meta, ids, wkb, columns = pyogrio.raw.read(
        path, name, encoding, force_2d=True, datetime_as_string=True, return_fids=True
    )
    names, columns = list(meta["fields"]), [pa.array(each, from_pandas=True) for each in columns]
    # With a null among them, whole numbers came as floats, in which long ids lose digits.
    kinds = zip(names, columns, meta["dtypes"], strict=True)
    if whole := [
        n for n, column, kind in kinds if column.null_count and kind[:3] in ("int", "boo")
    ]:
        exact = pyogrio.read_arrow(path, name, encoding, whole, read_geometry=False)[1]
        columns = [exact[n] if n in whole else each for n, each in zip(names, columns, strict=True)]
    if suffix == ".gpkg" and FEATURE_ID not in names and (ids != np.arange(len(ids)) + 1).any():
        names, columns = [*names, FEATURE_ID], [*columns, ids]
    geometries = shapely.from_wkb(wkb, on_invalid="fix")
    unreadable = shapely.is_missing(geometries)
    if not (suffix == ".shp" and _is_truncated(path)):
        unreadable &= wkb.astype(bool)
    if suffix == ".kml":  # GDAL leaves a parcel empty if it cannot read it
        parts, rows = shapely.get_parts(geometries, return_index=True)
        unreadable[rows[shapely.is_empty(parts)]] = True
    shapes = [
        Shape(geometry, {UNREADABLE} if bad else set())
        for geometry, bad in zip(geometries, unreadable, strict=True)
    ]
    name = re.sub(r" \(#\d+\)$", "", name)  # GDAL numbers the KML folders that share a name
    return RawLayer(name, shapes, pa.table(columns, names), meta["crs"], suffix == ".kml")


def _is_truncated(shapefile: Path) -> bool:
    """GDAL returns the lost shapes as blanks, so compare the size with the one in the header."""
    with shapefile.open("rb") as file:
        return 2 * int.from_bytes(file.read(28)[24:]) > shapefile.stat().st_size


def _read_geojson(path: Path, url: str, encoding: str | None) -> RawLayer | None:
    """None for other JSON, such as Esri's, which GDAL may be able to read."""
    items = _load_json_sequence(decode(path.read_bytes(), url, encoding), url)
    head = items[0] if items and isinstance(items[0], dict) else {}
    is_esri = head.keys() & {"spatialReference", "geometryType"} and "type" not in head
    if is_esri or not head.keys() & {"features", "geometry", "coordinates", "geometries"}:
        return None
    shapes, rows = [], []
    for feature in _features_in(items):
        shapes.append(from_geojson(feature.get("geometry") if "properties" in feature else feature))
        row, own = {}, feature["properties"] if isinstance(feature.get("properties"), dict) else {}
        if "id" in feature and feature["id"] != own.get("id"):
            is_name = isinstance(feature["id"], str) and "id" not in own
            row["id" if is_name else FEATURE_ID] = feature["id"]
        rows.append(row | own)
    names = dict.fromkeys(name for row in rows for name in row)
    fields = pa.table({name: column_of([row.get(name) for row in rows]) for name in names})
    name = head.get("name") if "features" in head else None
    return RawLayer(str(name or path.stem), shapes, fields, _stated_crs(head.get("crs"), url))


def _load_json_sequence(text: str, url: str) -> list[Any]:
    def parse_geometry(item: dict[str, Any]) -> dict[str, Any]:
        # As Python lists, the coordinates of a large file would take ten times the memory.
        if item.get("type") == "Feature" and "geometry" in item:
            item["geometry"] = from_geojson(item["geometry"])
        return item

    decoder, items, end = json.JSONDecoder(object_hook=parse_geometry, strict=False), [], 0
    try:
        while (gap := _SEPARATOR.match(text, end)) and gap.end() < len(text):
            item, end = decoder.raw_decode(text, gap.end())
            items += item if isinstance(item, list) else [item]
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{url} is not valid JSON: {error}. Check that the file is whole, or export it again."
        ) from None
    return items


def _features_in(items: list[Any]) -> list[dict[str, Any]]:
    features = []
    for item in items:
        if not isinstance(item, dict):
            features.append({"geometry": item})
        elif isinstance(item.get("features"), list):
            features += _features_in(item["features"])
        else:
            features.append(item)
    return features


def column_of(cells: list[Any]) -> pa.Array:
    """A column of numbers or of booleans stays so, and any other becomes text."""
    kinds = {type(cell) for cell in cells if cell is not None}
    if kinds == {bool} or (kinds == {int} and all(abs(cell or 0) < 2**63 for cell in cells)):
        return pa.array(cells)
    if kinds and kinds <= {int, float} and not any(abs(cell or 0) >= 2**53 for cell in cells):
        return pa.array(cells, from_pandas=True)
    as_json = partial(json.dumps, default=str, ensure_ascii=False)
    texts = [
        as_json(c) if isinstance(c, dict | list | bool) else None if c is None else str(c)
        for c in cells
    ]
    return pa.array([text and text.encode(errors="replace") for text in texts], pa.string())


def _stated_crs(member: Any, url: str) -> str:
    """The standard has required WGS84 since 2016, but older files and QGIS may name another."""
    stated = member.get("properties") if isinstance(member, dict) else member
    if isinstance(stated, dict):
        stated = stated.get("name") or stated.get("code") or stated.get("urn")
    try:
        return pyproj.CRS(stated or 4326).to_wkt()
    except pyproj.exceptions.CRSError:
        raise InputError(f"{url} has a CRS that is not known, {stated}. Correct it.") from None
