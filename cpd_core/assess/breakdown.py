"""The land that had a loss, by year and by zone, from a labelled sample."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from cpd_core.assess.olofsson import part_of
from cpd_core.lake.layout import Lake
from cpd_core.lake.runs import Run
from cpd_core.lake.sql import connect
from cpd_core.lake.zone_file import read_zones

_UNDATED = -1
SCHEMA = pa.schema(
    {
        "zone": pa.string(),
        "period": pa.string(),
        "year": pa.int32(),
        **dict.fromkeys(
            ["mapped_hectares", "hectares", "hectares_low", "hectares_high"], pa.float64()
        ),
        "sampled_losses": pa.int32(),
    }
)


def breakdown(
    lake: Lake, run: Run, losses: pd.DataFrame, drawn: np.ndarray, sizes: np.ndarray
) -> list[dict[str, Any]]:
    """The rows of `loss_estimates`. A pixel counts once and in full, in the zones of its centre.

    Args:
        losses: The `lon`, `lat`, `stratum` and labelled `year` of each sampled pixel with a loss.
        drawn, sizes: (stratum,): the pixels in the sample, and on the map.
    """
    shapes, fields = read_zones(lake, run)
    names, limits = [None, *fields.get("zone", [])], [run.tally("status") * run.pixel_hectares]
    limits += [*fields.get("seen", [])]
    query = "select lon, lat, change_year as year from changes where change_year is not null"
    mapped = _by_zone(connect(lake, run, query).sql(query).df(), shapes)
    sampled = _by_zone(losses.fillna({"year": _UNDATED}), shapes)

    parts = {(0, year) for year in run.years[1:]} | {(zone, 0) for zone in range(len(names))}
    counts = mapped.value_counts(["zone", "year"])
    index = pd.MultiIndex.from_tuples(
        sorted({*parts, *counts.index, *zip(sampled.zone, sampled.year, strict=True)})
    )
    hits = np.zeros((len(index), len(drawn)))
    np.add.at(
        hits,
        (index.get_indexer([*zip(sampled.zone, sampled.year, strict=True)]), sampled.stratum),
        1,
    )
    area, low, high = part_of(hits, drawn, sizes * run.pixel_hectares)
    zone, year = np.array([*index]).T
    limit = np.array(limits)[zone]  # a small zone cannot lose more than it has
    columns = [
        [names[each] for each in zone],
        [{0: "all years", _UNDATED: "year not labelled"}.get(each, str(each)) for each in year],
        [int(each) if each > 0 else None for each in year],
        counts.reindex(index, fill_value=0).to_numpy() * run.pixel_hectares,
        *np.minimum([area, low, high], limit),
        hits.sum(axis=1).astype(int),
    ]
    return pa.table(columns, SCHEMA.names).cast(SCHEMA).to_pylist()


def _by_zone(pixels: pd.DataFrame, zones: np.ndarray) -> pd.DataFrame:
    """A row for each pixel and part that it is in. Zone 0 is the region, and year 0 all years."""
    tree = shapely.STRtree(shapely.points(pixels.lon, pixels.lat))
    zone, pixel = tree.query(zones, "intersects")
    rows = pd.concat([pixels.assign(zone=0), pixels.iloc[pixel].assign(zone=zone + 1)])
    return pd.concat([rows, rows.assign(year=0)]).astype({"year": int})
