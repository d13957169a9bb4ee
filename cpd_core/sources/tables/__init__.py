"""Series at points, in any shape of table. A new shape is a module here, and a line in `SHAPES`."""

from collections.abc import Callable

from cpd_core.files.memory import release_memory
from cpd_core.files.storage import Storage
from cpd_core.files.table import Table
from cpd_core.job.schema import Values
from cpd_core.modis.products import Product
from cpd_core.sources.tables import by_band, ornl, wide

# In turn, each brings a table of its shape nearer to a row for each point and date, and a column
# for each band. It returns any other table as it is.
SHAPES: list[Callable[[Table, Product, Values], Table]] = [
    ornl.lengthen,
    wide.lengthen,
    by_band.pivot,
]


def read_long_table(storage: Storage, url: str, options: Values, product: Product) -> Table:
    table = Table.read(storage, url, options, ornl.headings)
    for reshape in SHAPES:
        table = reshape(table, product, options)
    release_memory()
    return table
