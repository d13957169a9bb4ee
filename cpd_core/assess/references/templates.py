"""One address that stands for a public map's many files, by `{year}` and `{tile}`."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from cpd_core.errors import InputError
from cpd_core.files.prefetch import on_threads
from cpd_core.files.storage import Storage
from cpd_core.modis.region import Region


def expand(url: str, storage: Storage, region: Region, years: Sequence[int]) -> list[str]:
    """Those that exist: a map may end before the job does, and has no tiles of open sea."""
    urls = [url]
    if "{year}" in url:
        urls = [url.replace("{year}", str(year)) for year in years]
    if "{tile}" in url:
        if region.tiles is None:
            raise InputError(f"{url}: to fill in {{tile}}, the job needs a [region].")
        urls = [each.replace("{tile}", tile) for each in urls for tile in hansen_tiles(region)]
    if urls == [url]:
        return urls
    found = list(compress(urls, on_threads(storage.offers, urls, 8)))
    if not found:
        raise InputError(f"{url} names no file that exists, such as {urls[0]}. Check the address.")
    return found


def hansen_tiles(region: Region) -> list[str]:
    """They span 10°, and are named for their north-west corner, as 10S_060W."""
    corners: set[tuple[int, int]] = set()
    for tile in region.tiles or []:
        west, south, east, north = region.grid.box(region.window(tile))
        lons = range(int(np.floor(west / 10)), int(np.ceil(east / 10)))
        lats = range(int(np.floor(south / 10)) + 1, int(np.ceil(north / 10)) + 1)
        corners |= {(10 * lat, 10 * lon) for lat in lats for lon in lons}
    return sorted(
        f"{abs(lat):02}{'NS'[lat < 0]}_{abs(lon):03}{'EW'[lon < 0]}" for lat, lon in corners
    )
