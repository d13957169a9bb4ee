"""A row for each point, and a column for each date, or for each date and band."""

import re
from dataclasses import replace
from datetime import date

import numpy as np
import pyarrow as pa

from cpd_core.errors import InputError
from cpd_core.files import limits
from cpd_core.files.table import Table, plain
from cpd_core.files.urls import name_of
from cpd_core.files.values import CellError, read_dates
from cpd_core.job.schema import Values
from cpd_core.modis.names import dates_in, layer_in, product_in
from cpd_core.modis.products import Product
from cpd_core.sources.naming import Said, read_name
from cpd_core.sources.periods import PERIOD_ROLES

_KEPT = ("id", "lon", "lat", "x", "y", "geometry", "label", "product")
# As a spreadsheet rewrites a date.
_LOCAL_DATE = re.compile(r"(?<!\d)\d\d?([-/._ ])(?:\d\d?|[^\W\d_]{3,9})\1(?:20)?\d\d(?!\d)")


def lengthen(table: Table, product: Product, options: Values) -> Table:
    """To a row for each point, date and band."""
    headers = table.cells.column_names
    own = [*map(plain, options.columns.values())]
    if any(
        product.layer_called(h) in product.bands or (plain(h) in own and table.has("date"))
        for h in headers
    ) or table.has("value"):
        return table
    said = _read_headers(table, product, options)
    if sum(bool(each.date) for each in said) <= table.has("date"):
        return table
    for header, each in zip(headers, said, strict=True):
        if (named := product_in(header)[0]) not in (None, product.name, *product.twins):
            raise product.mistaken_for(str(named), table.name)
        if each.layer and not each.date and re.search(r"\d\d", header):
            raise InputError(
                f"{table.name}: no date can be told from the column '{header}'. Name it as "
                f"2001_05_09_{each.layer}, or set `pattern`."
            )
    dated = [i for i, each in enumerate(said) if each.date]
    dated = [i for i in dated if product_in(headers[i])[0] not in product.twins] or dated
    by_header = any(said[i].layer for i in dated)
    dated = [i for i in dated if said[i].layer or not by_header]
    limits.refuse_long(table.name, len(table) * len(dated) // len({said[i].layer for i in dated}))

    row, column = np.divmod(np.arange(len(table) * len(dated), dtype=np.int32), len(dated))
    if by_header:
        bands = pa.array([said[i].layer for i in dated]).dictionary_encode().take(column)
    elif _names_bands(table, product):
        bands = table.cells[table.require("band")].take(row)
    else:
        bands = pa.repeat(
            _only_band(table, [headers[i] for i in dated], product, options), len(row)
        )
    found = {table.find(role) for role in (*_KEPT, *PERIOD_ROLES)} - {None}
    columns = {headers[i]: table.cells[i].take(row) for i in range(len(headers)) if i in found}
    columns["date"] = pa.array([str(said[i].date) for i in dated]).dictionary_encode().take(column)
    columns["value"] = np.column_stack([table.numbers(i) for i in dated]).ravel()
    if named := product_in(headers[dated[0]])[0]:
        columns["product"] = pa.repeat(named, len(row))
    cells = pa.table(columns | {"band": bands})
    return replace(table, cells=cells, lines=table.lines[row]).renamed("band", "date", "value")


def _read_headers(table: Table, product: Product, options: Values) -> list[Said]:
    headers = table.cells.column_names
    said = [read_name(re.sub(r"/", "-", h), product, options, table.name) for h in headers]
    local = {
        i: found[0]
        for i, h in enumerate(headers)
        if not said[i].date and (found := _LOCAL_DATE.search(h))
    }
    try:
        dates: list[date] = read_dates([*local.values()], options.date_order) if local else []
    except CellError as error:
        raise InputError(f"{table.name}: '{error.cell}' in the header {error}.") from None
    for index, when in zip(local, dates, strict=True):
        said[index] = replace(said[index], date=when)
    return said


def _names_bands(table: Table, product: Product) -> bool:
    """QGIS adds a column `layer` of its own."""
    cells = {*table.text(table.require("band"), False).tolist()} if table.has("band") else ()
    return any(layer_in(cell, product, table.options.columns, table.name) for cell in cells)


def _only_band(table: Table, headers: list[str], product: Product, options: Values) -> str:
    of_file = read_name(
        re.sub(r"(\.[a-z]+)+$", "", name_of(table.name)), product, options, table.name
    )
    # What the headers say beside their dates. R puts an X before a name that starts with a digit.
    words = {plain(_LOCAL_DATE.sub("", dates_in(header)[1])).strip("xa") for header in headers}
    band = product.layer_called(options.band or "") or (of_file.layer if words == {""} else None)
    if len(words) > 1:
        raise InputError(
            f"{table.name} has dated columns of several kinds, such as '{headers[0]}', and none is "
            'a band. Name yours, as in columns = {red = "its name"}, or check `product`.'
        )
    if band:
        return band
    raise InputError(
        f"{table.name} has a column for each date, but nothing says of which band. Set `band`, "
        f'such as band = "{[*product.bands][-1]}", in its section of the job.'
    )
