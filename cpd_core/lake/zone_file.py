"""A run's zones as a GeoPackage, with their totals."""

import warnings
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyogrio.raw
import shapely

from cpd_core.files.export import geopackage
from cpd_core.lake.layout import Checksums, Lake
from cpd_core.lake.runs import Run

NAME = "zones.gpkg"
_LOSSES = ["cleared", "partial"]

# GDAL says this of any GeoPackage that is read from memory.
warnings.filterwarnings("ignore", ".*non conformant file extension", RuntimeWarning)


def write_zones(
    lake: Lake, run: Run, names: Sequence[str], shapes: np.ndarray, areas: pa.Table
) -> Checksums:
    """Write `zones.gpkg` from the table `zone_areas`. Totals are hectares, or counts of points."""
    zone = pc.index_in(areas["zone"], pa.array(names)).to_numpy()
    size = areas["pixels" if run.points else "hectares"].to_numpy()
    years = areas["year"].fill_null(0).to_numpy()

    def total(measures: list[str], year: int | None = None) -> np.ndarray:
        chosen = pc.is_in(areas["measure"], pa.array(measures)).to_numpy()
        return np.bincount(zone, size * (chosen & (years == year if year else True)), len(names))

    fields = {
        "zone": np.array(names, object),
        "total": total(["seen" if run.points else "total"]),
        "observed": total(["observed"], run.years[-1]),
        "seen": total(["seen"]),
        "lost": total(_LOSSES),
        "with_loss": total(["with_loss"]),
        "regrown": total(["regrown", "partly_regrown"]),
    } | {f"lost_{year}": total(_LOSSES, year) for year in run.years[1:]}
    unseen = total(["observed"]) == 0
    for name in [*fields][4:]:  # no imagery is not the same as no loss
        fields[name][unseen] = np.nan
    table = pa.table({name: pa.array(each, from_pandas=True) for name, each in fields.items()})
    table = table.append_column("geometry", pa.array(shapely.to_wkb(shapes)))
    data = geopackage(table, "zones", run.finished_at[:10])
    return lake.write_with_checksum(lake.report(run.run_id, NAME), data)


def read_zones(lake: Lake, run: Run) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The zones' shapes in degrees, and their fields. Both are empty if the run has no zones."""
    if not run.job.zones:
        return np.empty(0, object), {}
    meta, _, shapes, fields = pyogrio.raw.read(lake.read(lake.report(run.run_id, NAME)))
    return shapely.from_wkb(shapes), dict(zip(meta["fields"], fields, strict=True))
