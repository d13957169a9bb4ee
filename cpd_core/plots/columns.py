"""Find and read the columns that give a plot's id, outline, position and area."""

import re
from itertools import islice

import numpy as np
import pyarrow as pa
import shapely

from cpd_core.files import values
from cpd_core.files.table import COLUMNS, Table, plain
from cpd_core.files.vectors import parse
from cpd_core.files.vectors.formats import FEATURE_ID
from cpd_core.files.vectors.shapes import UNREADABLE, Shape

UNREADABLE_AREA = "an area that cannot be read"
NO_UNIT = "an area with no unit that is too large to be in hectares"

_IDS = ("plot_id", "plot", *COLUMNS["id"])
# From the EU's format, TerraTrac, Brazil's CAR, ODK and others. Some may only number the rows.
_OTHER_IDS = (
    *("ProductionPlace", "remote_id", "external_id", "cod_imovel", "recibo", "fid", "parcel_id"),
    *("field_id", "farm_id", "plot_code", "plot_name", "farm_name", "geoid", "nome"),
    *("nombre", "KEY", "uuid", FEATURE_ID),
)
_OWNERS = ("farm", "farmer", "farmer_name", "producer", "owner", "code")
_KNOWN_NAMES = {plain(name) for name in (*_IDS, *_OTHER_IDS, *_OWNERS)}

_HECTARES_IN = {
    **dict.fromkeys(["ha", "has", "hectare", "hectares", "hectareas", "hectáreas", "hektar"], 1.0),
    **dict.fromkeys(["m2", "sqm", "squaremeters", "squaremetres"], 1e-4),
    **dict.fromkeys(["km2", "sqkm"], 100.0),
    **dict.fromkeys(["ac", "acre", "acres"], 0.40468564),
    **dict.fromkeys(["ft2", "sqft"], 9.290304e-6),
    "rai": 0.16,
    # These units differ between countries or states, so they cannot be converted.
    **dict.fromkeys(["alqueire", "alqueires", "manzanas", "mz", "tareas", "fanegadas"], np.nan),
}
_MAX_WITHOUT_UNIT = 1000  # hectares; a larger number is more likely to be in square metres
_UNIT = "|".join(_HECTARES_IN)
_PREFIX = "(?:plot|farm|field|parcel|land|total|declared|num|nu)"
_AREA = re.compile(  # "Area", "farm_size_acres", "plot_ha"
    rf"(?:{_PREFIX}*(?:[aá]rea|superf[ií]cie|surface|luas)(?:total)?|{_PREFIX}+size)"
    rf"(?:(?:in|en|em)?({_UNIT}))?|(?:{_PREFIX}*|size)(?:in)?(?!has$|ac$)({_UNIT})"
)
_AREA_PHRASE = re.compile(r"(?:[aá]rea|size|superf[ií]cie).*?\b(ha|hectares|acres|m2|km2)\b")

_OUTLINE = re.compile(
    r".*(geo|geom|geometry|geometria|geojson|wkt|wkb|polygone?|pol[ií]gono|outline|boundary|shape"
    r"|trace)\d*"
)
_LOCATION = re.compile(r".*(coordinates|coordenadas|coords|geopoint|gps|location|latlo?ng?)\d*")
_BOUNDING_BOX = re.compile("bbox|envelope|bounds|extent")
_AXES = re.compile(r".*(longitude?|lon|lng)"), re.compile(r".*(latitude?|lat)")
_TWO_DECIMALS = re.compile(r"\d[.,]\d{3}.*\d[.,]\d{3}")
_RINGS = re.compile(r"[\[(]\s*[\[(]|(polygon|linestring)[\szm]*\(\s*[-+\d]", re.I)
_SEXAGESIMAL = re.compile(
    r"([-+nsewo]?)\s*([\d.]+)\s*[°º]?\s*(?:([\d.]+)\s*['′’]\s*)?(?:([\d.]+)\s*[\"″”'’]+)?\s*([nsewo]?)"
)
_SAMPLE_CELLS = 200


def is_known(header: str) -> bool:
    """Tell whether a name, as `plain` gives it, is that of a column that plots often have."""
    patterns = _AREA, _OUTLINE, _LOCATION, *_AXES
    return header in _KNOWN_NAMES or any(pattern.fullmatch(header) for pattern in patterns)


def id_column(table: Table, id_field: str | None) -> int | None:
    """Find the column of ids: the one that the user named, or else the first with a usual name."""
    if id_field:
        aliases = [FEATURE_ID] if plain(id_field) in ("id", "fid") else []
        return table.find("plot", [id_field, *aliases])
    row_numbers = []
    for name in (*_IDS, *_OTHER_IDS):
        if (column := table.find("plot", [name])) is None:
            continue
        ids = table.text(column, required=False).tolist()
        if name not in _IDS and ids[0] in ("0", "1") and "".join(ids).isdigit():
            row_numbers.append(column)
        elif any(ids):
            return column
    return row_numbers[0] if row_numbers else None


def is_outline_name(header: str) -> bool:
    """Tell whether a column's name says that it holds outlines."""
    return bool(_OUTLINE.fullmatch(plain(header)))


def shape_columns(table: Table) -> list[tuple[str, list[Shape]]]:
    """Parse the columns that hold geometries, and return the name and the shapes of each.

    A survey form may give a column any name, so its content is tested too.
    """
    found = []
    for header, column in zip(table.cells.column_names, table.cells.columns, strict=True):
        is_named = is_outline_name(header) or _LOCATION.fullmatch(plain(header))
        kind = getattr(column.type, "value_type", column.type)
        if is_named and kind in (pa.binary(), pa.large_binary()):
            found.append((header, [parse.from_cell(cell or "") for cell in column.to_pylist()]))
        elif kind in (pa.string(), pa.large_string()) and not _BOUNDING_BOX.search(plain(header)):
            cells = _texts(column)
            sample = list(islice(filter(None, cells), _SAMPLE_CELLS))
            has_numbers = is_named and any(_TWO_DECIMALS.search(cell[:200]) for cell in sample)
            if has_numbers or any(map(parse.LOOKS_LIKE_A_SHAPE.match, sample)):
                shapes = [parse.from_cell(cell) for cell in cells]
                # A column with no readable shape may hold only comments or measurements.
                is_certain = is_outline_name(header) or any(map(_RINGS.search, sample))
                if is_certain or any(shape.geometry for shape in shapes):
                    found.append((header, shapes))
    return found


def points(table: Table) -> list[Shape]:
    """Read a point for each row from the longitude and latitude columns; [] if there are none."""
    axes = [table.find("lon"), table.find("lat")]
    if None in axes:
        axes = [table.find("x"), table.find("y")]
    if None in axes:
        headers = [plain(header) for header in table.cells.column_names]
        similar = [[n for n, h in enumerate(headers) if axis.fullmatch(h)] for axis in _AXES]
        if any(len(columns) != 1 for columns in similar):
            return []
        axes = [columns[0] for columns in similar]
    xy = np.transpose([[_degrees(cell) for cell in _texts(table.cells[axis])] for axis in axes])
    is_valid, is_blank = np.isfinite(xy).all(axis=1), np.isnan(xy).all(axis=1)
    return [
        Shape(point) if valid else Shape(None, set() if blank else {UNREADABLE})
        for point, valid, blank in zip(shapely.points(xy), is_valid, is_blank, strict=True)
    ]


def areas(table: Table) -> tuple[list[str], dict[int, float | str]]:
    """Read the plots' declared areas. A row's area comes from the first column that has one.

    Returns:
        The names of the columns that were used, and for each row that has an area, its hectares
        or else the issue that prevents its use.
    """
    used: dict[str, None] = {}
    found: dict[int, float | str] = {}
    for header, unit, column in _area_columns(table):
        cells = _texts(column)
        if not any(re.match(r"\D{0,9}\d" if unit else r"[-<>~.,]*\s*\d", cell) for cell in cells):
            continue  # "Area" may also hold the name of a district
        split = [re.split(r"\s*(?=[^\W\deE])", cell, maxsplit=1) for cell in cells]  # "3.5 ha"
        is_float = pa.types.is_floating(column.type) or pa.types.is_decimal(column.type)
        decimal = "." if is_float else table.decimal([each[0] for each in split])
        units = [unit] * len(table) if unit else _unit_column(table)
        for row, (number, *own_unit) in enumerate(split):
            if row not in found and cells[row].lower() not in values.BLANKS:
                found[row] = _hectares(number, own_unit[0] if own_unit else units[row], decimal)
                used[header] = None
    return list(used), found


def _area_columns(table: Table) -> list[tuple[str, str, pa.ChunkedArray]]:
    """The name, unit and cells of each. Those with a unit in their name come first."""
    exact, phrases = [], []
    for header, column in zip(table.cells.column_names, table.cells.columns, strict=True):
        question = re.split(r"[/:-]", header)[-1]  # survey forms put the question's group first
        if match := _AREA.fullmatch(plain(header)) or _AREA.fullmatch(plain(question)):
            exact.append((header, match[1] or match[2] or "", column))
        elif match := _AREA_PHRASE.search(header.casefold().replace("_", " ").replace("²", "2")):
            phrases.append((header, match[1], column))
    return sorted(exact, key=lambda each: not each[1]) or phrases


def _unit_column(table: Table) -> list[str]:
    column = table.find("unit", ["area_unit", "area_units", "size_unit", "unit", "units"])
    units = [] if column is None else _texts(table.cells[column])
    return units if any(plain(unit) in _HECTARES_IN for unit in set(units)) else [""] * len(table)


def _hectares(cell: str, unit: str, decimal: str | None) -> float | str:
    readings = {mark: n for mark in ".," if (n := values.read_number(cell, mark)) is not None}
    if not readings or (not decimal and "," in cell and len(readings) > 1):  # such as 1,234
        return UNREADABLE_AREA
    number = readings.get(decimal or ".", min(readings.values()))
    hectares = number * _HECTARES_IN.get(plain(unit) or "ha", np.nan)
    if not 0 <= hectares < 1e7:
        return UNREADABLE_AREA
    return NO_UNIT if not unit and number > _MAX_WITHOUT_UNIT else hectares


def _degrees(cell: str) -> float:
    """NaN for a blank cell, and infinity for one that cannot be read."""
    text = cell.lower().replace(",", ".").replace("−", "-")  # degrees have no thousands mark
    if (number := values.read_number(text, ".")) is not None:
        return number
    if not (match := _SEXAGESIMAL.fullmatch(text)):
        return np.inf
    parts = [values.read_number(part or "0", ".") for part in match.group(2, 3, 4)]
    sign = -1 if {match[1], match[5]} & set("-swo") else 1  # O is west in Spanish and Portuguese
    return sign * sum(np.inf if part is None else part / 60**i for i, part in enumerate(parts))


def _texts(column: pa.ChunkedArray) -> list[str]:
    return ["" if cell is None else str(cell).strip() for cell in column.to_pylist()]
