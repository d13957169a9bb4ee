"""Tell which sensor each row of a table is from, and refuse a sensor that is not the job's."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpd_core.errors import InputError
from cpd_core.files.columns import factorize
from cpd_core.files.table import Table, plain
from cpd_core.products.product import Product
from cpd_core.sources.guess import sensors
from cpd_core.sources.guess.instruments import facts_of, pattern_of, products_of
from cpd_core.sources.guess.scene_names import why_unusable
from cpd_core.sources.tables.origins import origins_of
from cpd_core.sources.tables.rows import dates_of, has_band_columns, names_an_image
from cpd_core.storage.urls import name_of

_ABOUT_IMAGES = re.compile(
    "^id$|systemi|image|scene|product|satellite|spacecraft|sensor|platform|mission|collection"
)
_MAKERS_LAYER = re.compile(r"(sr)?b\d\d?a?|qapixel|qaradsat|scl|fmask")
_TELLING_BANDS = {"srb6": 1, "b8": 2, "b08": 2, "b8a": 2}  # only OLI has the first, and MSI these
_MOST_NAMES, _ROWS_FOR_DATES = 200, 20_000


def split_by_sensor(
    table: Table, products: Sequence[Product], origin: str = ""
) -> list[tuple[Product, Table]]:
    """Divide a table among a job's products and their instruments, by the cells that name them.

    `origin` is the table's folder below the source, or the product whose own address it has.
    """
    if len(products) == 1 and not products[0].is_irregular:
        return [(products[0], table)]
    hints, layers = _hints_and_layers(table)
    products = products_of(products, table.name, [origin, *hints], layers)
    if not products[0].is_irregular and origins_of(table, products[0]).products:
        return [(product, table) for product in products]  # each passes over the others' values
    if products[0].is_irregular:
        table = _without_tier_2(table)
    parts, left = [], np.ones(len(table), bool)
    for facts in (each for product in products for each in product.instruments or [product]):
        if (rows := left & _rows_naming(table, pattern_of(facts))).any():
            parts.append((facts, table if rows.all() else table.take(np.flatnonzero(rows))))
            left &= ~rows
    if left.any():
        rest = table if left.all() else table.take(np.flatnonzero(left))
        parts += _split_by_layers(rest, products, layers, origin)
    return parts


def _split_by_layers(
    table: Table, products: Sequence[Product], layers: Sequence[str], origin: str
) -> list[tuple[Product, Table]]:
    """For rows that name no sensor. Merged collections leave each other's own layers empty."""
    headers = table.cells.column_names if products[0].is_irregular else []
    filled = {
        header: ~np.isnan(table.numbers(column))
        for column, header in enumerate(headers)
        if _MAKERS_LAYER.fullmatch(plain(header))
    }
    kind = np.zeros(len(table), np.int8)
    for header in filled:
        kind[filled[header]] |= _TELLING_BANDS.get(plain(header), 0)
    if not np.ptp(kind):
        return [(_facts(table, products, layers, origin), table)]
    parts: list[tuple[Product, Table]] = []
    for rows in (np.flatnonzero(kind == each) for each in np.unique(kind)[::-1]):
        part, empty = table.take(rows), {name for name in filled if not filled[name][rows].any()}
        own = [layer for layer in layers if layer not in empty]
        facts = _facts(part, products_of(products, table.name, [], own), own, origin)
        # Rows that are masked in every band show no instrument.
        is_shown = has_band_columns(replace(part, cells=part.cells.drop_columns([*empty])), facts)
        parts.append((facts if is_shown or not parts else parts[0][0], part))
    return parts


def _facts(
    table: Table, products: Sequence[Product], layers: Sequence[str], origin: str
) -> Product:
    dates = []
    with suppress(InputError):  # reported later, if the table has no dated columns either
        dates = np.unique(dates_of(table)).tolist()
    names = [origin, name_of(table.name)]
    return facts_of(products, table.name, names, layers, dates, table.options.columns)


def _without_tier_2(table: Table) -> Table:
    """Landsat's Tier 2 is not placed well enough for a series, unless it is all that there is."""
    column = table.find("collection", ["COLLECTION_NUMBER"])
    if column is not None and (old := table.numbers(column) == 1).any():
        raise table.fault(int(old.argmax()), f"it is {why_unusable('_01_T1')}")
    second = _rows_naming(table, "_02_T2|C02/T2|^T2$")
    return table.take(np.flatnonzero(~second)) if second.any() and not second.all() else table


def _columns_about_images(table: Table, any_ids: bool = True) -> list[pa.ChunkedArray]:
    """Without `any_ids`, a column `id` counts only if it names images: a plot may be called L5."""
    return [
        column
        for name, column in zip(table.cells.column_names, table.cells.columns, strict=True)
        if _ABOUT_IMAGES.search(plain(name))
        and (any_ids or plain(name) != "id" or names_an_image(str(column[0])))
    ]


def _rows_naming(table: Table, pattern: str) -> np.ndarray:
    found = np.zeros(len(table), bool)
    for column in _columns_about_images(table, any_ids=False):
        texts, index = factorize(column)
        if pa.types.is_string(texts.type) or pa.types.is_large_string(texts.type):
            matches = pc.match_substring_regex(
                pc.utf8_trim_whitespace(texts), pattern, ignore_case=True
            )
            found |= matches.fill_null(False).to_numpy(zero_copy_only=False)[index]
    return found


def _hints_and_layers(table: Table) -> tuple[list[str], list[str]]:
    # From all over the table, since one sensor's rows often follow another's.
    distinct = (factorize(column)[0] for column in _columns_about_images(table))
    about = (texts[:: len(texts) // _MOST_NAMES + 1].to_pylist() for texts in distinct)
    hints = [name_of(table.name), *{c for cells in about for c in cells if isinstance(c, str)}]
    layers = [*table.cells.column_names]
    with suppress(InputError):  # reported later, if the column is needed
        layers += table.distinct(table.require("band"), required=False)[0].tolist()
    return hints, layers


def sensor_hints(table: Table) -> list[str] | None:
    """Collect the texts that may name a sensor, and refuse another sensor's layers.

    Call it before reshaping, which drops such columns. Returns None if a known product is named.
    """
    hints, layers = _hints_and_layers(table)
    if sensors.names_composites(*hints, *layers):
        return None
    if sensor := sensors.of_layers(layers):
        raise sensors.refusal(table.name, sensor)
    return [*hints, *(layer for layer in layers if plain(layer) in ("scl", "fmask"))]


def refuse_other_sensor(table: Table, product: Product, hints: list[str]) -> None:
    """Refuse a reshaped table if its dates and its `sensor_hints` show another sensor."""
    if not (has_band_columns(table, product) or table.has("lon") or table.has("geometry")):
        return
    if not sensors.of_word(*hints):  # then only early dates count, and the top shows them
        table = table.take(np.arange(min(len(table), _ROWS_FOR_DATES)))
    try:
        dates = np.unique(dates_of(table)).tolist()
    except InputError:  # reported later, if the dates are needed
        return
    if sensor := sensors.of_hints(hints, dates):
        raise sensors.refusal(table.name, sensor)
