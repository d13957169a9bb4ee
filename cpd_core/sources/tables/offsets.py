"""Take Sentinel-2's offset out of the rows that hold it."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from cpd_core.products.cells import MISSING
from cpd_core.products.optical import INDICES
from cpd_core.sources.guess.offset import evidence_of, offsets_of
from cpd_core.sources.tables.rows import Rows


def without_offset(rows: Rows, stated: Callable[[date], int | None]) -> Rows:
    """The same rows as reflectance × 10000. `stated` gives a date's offset, if the job does."""
    bands = [band for band in rows.bands if band not in INDICES]
    if rows.selection.product.name != "Sentinel-2" or not bands:
        return rows
    columns = [rows.selection.bands.index(band) for band in bands]
    image, dates = pd.factorize(rows.dates.view(np.int64))
    days: list[date] = dates.view(rows.dates.dtype).tolist()
    offsets = [*map(stated, days)]
    if None in offsets:
        clear, members = (
            np.where(rows.fails, MISSING, rows.values),
            pd.Series(image).groupby(image).indices,
        )
        cells = (
            dict(zip(bands, clear[members[n]].T[columns], strict=True)) for n in range(len(days))
        )
        offsets = offsets_of([*map(evidence_of, days, cells)], rows.name)
    values, stored = rows.values.copy(), rows.values[:, columns]
    shift = np.array([offset or 0 for offset in offsets], np.int16)[image, None]
    values[:, columns] = np.where(stored == MISSING, MISSING, stored - shift)
    return replace(rows, values=values)
