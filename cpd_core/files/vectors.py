"""Points and polygons from any vector format, in any CRS."""

import zipfile
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyogrio
import pyproj
import shapely

from cpd_core.errors import InputError
from cpd_core.files import limits
from cpd_core.files.storage import Entry, Storage
from cpd_core.files.table import Table, TableOptions
from cpd_core.files.urls import folder_of, is_web

SUFFIXES = (".shp", ".gpkg", ".geojson", ".json", ".fgb", ".kml", ".zip")
_SHAPEFILE_PARTS = ("shx", "dbf", "prj", "cpg")


@dataclass(frozen=True)
class Features:
    shapes: np.ndarray  # shapely geometries, in longitude and latitude
    attributes: Table


def parts_of(storage: Storage, url: str) -> list[Entry]:
    """The file, and the other files of a shapefile."""
    entry = storage.entry(url)
    if not url.lower().endswith(".shp"):
        return [entry]
    if is_web(url):  # which cannot be listed
        urls = (url[:-3] + suffix for suffix in _SHAPEFILE_PARTS)
        return [entry, *map(storage.entry, filter(storage.exists, urls))]
    beside = storage.children(folder_of(url), entry.name[:-3])
    return [entry, *(other for other in beside if other.url != url and not other.is_folder)]


def read_features(storage: Storage, url: str, options: TableOptions | None = None) -> Features:
    name, options = url, options or TableOptions()
    parts = parts_of(storage, url)
    limits.refuse_oversize(name, sum(part.size for part in parts), limits.VECTOR_BYTES)
    with storage.local_copy(url, [part.url for part in parts[1:]]) as path:
        if zipfile.is_zipfile(path):
            with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
                limits.refuse_oversize(name, size, limits.VECTOR_BYTES)
        try:
            layers = [layer for layer, kind in pyogrio.list_layers(path) if kind]
            if len(layers) != 1:
                raise InputError(f"{name} must hold one layer of shapes, but it holds {layers}.")
            meta, _, shapes, fields = pyogrio.raw.read(
                path, layers[0], options.encoding, force_2d=True, datetime_as_string=True
            )
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            raise InputError(f"{name} is not a whole vector file: {error}") from None
    if not meta["crs"]:
        raise InputError(f"{name} has no CRS. Restore its .prj file, or save it with a CRS.")
    shapes = shapely.from_wkb(shapes)
    empty = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    if not len(shapes) or empty.any():
        raise InputError(f"{name} is empty, or has features with no shape. It may be cut short.")
    columns = [pa.array(field, from_pandas=True) for field in fields]
    cells = pa.table(columns, list(meta["fields"]))
    table = Table(name, cells, np.arange(1, len(shapes) + 1), options)
    return Features(_to_degrees(shapes, pyproj.CRS(meta["crs"]), name), table)


def _to_degrees(shapes: np.ndarray, crs: pyproj.CRS, name: str) -> np.ndarray:
    # A straight edge bends under projection, so it first gets a vertex every kilometre or so.
    step = 0.01 if crs.is_geographic else 1000 / crs.axis_info[0].unit_conversion_factor
    west, south, east, north = shapely.total_bounds(shapes)
    if not crs.is_geographic or (max(-west, east) <= 180.001 and max(-south, north) <= 90.001):
        transformer = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
        dense = shapely.segmentize(shapely.make_valid(shapes), step)
        moved = shapely.transform(dense, lambda xy: np.column_stack(transformer.transform(*xy.T)))
        if np.isfinite(shapely.total_bounds(moved)).all():
            return moved
    raise InputError(
        f"{name} has coordinates outside its CRS, {crs.name}. Save it with its true CRS."
    )
