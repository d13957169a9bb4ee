"""Reads series at points from a table of any shape. To add a shape, add a function to `SHAPES`."""

from collections.abc import Callable, Iterator

from cpd_core.files.table import Table
from cpd_core.job.schema import Values
from cpd_core.products.product import Product
from cpd_core.products.selection import Selection
from cpd_core.sources.tables import by_band, ornl, scenes, wide
from cpd_core.sources.tables.origins import Origins, origins_of
from cpd_core.sources.tables.sensors import refuse_other_sensor, sensor_hints, split_by_sensor
from cpd_core.storage.store import Storage

# These are applied in order. Each returns a table that is not of its shape unchanged.
SHAPES: list[Callable[[Table, Product, Values], Table]] = [
    ornl.lengthen,
    wide.lengthen,
    by_band.pivot,
]


def read_long_tables(
    storage: Storage, url: str, options: Values, selection: Selection, origin: str = ""
) -> Iterator[tuple[Selection, Table, Origins]]:
    """Read a table, and reshape it to a row for each point and date and a column for each band.

    Args:
        origin: As for `split_by_sensor`.

    Yields:
        For each sensor in it: the selection by which to read its rows, those rows, and all the
        products and collections that they name. Reshaping keeps only one.
    """
    table = Table.read(storage, url, options, ornl.headings)
    if selection.product.is_irregular:
        table = scenes.lengthen(table)
    parts = split_by_sensor(table, selection.products, origin)
    while parts:
        product, table = parts.pop(0)
        hints = None if product.is_irregular else sensor_hints(table)
        origins = origins_of(table, product)
        for reshape in SHAPES:
            reshaped = reshape(table, product, options)
            if reshaped is not table:
                table = reshaped
                origins = origins.union(origins_of(table, product))
        if hints:
            refuse_other_sensor(table, product, hints)
        yield selection.of(product), table, origins
