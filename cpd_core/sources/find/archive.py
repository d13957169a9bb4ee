"""What the archives that can be searched have in common: granules, asked for by tile and date."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from itertools import groupby
from typing import NamedTuple

from cpd_core.errors import InputError
from cpd_core.files import limits
from cpd_core.files.digest import digest
from cpd_core.files.storage import UNKNOWN_SIZE, Entry
from cpd_core.files.urls import SignedUrl
from cpd_core.modis.grid import Tile
from cpd_core.modis.names import parse_name
from cpd_core.sources.find.search import Search

_SETTLED = timedelta(90)  # after which a granule is seldom made again
_SEARCHES_AT_ONCE = 4


class Granule(NamedTuple):
    name: str
    urls: Sequence[str]
    size: int = 0  # roughly, if it is one file
    date: "date | None" = None  # for a name that is not NASA's


Ask = Callable[[Tile, date, date], Iterable[Granule]]


def search_archive(url: str, search: Search, ask: Ask) -> list[Entry]:
    """Asks only for dates that earlier runs did not find, or found while they were fresh."""
    if not (search.tiles and search.dates and search.product):
        raise InputError(
            f"{url} is an archive of the whole world. Give a job with a [region]; "
            "`cpd init job.toml --box WEST SOUTH EAST NORTH` writes one."
        )
    today = date.today()
    wanted = sorted(day for day in search.dates if day <= today)
    route = url, search.product, search.collection, search.storage.access.earthdata
    keys = {tile: digest(route, tile) for tile in sorted(search.tiles)}
    known = {tile: search.memory.recall(key) for tile, key in keys.items()}
    asks = []
    for tile in keys:
        unknown = (day for day in wanted if str(day) not in known[tile])
        asks += [(tile, [*days]) for _, days in groupby(unknown, lambda day: day.year)]

    def answer(tile: Tile, days: list[date]) -> dict[date, list[Granule]]:
        found = defaultdict(list)
        for granule in ask(tile, days[0], days[-1]):
            # A search matches by overlap, and a collection may hold both satellites.
            name = parse_name(granule.name)
            if name is None or (name.product, name.tile) == (search.product, tile):
                found[name.date if name else granule.date].append(granule)
        return {day: found[day] for day in days if any(each.urls for each in found[day])}

    files: list[tuple[str, int]] = []
    for tile in keys:
        files += [(url, size) for day in wanted for url, size in known[tile].get(str(day), [])]
    with ThreadPoolExecutor(_SEARCHES_AT_ONCE) as pool:
        for (tile, _), found in zip(asks, pool.map(lambda each: answer(*each), asks), strict=True):
            for day, granules in found.items():
                of_day = [(url, granule.size) for granule in granules for url in granule.urls]
                files += of_day
                if day < today - _SETTLED and not any(isinstance(u, SignedUrl) for u, _ in of_day):
                    known[tile][str(day)] = of_day
                    search.memory.learned[keys[tile]] = known[tile]
            limits.refuse_many_files(url, len(files))
    return [Entry(url, size=UNKNOWN_SIZE, estimate=size) for url, size in dict(files).items()]
