"""A cube under the CF conventions, as xarray and AppEEARS write them."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
import pyproj
from affine import Affine

from cpd_core.errors import BadFileError
from cpd_core.grid.sinusoidal import CRS, snapped
from cpd_core.products.scaling import Encoding
from cpd_core.sources.formats.raster import Layer, Raster
from cpd_core.sources.guess.sensors import of_metadata

_AXES = {
    "X": ("x", "xdim", "lon", "longitude", "easting", "projection_x_coordinate"),
    "Y": ("y", "ydim", "lat", "latitude", "northing", "projection_y_coordinate"),
}
_ABOUT_IMAGES = "id", "platform", "SPACECRAFT_ID", "sensor", "product"


class _Plane(NamedTuple):
    variable: str
    position: dict[str, int]  # along each dimension other than y and x
    layer: Layer


def open_dataset(source: Any, **options: Any) -> Any:
    """Open a dataset lazily with xarray. It is not decoded, since checks need the stored values."""
    import xarray  # slow to import

    return xarray.open_dataset(source, decode_cf=False, cache=False, chunks=None, **options)


def raster_of(dataset: Any, url: str) -> Raster:
    """Describe an xarray dataset as a raster, with a layer for each (y, x) plane."""
    y, x = axis_of(dataset, "Y", url), axis_of(dataset, "X", url)
    variables = [
        v for v in dataset.data_vars.values() if {y, x} <= {*v.dims} and v.dtype.kind in "iuf"
    ]
    variables.sort(key=lambda v: str(v.name))  # Zarr gives them in another order at each opening
    if not variables:
        raise BadFileError(f"{url} has no variable over {y} and {x}. Save the bands in its root.")
    transform, flipped = transform_of(dataset, y, x, url)
    north_up = dataset.isel({y: slice(None, None, -1)}) if flipped else dataset
    shape = dataset.sizes[y], dataset.sizes[x]
    planes = [plane for v in variables for plane in _planes(dataset, v, (y, x), url)]

    def read(indexes: Sequence[int], rows: slice, cols: slice) -> list[np.ndarray]:
        found: dict[int, np.ndarray] = {}
        for name in {planes[index].variable for index in indexes}:
            members = [index for index in indexes if planes[index].variable == name]
            positions = [planes[index].position for index in members]
            arrays = _read_planes(north_up.variables[name], positions, {y: rows, x: cols})
            found.update(zip(members, arrays, strict=True))
        return [found[index] for index in indexes]

    crs = _crs(dataset, variables, x) or (CRS if snapped(transform, shape) else None)
    if not crs:
        raise BadFileError(f"{url} has no CRS that can be read. Add one, as with rio.write_crs.")
    layers = [plane.layer for plane in planes]
    return Raster(url, crs, transform, shape, layers, read, sensor=sensor_of(dataset))


def _read_planes(
    variable: Any, positions: list[dict[str, int]], window: dict[str, slice]
) -> list[np.ndarray]:
    """Read them all at once, because they may share chunks."""
    wanted = {dim: sorted({at[dim] for at in positions}) for dim in positions[0]}
    values = variable.isel(wanted | window).load().transpose(*wanted, *window).values
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if _is_unsigned(variable):
        values = values.view(f"u{values.itemsize}")
    return [values[tuple(wanted[dim].index(at[dim]) for dim in wanted)] for at in positions]


def sensor_of(dataset: Any) -> str | None:
    """Get the sensor other than MODIS or VIIRS that a dataset's metadata name, if any."""
    # stackstac keeps an item's properties as coordinates, and not as attributes.
    texts = {
        name: c.values.ravel()[:1] for name, c in dataset.coords.items() if c.dtype.kind in "OU"
    }
    return of_metadata(texts | dataset.attrs)


def axis_of(dataset: Any, axis: str, url: str) -> str:
    """Find the dimension that is the `axis` "X" or "Y". `url` is for messages."""
    for name in dataset.sizes:
        attrs = dataset[name].attrs
        names = {str(name).lower(), str(attrs.get("standard_name", "")).lower()}
        if name in dataset.variables and (attrs.get("axis") == axis or names & {*_AXES[axis]}):
            return str(name)
    raise BadFileError(
        f"{url} is no grid with coordinates along x and y; its dimensions are {[*dataset.sizes]}. "
        "Save it on a regular grid, or save series at points as a table."
    )


def transform_of(dataset: Any, y: str, x: str, url: str) -> tuple[Affine, bool]:
    """Compute the north-up transform from the pixel centres along the dimensions `y` and `x`.

    Returns:
        The transform, and whether the dataset's own rows run from south to north.
    """
    ys, xs = (dataset[name].values.astype(np.float64) for name in (y, x))
    flipped = bool(ys[-1] > ys[0])
    if flipped:
        ys = ys[::-1]
    steps = [(c[-1] - c[0]) / (len(c) - 1) if len(c) > 1 else 0 for c in (ys, xs)]
    dy, dx = steps[0] or -abs(steps[1]), steps[1] or abs(steps[0])
    for centres, step in (ys, dy), (xs, dx):
        error = np.abs(centres - centres[0] - step * np.arange(len(centres))).max()
        if not error < 0.1 * abs(step):
            raise BadFileError(f"{url} is one pixel, or is unevenly spaced. Save a regular grid.")
    if "epsg" in dataset.variables and _are_corners(dataset, xs[0], dx):
        return Affine(dx, 0, xs[0], 0, dy, ys[0]), flipped
    return Affine(dx, 0, xs[0] - dx / 2, 0, dy, ys[0] - dy / 2), flipped


def _are_corners(dataset: Any, x: float, step: float) -> bool:
    """stackstac gives the top left corners by default.

    Its `transform` says where they lie. Without that, they are on multiples of the step.
    """
    stated = (each.attrs.get("transform") for each in (dataset, *dataset.data_vars.values()))
    edge = next((t[2] for t in stated if isinstance(t, Affine | list | tuple | np.ndarray)), 0)
    return bool(abs((x - edge + step / 2) % step - step / 2) < step / 100)


def _crs(dataset: Any, variables: Sequence[Any], x: str) -> str | None:
    names = [*(v.attrs.get("grid_mapping") for v in variables), "spatial_ref", "crs"]
    mapping = next((dict(dataset[n].attrs) for n in names if n in dataset.variables), None)
    text = variables[0].attrs.get("crs") or dataset.attrs.get("crs")
    if not text and "epsg" in dataset.variables:  # from stackstac
        text = f"EPSG:{dataset['epsg'].item()}"
    try:
        if mapping:
            if mapping.get("grid_mapping_name") == "sinusoidal":  # AppEEARS's name for it
                meridian = mapping.get("longitude_of_central_meridian", 0)
                mapping.setdefault("longitude_of_projection_origin", meridian)
            return pyproj.CRS.from_cf(mapping).to_wkt()
        if text == "SR-ORG:6974":  # Earth Engine's name for it
            return CRS
        if text:
            return pyproj.CRS(text).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError):
        pass
    in_degrees = x.lower().startswith("lon") or "degree" in str(dataset[x].attrs.get("units"))
    return "EPSG:4326" if in_degrees else None


def _planes(dataset: Any, variable: Any, axes: tuple[str, str], url: str) -> Iterator[_Plane]:
    """Any dimension other than time is taken to name bands."""
    dims = [dim for dim in variable.dims if dim not in axes]
    dates = {dim: days for dim in dims if (days := _dates(dataset, dim, url))}
    labels = {dim: _labels(dataset, dim) for dim in dims if dim not in dates}
    scalar_time = [] if "time" in dims else _dates(dataset, "time", url)
    only_date = scalar_time[0] if len(scalar_time) == 1 else None
    name, encoding, about = variable.name, encoding_of(variable), texts_by_time(dataset)
    if name.startswith(("__xarray", "band_data", "Band", "stackstac")):
        # These are default names. rioxarray keeps a GeoTIFF's layer names in `long_name`.
        long_names = np.atleast_1d(variable.attrs.get("long_name", "")).astype(str).tolist()
        has_labels = any(map(any, labels.values()))
        name = long_names[0] if len(long_names) == 1 and not has_labels else ""
        labels |= {d: long_names for d, own in labels.items() if len(own) == len(long_names) > 1}
    for indexes in np.ndindex(*(variable.sizes[dim] for dim in dims)):
        at = dict(zip(dims, indexes, strict=True))
        when = next((days[at[dim]] for dim, days in dates.items()), only_date)
        words = [name, *(labels[dim][at[dim]] for dim in labels)]
        layer = Layer(" ".join(filter(None, words)), when, encoding, about[at.get("time", 0)])
        yield _Plane(variable.name, at, layer)


def texts_by_time(dataset: Any) -> list[tuple[str, ...]]:
    """For each time, the ids and platforms that stackstac and Xee keep with a cube."""
    count = dataset.sizes.get("time", 1)
    columns = [[str(dataset.attrs[key])] * count for key in _ABOUT_IMAGES if key in dataset.attrs]
    for name in filter(dataset.variables.__contains__, _ABOUT_IMAGES):
        if (variable := dataset.variables[name]).dims in ((), ("time",)):
            columns.append(np.broadcast_to(variable.values, count).astype(str).tolist())
    return [*zip(*columns, strict=True)] or [()] * count


def _labels(dataset: Any, dim: str) -> list[str]:
    """The text coordinates of a dimension. Numbers give empty labels."""
    values = dataset[dim].values
    if values.dtype.kind == "S":
        values = np.array([b"".join(np.atleast_1d(value)).decode() for value in values])
    return [value if isinstance(value, str) else "" for value in values.tolist()]


def _dates(dataset: Any, name: str, url: str) -> list[date]:
    """Empty if this is no time coordinate. Calendars are not converted.

    AppEEARS calls its calendar Julian, but means the same year, month and day as the standard one.
    """
    from xarray.coders import CFDatetimeCoder

    time = dataset.variables.get(name)
    if time is None or not (time.dtype.kind == "M" or " since " in str(time.attrs.get("units"))):
        return []
    try:
        instants = CFDatetimeCoder().decode(time.to_base_variable()).values.ravel()
        if instants.dtype.kind == "M":
            instants = instants.astype("M8[s]")
        # A time that is stored as a float may fall just short of midnight.
        rounded = [instant + timedelta(minutes=1) for instant in instants.tolist()]
        return [date(each.year, each.month, each.day) for each in rounded]
    except (ValueError, OverflowError, TypeError):
        units, calendar = time.attrs.get("units"), time.attrs.get("calendar", "standard")
        raise BadFileError(
            f"{url} has times in '{units}' on the calendar '{calendar}' that are no dates. Save "
            "them as days since a date, on the standard calendar."
        ) from None


def _is_unsigned(variable: Any) -> bool:
    return variable.dtype.kind == "i" and str(variable.attrs.get("_Unsigned")).lower() == "true"


def encoding_of(variable: Any) -> Encoding:
    """Get the fill values, scale and offset of an undecoded xarray variable."""

    def numbers(name: str, default: Any = ()) -> list[float]:
        return np.atleast_1d(variable.attrs.get(name, default)).astype(float).tolist()

    fills = numbers("_FillValue") + numbers("missing_value") + numbers("nodata")
    if _is_unsigned(variable):
        fills = [fill % 256**variable.dtype.itemsize for fill in fills]
    return Encoding(tuple(fills), numbers("scale_factor", 1)[0], numbers("add_offset", 0)[0])
