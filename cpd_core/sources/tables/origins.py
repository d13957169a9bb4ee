"""The products and collections that a table names, in its headers or in a column."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cpd_core.errors import InputError
from cpd_core.files.table import Table
from cpd_core.job.schema import Source
from cpd_core.modis.names import PRODUCT, product_in
from cpd_core.modis.products import Product, mixed_collections


def products_of(table: Table) -> list[tuple[str, str | None]]:
    texts = [h for h in table.cells.column_names if re.match(rf"{PRODUCT}_\d{{3}}_", h.upper())]
    if (column := table.find("product")) is not None:
        texts += table.distinct(column, required=False)[0].tolist()
    found = (product_in(text) for text in texts)
    return sorted({(name, collection) for name, collection in found if name}, key=str)


def of_the_product(table: Table, product: Product) -> Table:
    """Without its twin from another satellite, and without a collection that was not chosen."""
    named = {name for name, _ in products_of(table)}
    if others := named - {product.name, *(product.twins if product.name in named else ())}:
        raise product.mistaken_for(min(others), table.name)
    table = _without(table, lambda text: product_in(text)[0] in product.twins)
    if not len(table) and (twins := named - {product.name}):
        raise product.mistaken_for(min(twins), table.name)
    origins = *products_of(table), *map(product_in, table.cells.column_names)
    held = {collection for name, collection in origins if collection and name == product.name}
    if len(held) < 2 or not isinstance(table.options, Source):
        return table
    if not (chosen := table.options.collection):
        raise mixed_collections(table.name, held)
    unwanted = held - {chosen} if chosen in held else set()  # else the whole file is left out
    table = _without(table, lambda text: product_in(text)[1] in unwanted)
    if not len(table):
        raise InputError(
            f"{table.name} has no row of collection {chosen}. Check source.collection."
        )
    return table


def _without(table: Table, is_other: Callable[[str], bool]) -> Table:
    """The columns by their headers, and the rows by their `product`."""
    ours = [i for i, header in enumerate(table.cells.column_names) if not is_other(header)]
    table = replace(table, cells=table.cells.select(ours))
    if (column := table.find("product")) is None:
        return table
    texts, index = table.distinct(column, required=False)
    other = np.array([*map(is_other, texts.tolist())])
    return table.take(np.flatnonzero(~other[index])) if other.any() else table
