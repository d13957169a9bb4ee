"""Points and polygons from any vector format, in any CRS."""

import re
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyogrio
import pyproj
import shapely

from cpd_core.errors import InputError, did_you_mean, listed
from cpd_core.files import limits
from cpd_core.files.storage import Entry, Storage
from cpd_core.files.table import Table, TableOptions
from cpd_core.files.urls import folder_of, is_web
from cpd_core.modis.grid import CRS
from cpd_core.sources.crs import is_modis

SUFFIXES = (".shp", ".gpkg", ".geojson", ".json", ".fgb", ".kml", ".kmz", ".zip")
_SHAPEFILE_PARTS = ("shx", "dbf", "prj", "cpg")


@dataclass(frozen=True)
class Features:
    """One layer; or several, joined."""

    layer: str
    shapes: np.ndarray  # shapely geometries, in longitude and latitude
    attributes: Table
    is_folder: bool = False  # of a KML file, where folders only tidy one set of shapes


def parts_of(storage: Storage, url: str) -> list[Entry]:
    """The file, and the other files of a shapefile."""
    entry = storage.entry(url)
    if not url.lower().endswith(".shp"):
        return [entry]
    if is_web(url):  # which cannot be listed
        urls = (url[:-3] + suffix for suffix in _SHAPEFILE_PARTS)
        return [entry, *map(storage.entry, filter(storage.offers, urls))]
    beside = storage.children(folder_of(url), entry.name[:-3])
    return [entry, *(other for other in beside if other.url != url and not other.is_folder)]


def read_outline(storage: Storage, url: str, layer: str | None) -> shapely.Geometry:
    layers = read_layers(storage, url, TableOptions(), layer)
    layers = [each for each in layers if shapely.area(each.shapes).any()]
    if not layers:
        raise InputError(f"{url} holds no polygons, so it outlines no region.")
    require_one_layer(layers, url, "region")
    return shapely.union_all(np.concatenate([each.shapes for each in layers]))


def require_one_layer(layers: list[Features], url: str, section: str) -> None:
    """The folders of a KML file count as one."""
    if len(layers) > 1 and not all(each.is_folder for each in layers):
        names = listed([each.layer for each in layers])
        raise InputError(f"{url} has shapes in the layers {names}. Name one in {section}.layer.")


def read_labelled(
    storage: Storage, url: str, options: TableOptions, layer: str | None, warnings: list[str]
) -> Features:
    """Every layer that has labels. The column `layer` says which each shape is from."""
    layers = read_layers(storage, url, options, layer)
    if options.columns.get("label") == "layer":
        if years := [each.layer for each in layers if each.layer.isdigit()]:
            raise InputError(
                f"{url} has a layer or folder '{years[0]}', which is no label. Rename it."
            )
        return join(layers)
    labelled = [each for each in layers if each.attributes.has("label")]
    if labelled and (others := [each.layer for each in layers if not each.attributes.has("label")]):
        warnings.append(
            f"These layers of {url} have no labels, and are not used: {listed(others)}."
        )
    return join(labelled or layers)


def join(layers: Sequence[Features]) -> Features:
    tables = [each.attributes for each in layers]
    parts = []
    for each, table in zip(layers, tables, strict=True):
        # Layers may spell one column differently, or hold it as another type.
        names = [name.casefold() if len(layers) > 1 else name for name in table.cells.column_names]
        if len(layers) > 1 and "label" not in table.options.columns and table.has("label"):
            names[table.require("label")] = "label"
        cells = [c.cast(pa.string()) if len(layers) > 1 else c for c in table.cells.columns]
        columns = (
            {"layer": pa.repeat(each.layer, len(each.shapes))}
            if "layer" not in map(str.casefold, names)
            else {}
        )
        parts.append(pa.table(dict(zip(names, cells, strict=True)) | columns))
    cells = pa.concat_tables(parts, promote_options="default")
    options = tables[0].options.model_copy(update={"decimal": "."} if len(layers) > 1 else {})
    table = Table(tables[0].name, cells, np.arange(1, len(cells) + 1), options)
    shapes = np.concatenate([each.shapes for each in layers])
    return Features(listed([each.layer for each in layers]), shapes, table)


def read_layers(
    storage: Storage,
    url: str,
    options: TableOptions,
    only: str | None = None,
    keep_blanks: bool = False,
) -> list[Features]:
    """Those that have shapes. With `keep_blanks`, a feature that has none is given None."""
    parts = parts_of(storage, url)
    limits.refuse_oversize(url, sum(part.size for part in parts), limits.VECTOR_BYTES)
    with (
        storage.local_copy(url, [part.url for part in parts[1:]]) as copy,
        _unpacked(copy, url) as paths,
    ):
        try:
            paths = [p for p in paths if not p.lower().endswith(".json")] or paths  # or metadata
            found = [(p, name) for p in paths for name, kind in pyogrio.list_layers(p) if kind]
            if only and only not in (names := [name for _, name in found]):
                raise InputError(f"{url} has no layer '{only}'. {did_you_mean(only, names)}")
            read = (
                _read(p, name, url, options, keep_blanks)
                for p, name in found
                if only in (None, name)
            )
            layers = list(filter(None, read))
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            raise InputError(f"{url} is not a whole vector file: {error}") from None
    if not layers:
        raise InputError(
            f"{url} holds no points or polygons. If it holds a raster, unpack and name that."
        )
    return layers


@contextmanager
def _unpacked(path: str, url: str) -> Iterator[list[str]]:
    """The vector files in a zip archive, at any depth; or the file itself."""
    if not path.lower().endswith((".zip", ".kmz")):
        yield [path]
        return
    with tempfile.TemporaryDirectory(prefix="cpd-") as folder:
        try:
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
                limits.refuse_oversize(url, size, limits.VECTOR_BYTES)
                archive.extractall(folder)
        except (zipfile.BadZipFile, RuntimeError, EOFError) as error:
            raise InputError(f"{url} cannot be unzipped: {error}. Unpack it yourself.") from None
        files = (file for file in sorted(Path(folder).rglob("*")) if not file.name.startswith("."))
        yield [str(file) for file in files if file.suffix.lower() in {*SUFFIXES, ".gdb"} - {".zip"}]


def _read(
    path: str, layer: str, url: str, options: TableOptions, keep_blanks: bool
) -> Features | None:
    meta, _, shapes, fields = pyogrio.raw.read(
        path, layer, options.encoding, force_2d=True, datetime_as_string=True
    )
    if not len(shapes):
        return None
    if not meta["crs"]:
        raise InputError(f"{url} has no CRS. Restore its .prj file, or save it with a CRS.")
    shapes = shapely.from_wkb(shapes, on_invalid="ignore")
    shapes[shapely.is_empty(shapes)] = None
    if shapely.is_missing(shapes).all() or (shapely.is_missing(shapes).any() and not keep_blanks):
        raise InputError(f"{url} has features with no shape in '{layer}'. It may be cut short.")
    columns = [pa.array(field, from_pandas=True) for field in fields]
    table = Table(
        url, pa.table(columns, list(meta["fields"])), np.arange(1, len(shapes) + 1), options
    )
    crs = pyproj.CRS(CRS if is_modis(meta["crs"]) else meta["crs"])
    layer = re.sub(r" \(#\d+\)$", "", layer)  # GDAL numbers folders of one name
    return Features(layer, _to_degrees(shapes, crs, url), table, path.lower().endswith(".kml"))


def _to_degrees(shapes: np.ndarray, crs: pyproj.CRS, name: str) -> np.ndarray:
    # A straight edge bends under projection, so it first gets a vertex every kilometre or so.
    step = 0.01 if crs.is_geographic else 1000 / crs.axis_info[0].unit_conversion_factor
    west, south, east, north = shapely.total_bounds(shapes)
    if not crs.is_geographic or (max(-west, east) <= 180.001 and max(-south, north) <= 90.001):
        transformer = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
        # By the default method, parts that overlap would become holes.
        dense = shapely.segmentize(shapely.make_valid(shapes, method="structure"), step)
        moved = shapely.transform(dense, lambda xy: np.column_stack(transformer.transform(*xy.T)))
        if np.isfinite(shapely.total_bounds(moved)).all():
            return moved
    raise InputError(
        f"{name} has coordinates outside its CRS, {crs.name}. Save it with its true CRS."
    )
