"""The products and collections that a table names, in its headers or in a column."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from cpd_core.errors import InputError
from cpd_core.files.table import Table
from cpd_core.job.schema import Source
from cpd_core.modis.names import PRODUCT, product_in
from cpd_core.modis.products import Product, mixed_collections


def products_of(table: Table) -> list[tuple[str, str | None]]:
    return _named(table, _by_row(table)[0])


def of_the_product(table: Table, product: Product) -> Table:
    """Without its twin from another satellite, and without a collection that was not chosen."""
    headers, (texts, index) = table.cells.column_names, _by_row(table)
    origins = _named(table, texts)
    named = {name for name, _ in origins}
    if others := named - {product.name, *(product.twins if product.name in named else ())}:
        raise product.mistaken_for(min(others), table.name)
    origins += map(product_in, headers)
    unwanted = _not_chosen(table, {of for name, of in origins if of and name == product.name})

    def is_ours(text: str) -> bool:
        name, collection = product_in(text)
        return name not in product.twins and collection not in unwanted

    columns = [n for n, header in enumerate(headers) if is_ours(header)]
    table = replace(table, cells=table.cells.select(columns))
    if all(ours := [*map(is_ours, texts)]):
        return table
    if any(ours):
        return table.take(np.flatnonzero(np.array(ours)[index]))
    if twins := {product_in(text)[0] for text in texts} & {*product.twins}:
        raise product.mistaken_for(min(map(str, twins)), table.name)
    raise InputError(f"{table.name} has no row of the chosen collection. Check source.collection.")


def _by_row(table: Table) -> tuple[list[str], np.ndarray]:
    """The texts of the column `product`, and each row's place among them."""
    if (column := table.find("product")) is None:
        return [], np.empty(0, int)
    texts, index = table.distinct(column, required=False)
    return texts.tolist(), index


def _named(table: Table, texts: list[str]) -> list[Any]:
    headers = (h for h in table.cells.column_names if re.match(rf"{PRODUCT}_\d{{3}}_", h.upper()))
    return sorted({found for found in map(product_in, [*headers, *texts]) if found[0]}, key=str)


def _not_chosen(table: Table, collections: set[str]) -> set[str]:
    if len(collections) < 2 or not isinstance(table.options, Source):
        return set()
    if not (chosen := table.options.collection):
        raise mixed_collections(table.name, collections)
    return collections - {chosen} if chosen in collections else set()  # else the file is left out
