"""The view `observations`: the table `pixel_years` with a row for each pixel, date and sensor."""

from collections import defaultdict
from collections.abc import Sequence

import duckdb

from cpd_core.lake.pixel_years import images_in
from cpd_core.products.selection import Selection


def create_view(
    connection: duckdb.DuckDBPyConnection, files: Sequence[str], selection: Selection
) -> None:
    """Add the view to a connection. `files` are those of `pixel_years`, as DuckDB takes them."""
    # A query for each year, and not for each tile as well, since scattered points have thousands.
    by_year: dict[int, list[str]] = defaultdict(list)
    for url in files:
        by_year[int(url.rpartition("/year=")[2].partition("/")[0])].append(url)
    parts = []
    for year, urls in by_year.items():
        paths = ", ".join("'" + url.replace("'", "''") + "'" for url in urls)
        source = f"read_parquet([{paths}], hive_partitioning = true, union_by_name = true)"
        images = images_in(connection.sql(f"from {source}").columns, selection, year)
        lists = {
            "date": [f"date '{when}'" for when, _ in images.values()],
            "sensor": [f"'{sensor}'" for _, sensor in images.values()],
        } | {band: [f"{band}_{ending}" for ending in images] for band in selection.bands}
        columns = ", ".join(
            f"unnest([{', '.join(cells)}]) as {name}" for name, cells in lists.items()
        )
        if images:
            parts.append(
                f"select tile, row, col, lon, lat, point_id, year, {columns} from {source}"
            )
    connection.execute(
        f"create view observations as from ({' union all '.join(parts)}) "
        f"where coalesce({', '.join(selection.bands)}) is not null"
    )
