"""A season for imagery that spans the year, from its place and its values."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from cpd_core.grid.grid import Grid
from cpd_core.grid.region import Region
from cpd_core.grid.window import Window
from cpd_core.observations import SeasonMatrix
from cpd_core.preview import climate
from cpd_core.preview.climate import Proposal
from cpd_core.products.cells import MISSING
from cpd_core.products.season import Season
from cpd_core.sources.imagery import Imagery
from cpd_core.sources.tables.source import Points
from cpd_core.sources.tile_year import ReadLog

_SAMPLED_SIDE, _SAMPLED_YEARS = 200, 4


def season_for(
    extents: Sequence[Window],
    grid: Grid,
    imagery: Imagery | None,
    bands: Sequence[str],
    year: Season,
) -> Proposal:
    """Propose a season for the climate that most of the scenes or points have.

    Args:
        extents: The window of each scene or point on `grid`.
        imagery: If given, a sample of its values may overrule the rule of thumb.
        bands: Those that the imagery has.
        year: The days of the whole year on which to sample.
    """
    middles = np.reshape(sorted(extents), (-1, 2, 2)).mean(axis=1)
    lon, lat = grid.centres(*middles.T)
    seasons = [*map(climate.season_by_place, lon, lat)]
    season, count = Counter(seasons).most_common(1)[0]
    if count < len(seasons):
        other = next(n for n, each in enumerate(seasons) if each != season)
        others = (
            f"That suits {count:,} of the {len(seasons):,} places. The rest lie in another "
            f"climate, such as the one at longitude {lon[other]:.2f}, latitude {lat[other]:.2f}. "
            "Each climate is best given a job of its own."
        )
        return season._replace(why=f"{season.why} {others}")
    if not imagery:
        return season
    green = _greenness(imagery, bands, year, sorted(extents)[len(extents) // 2])
    return season if green is None else climate.season_by_data(year.days, green, season)


def _greenness(
    imagery: Imagery, bands: Sequence[str], year: Season, extent: Window
) -> np.ndarray | None:
    """Sample an index (pixel, year, day) in the middle of an extent, or at its tile's points."""
    used = [band for band in ("ndvi", "evi") if band in bands][:1] or ["red", "nir"]
    if not {*used} <= {*bands}:
        return None
    request, grid = imagery.request, imagery.request.region.grid
    selection = replace(request.selection, bands=tuple(used), season=year)
    request = replace(request, selection=selection, block_size=grid.tile_size)
    row, col = np.reshape(extent, (2, 2)).mean(axis=0).astype(int)
    middle = Window(row, col, row + 1, col + 1)
    top, left, bottom, right = middle.grown(_SAMPLED_SIDE // 2) & extent
    image = None if imagery.data.are_points else shapely.box(left, top, right, bottom)
    request = replace(request, region=Region(grid, frozenset(grid.tiles(middle)), image))
    data = Points(request, imagery.found) if imagery.data.are_points else imagery.data
    units = data.tile_years(request, None)
    units = [unit for unit in units if [unit.tile] == grid.tiles(middle)]
    units = units[1:-1] or units  # the first and the last year may not be whole
    parts = [
        SeasonMatrix.of([block], selection, [unit.year]).cells[0]
        for unit in units[:: len(units) // _SAMPLED_YEARS + 1]
        for _, block, _ in unit.blocks(ReadLog())
    ]
    if not parts:
        return None
    cells = np.stack([part for part in parts if part.shape == parts[0].shape])
    values = np.where(cells == MISSING, np.nan, cells).transpose(1, 3, 0, 2)
    values = values[:, :: values.shape[1] // 4000 + 1]
    if len(used) == 1:
        return values[0]
    red, nir = values
    return (nir - red) / (nir + red).clip(1)
