"""A job's burned-area map, which tells whether a loss was a fire."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import shapely

from cpd_core.errors import InputError
from cpd_core.files.table import Table, plain
from cpd_core.files.vectors import read as vectors
from cpd_core.grid.grid import Grid
from cpd_core.grid.window import Window
from cpd_core.job.schema import Burned, Job
from cpd_core.lake.losses import Losses
from cpd_core.sources.formats import open_raster, reader_of
from cpd_core.sources.guess.names import dates_in, parse_name
from cpd_core.storage.store import Entry, Storage

_SLACK = np.timedelta64(30, "D")  # a fire burns for weeks, and its date on a map is rough
# As in the files of MTBS, EFFIS, GlobFire, NIFC and Canada's agencies.
_DATES = (
    *("date", "burn_date", "fire_date", "ig_date", "start_date", "initial_date", "idate"),
    *("alarm_date", "rep_date", "data", "fecha", "year", "fire_year", "burn_year", "ano"),
)

Span = tuple[np.ndarray, np.ndarray]  # the first and last day on which each loss may have burnt
Lookup = Callable[[np.ndarray, np.ndarray, Span], np.ndarray]  # takes longitudes and latitudes


@dataclass(frozen=True)
class BurnReader:
    """Reads the map of a job. It is small, so it can be sent to workers."""

    burned: Burned
    storage: Storage

    @classmethod
    def of(cls, job: Job) -> Self:
        assert job.burned
        return cls(job.burned, Storage(job.access_to(job.burned.url)))

    def files(self) -> list[Entry]:
        url = self.burned.url
        is_folder = self.storage.entry(url).is_folder
        return [*self.storage.walk(url)] if is_folder else vectors.parts_of(self.storage, url)

    def open(self, grid: Grid) -> Callable[[Losses], np.ndarray]:
        """Return a function that gives 1 for each loss that burnt, 0 if not, or NaN if unknown."""
        is_vector = self.burned.url.lower().endswith(vectors.SUFFIXES)
        look_up = self._polygons() if is_vector else self._months()

        def burnt(losses: Losses) -> np.ndarray:
            span = losses.earliest - _SLACK, losses.latest + _SLACK
            return look_up(*grid.centres(losses.rows, losses.cols), span)

        return burnt

    def _polygons(self) -> Lookup:
        url = self.burned.url
        layers = vectors.read_layers(self.storage, url, self.burned, self.burned.layer)
        vectors.require_one_layer(layers, url, "burned")
        fires = vectors.join(layers)
        if not shapely.area(fires.shapes).any():
            raise InputError(f"{url} holds no polygons. Give the outlines of the fires.")
        return partial(_in_polygons, shapely.STRtree(fires.shapes), _spans_of(fires.attributes))

    def _months(self) -> Lookup:
        months: dict[np.datetime64, list[Entry]] = defaultdict(list)
        for file in filter(reader_of, self.files()):
            if name := parse_name(file.name):
                is_dates = name.product == "MCD64A1" and plain(name.layer) in ("", "burndate")
                dates = [name.date] * is_dates
            else:  # as exported from Earth Engine
                dates = dates_in(file.name)[0][:1]
            for day in dates:
                months[np.datetime64(day, "M")].append(file)
        if not months:
            raise InputError(
                f"{self.burned.url} has no polygons, and no MCD64A1 with its month in the name, "
                "as in MCD64A1.A2020214.h12v10.061.hdf or burn_date_2020-08.tif."
            )
        return partial(_in_months, self.storage, months)


def _spans_of(table: Table) -> Span:
    """When each fire may have burnt: on its date, or at any time in its year."""
    column = table.require("date", _DATES)
    if all(len(cell.removesuffix(".0")) == 4 for cell in table.text(column)):
        years = (table.years(column) - 1970).astype("M8[Y]")
        return years.astype("M8[D]"), (years + 1).astype("M8[D]") - 1
    first, end = table.dates(column), table.find("end_date")
    is_filled = end is not None and table.text(end, required=False).all()
    return first, table.dates(end) if end is not None and is_filled else first


def _in_polygons(
    tree: shapely.STRtree, fires: Span, lon: np.ndarray, lat: np.ndarray, span: Span
) -> np.ndarray:
    """The file is taken to have every fire of the region and of its years."""
    loss, fire = tree.query(shapely.points(lon, lat), "intersects")
    hits = loss[(fires[0][fire] <= span[1][loss]) & (fires[1][fire] >= span[0][loss])]
    return 1.0 * (np.bincount(hits, minlength=len(lon)) > 0)


def _in_months(
    storage: Storage,
    months: dict[np.datetime64, list[Entry]],
    lon: np.ndarray,
    lat: np.ndarray,
    span: Span,
) -> np.ndarray:
    """A loss did not burn only if the map has the month in which it was seen."""
    first, last = (days.astype("M8[M]") for days in span)
    seen_in, burnt = (span[1] - _SLACK).astype("M8[M]"), np.full(len(lon), np.nan)
    for month, files in months.items():
        at = np.flatnonzero((first <= month) & (month <= last))
        for file in files if len(at) else ():
            day = _burn_days(storage, file, lon[at], lat[at])
            when = month.astype("M8[Y]").astype("M8[D]") + (day - 1)
            hit = (day > 0) & (span[0][at] <= when) & (when <= span[1][at])
            known = hit | ((day >= 0) & (seen_in[at] == month))
            burnt[at] = np.fmax(burnt[at], np.where(known, hit, np.nan))
    return burnt


def _burn_days(storage: Storage, file: Entry, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The day of the year on which each place burnt: 0 if it did not, and −1 if unknown."""
    days = np.full(len(lon), -1)
    with open_raster(storage, file) as raster:
        names = [plain(layer.name) for layer in raster.layers]
        if "burndate" not in names and len(names) > 1:
            raise InputError(f"{file.url} has no layer Burn Date. Fetch that layer of MCD64A1.")
        grid = Grid(raster.crs, raster.transform, raster.shape)
        rows, cols = grid.pixel_at(lon, lat)
        if (inside := grid.extent.holds(rows, cols)).any():
            window = Window.around(rows[inside], cols[inside])
            layer = names.index("burndate") if len(names) > 1 else 0
            values = np.ma.filled(raster.read([layer], *window.within(grid.extent))[0], 0)
            found = np.nan_to_num(values[rows[inside] - window.top, cols[inside] - window.left])
            days[inside] = np.where((found >= 0) & (found <= 366), found, -1)
    return days
