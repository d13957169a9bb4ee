"""Which units does one layer of a band have?

The first of these decides: the job's `scale`; a scale or offset in the file; for integers, the
product's own scale; for decimals, the job's `units` or the size of the values. Landsat's own values
start near 7000, so lower ones are taken for reflectance × 10000.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpd_core.products.optical import INDICES
from cpd_core.products.product import Band
from cpd_core.products.scaling import BadValueError, Encoding, Mask, to_cells
from cpd_core.products.selection import Selection

# Usual fill values. They are no evidence of units, whether or not they were scaled with the data.
FILLS = np.array([-32768, -32767, -28672, -15000, -13000, -9999, -3000, -1000, 32767, 65535])
_SMALL_FILLS = (-999, -99, 9999)
_LARGEST_FRACTION = 3.2768  # the most that int16 can hold, in units of 0 to 1
_SAMPLE_SIZE = 50_000
# NASA's MOD13 files state a scale of 10000 and its others 0.0001. Tools copy either or drop it.
_IGNORED_SCALES = (1, 1e-4, 1e4)


class _Conversion(NamedTuple):
    """The lake's value is the stored value × `factor` + `offset`."""

    factor: float
    offset: float = 0
    units: str | None = None


def decode_band(
    selection: Selection,
    raw: np.ndarray,
    key: str,
    encoding: Encoding,
    offset: int = 0,
    as_made: bool = False,
) -> tuple[np.ndarray, str | None]:
    """Convert the stored values of the band `key` to the lake's. Raises BadValueError if unsure.

    Args:
        raw: Of any type and shape. It may be a masked array.
        encoding: What the file states about these values.
        offset: What they hold above reflectance × 10000, as some of Sentinel-2's do.
        as_made: The file has its maker's name, so its integers have the product's own scale.

    Returns:
        The int16 cells in the same shape, with MISSING for fill. And, if the size of the decimals
        decided the units, the value of the setting `units` that would give the same result.
    """
    scaling, band = selection.scaling, selection.product.bands[key]
    masked, raw = np.ma.getmask(raw), np.ma.getdata(raw)
    nodata = {*encoding.nodata, *(scaling.nodata or ())}
    nodata.discard(band.fill)  # `to_cells` drops it anyway, so save a pass
    for fill in nodata:
        with np.errstate(over="ignore"):
            masked = masked | (raw == (raw.dtype.type(fill) if raw.dtype.kind == "f" else fill))

    if key in scaling.scale:
        conversion = _Conversion(10000 * scaling.scale[key])
        _refuse_mixed_units(raw, masked, conversion.factor)
    elif as_made and raw.dtype.name in ("int16", "uint16") and not scaling.units:
        conversion = _Conversion(band.scale * 10000, band.offset * 10000)
    elif has_own_scale(encoding):
        conversion = _from_encoding(raw, masked, band, encoding, scaling.units)
    elif raw.dtype.kind == "f":
        conversion = _from_decimals(raw, masked, band, scaling.units)
    elif raw.dtype.itemsize == 1:
        raise BadValueError(
            "it holds bytes, as a picture does. Export the product's own values, or set `scale`"
        )
    else:
        conversion = _Conversion(1) if scaling.units == "x10000" else _as_stored(raw, masked, band)
    if key not in INDICES:
        conversion = conversion._replace(offset=conversion.offset - offset)

    cells, some_high = to_cells(raw, masked, band, conversion.factor, conversion.offset)
    # In a single acquisition, cloud and snow can be brighter than any valid value.
    if some_high and (not selection.product.is_irregular or scaling.units or scaling.scale):
        _refuse_many_high(raw, masked, band, conversion)
    return cells, conversion.units


def with_shared_units(
    selection: Selection, guesses: Iterable[tuple[str, str | None]]
) -> Selection | None:
    """The selection by which to decode a source again, or None if its layers need no second try.

    A bright layer of reflectance × 10000 is as high as Landsat's own values, so it follows the
    other layers. `guesses` has the band of each layer, and the units that `decode_band` returned.
    """
    scaling, bands = selection.scaling, selection.product.bands
    units = [guess for key, guess in guesses if bands[key].offset]
    if scaling.units or scaling.scale or not 0 < units.count(None) <= units.count("x10000"):
        return None
    return replace(selection, scaling=replace(scaling, units="x10000"))


def has_own_scale(encoding: Encoding) -> bool:
    """Whether a file states a scale or offset that must be applied."""
    return bool(encoding.offset) or not np.isclose(encoding.scale, _IGNORED_SCALES, atol=0).any()


def _as_stored(raw: np.ndarray, masked: Mask, band: Band) -> _Conversion:
    """The product's own scale, unless many values would then lie far below a reflectance of 0."""
    own = _Conversion(band.scale * 10000, band.offset * 10000)
    values = _sample(raw, masked)[1] if band.offset else ()
    if len(values) and np.quantile(values, 0.25) * own.factor < -0.7 * own.offset:
        return _Conversion(1, 0, "x10000")
    return own


def _from_encoding(
    raw: np.ndarray, masked: Mask, band: Band, encoding: Encoding, given: str | None
) -> _Conversion:
    """The unpacked values may run from 0 to 1, or be as the product stores them, as Xee's are."""
    values = _sample(raw, masked)[1] * encoding.scale + encoding.offset
    then = _Conversion(10000)
    if len(values) and np.median(np.abs(values)) > _LARGEST_FRACTION:
        then = _Conversion(1) if given else _as_stored(values, np.False_, band)
    return _Conversion(then.factor * encoding.scale, then.factor * encoding.offset + then.offset)


def _from_decimals(raw: np.ndarray, masked: Mask, band: Band, given: str | None) -> _Conversion:
    indexes, values = _sample(raw, masked)
    if not len(values):
        return _Conversion(10000)
    size = np.abs(values)
    guessed = _units_by_size(size)
    span = f"values between {values.min():g} and {values.max():g}"
    if guessed and given and guessed != given:
        raise BadValueError(f'it has {span}, so `units` cannot be "{given}". Remove it')
    if np.median(size) > 1e5:
        raise BadValueError(
            f"the units cannot be told from {span}. R's terra multiplies MOD13's values by "
            "10000; if it wrote these, set `scale` to 1e-8"
        )
    if not (guessed or given):
        outlier = np.abs(np.log(size / np.median(size))).argmax()
        raise BadValueError(
            f"the units cannot be told from {span}, such as {values[outlier]:g}. If that is fill, "
            'set `nodata`. Else put all values in one unit, and set `units` to "0-1" or '
            '"x10000", or `scale` to what turns a value into 0 to 1',
            int(indexes[outlier]),
        )
    if "0-1" in (guessed, given):
        return _Conversion(10000, 0, "0-1")
    if given or (band.scale, band.offset) == (1e-4, 0):
        return _Conversion(1, 0, "x10000")
    return _as_stored(raw, masked, band)  # its own integers, saved as floats


def _sample(raw: np.ndarray, masked: Mask) -> tuple[np.ndarray, np.ndarray]:
    """The flat indexes and the values of evenly spaced cells that are neither fill nor 0."""
    indexes = np.arange(0, raw.size, raw.size // _SAMPLE_SIZE | 1)
    indexes = indexes[~np.broadcast_to(masked, raw.shape).flat[indexes]]
    values = raw.flat[indexes].astype(np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        kept = (np.abs(values) < 1e15) & (values != 0)  # the largest floats are fill too
        kept &= ~np.isin(values, [*FILLS, *_SMALL_FILLS])
        kept &= ~np.isin(np.rint(values * 1e4), FILLS[np.abs(FILLS) > 9999])
    return indexes[kept], values[kept]


def _units_by_size(size: np.ndarray) -> str | None:
    """The units that these absolute values show. None if they are mixed or may be per cent."""
    fractional = size != np.round(size)
    if size.max() <= _LARGEST_FRACTION and fractional.any():
        return "0-1"
    mixed = (fractional & (size < 11)).mean() >= 0.002
    per_cent = size.max() <= 100 and (size.max() <= 3 or size.size >= 20 or fractional.any())
    return None if mixed or per_cent or np.median(size) > 1e5 else "x10000"


def _refuse_mixed_units(raw: np.ndarray, masked: Mask, factor: float) -> None:
    """Fractions among values × 10000 would be scaled to 0 or 1, and would look like bare land."""
    if raw.dtype.kind != "f":
        return
    indexes, values = _sample(raw, masked)
    lost = (np.abs(values) * factor < 1) & (np.abs(values) > 1e-3) & (values != np.round(values))
    if lost.sum() >= max(3, len(values) / 500):
        raise BadValueError(
            f"`scale` leaves next to nothing of {lost.mean():.1%} of its values, such as "
            f"{values[lost][0]:g}. Put all values in one unit, and correct or remove `scale`",
            int(indexes[lost][0]),
        )


def _refuse_many_high(raw: np.ndarray, masked: Mask, band: Band, conversion: _Conversion) -> None:
    """A few values above the valid range are faults of the sensor. Many mean a wrong scale."""
    indexes, values = _sample(raw, masked)
    high = np.rint(values * conversion.factor + conversion.offset) > band.valid[1]
    if high.sum() > len(high) / 4 and len(np.unique(values[high])) > 3:
        raise BadValueError(
            f"{high.mean():.0%} of its values, such as {values[high][0]:g}, are too high in the "
            f"units that it seems to have: the band's valid values end at {band.valid[1] / 1e4:g}. "
            "Set `scale` to what turns a value into 0 to 1",
            int(indexes[high][0]),
        )
