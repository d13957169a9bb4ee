"""Searching a catalogue by tile and year, with retries, and with the lake as cache and fallback."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from itertools import groupby
from typing import Any, TypeVar

from cpd_core.errors import InputError, listed
from cpd_core.grid.grid import Tile
from cpd_core.sources.find.listing import Listing, Page
from cpd_core.sources.find.search import Search
from cpd_core.sources.guess.names import parse_name
from cpd_core.storage import limits
from cpd_core.storage.digest import digest
from cpd_core.storage.retries import GaveUpError, StorageError, with_retries
from cpd_core.storage.store import UNKNOWN_SIZE, Entry

Result = TypeVar("Result")
# Takes a tile, the first and last day, and the cursor of the page before, if there is one.
FetchPage = Callable[[Tile, date, date, dict[str, Any] | None], Page]

_SEARCHES_AT_ONCE = 4
_ATTEMPTS = 24  # if 70% of requests fail, one in 5,000 fails every time
_MOST_PAGES_WITH_NOTHING_NEW = 3  # in a row; some catalogues offer empty pages for ever


@dataclass
class RetryPolicy:
    """How long to try each request to a catalogue.

    Attributes:
        seconds: After this time a request is not tried again.
        timeout: Seconds to connect, and to answer. NASA's catalogue gives up at 180.
        is_cancelled: Once set, no more attempts start on any thread.
    """

    seconds: float = 16 * 60
    timeout: tuple[float, float] = 15, 200
    is_cancelled: bool = False

    def run(self, url: str, action: Callable[[], Result]) -> Result:
        """Call `action` with retries. `url` is for messages."""

        def attempt() -> Result:
            if self.is_cancelled:
                raise GaveUpError(f"The search of {url} was cancelled.")
            return action()

        return with_retries(url, attempt, _ATTEMPTS, self.seconds)


def search_archive(
    url: str,
    search: Search,
    connect: Callable[[RetryPolicy], FetchPage | None],
    whole_tiles: bool = True,
) -> list[Entry] | None:
    """List an archive's files. Only dates that were absent or recent are searched again.

    Args:
        connect: Returns the function that fetches a page, or None if `url` is no catalogue.
        whole_tiles: The items are tiles, so the results do not depend on the region within one.

    Returns:
        The files, or None if `url` is no catalogue.
    """
    cache, today = search.cache, date.today()
    days = sorted(day for day in search.dates or () if day <= today)
    route = url, search.product, search.collection, search.storage.access.earthdata
    whole_tiles = whole_tiles and bool(search.product) and not search.facts.has_own_grid
    keys = {
        tile: digest(route, tile if whole_tiles else search.window(tile))
        for tile in sorted(search.tiles or ())
    }
    searched_in_this_run = all(key in cache.listings for key in keys.values())
    listings = [cache.load(key) for key in keys.values()]
    is_cached = _are_usable(listings, days)

    if not (searched_in_this_run and is_cached):
        policy = RetryPolicy(15, (5, 30)) if is_cached else RetryPolicy()
        try:
            fetch_page = connect(policy)
            if not fetch_page:
                if not any(listing.dates for listing in listings):
                    return None
                raise ConnectionError(f"{url} no longer answers as a catalogue.")
            if not (search.tiles and search.dates and search.product):
                raise InputError(
                    f"{url} is an archive of the whole world. Give a job with a [region]; "
                    "`cpd init job.toml --box WEST SOUTH EAST NORTH` writes one."
                )
            _Searches(url, search, keys, fetch_page, policy).run(days)
        except (ConnectionError, InputError) as error:
            if not _are_usable(listings, days):
                raise
            cause = error.cause if isinstance(error, StorageError) else str(error).rstrip(".")
            cache.warnings.append(
                f"On {today} the catalogue could not be searched ({cause}). The run went on from "
                f"the lake's listing, which ends at {max(_days_with_files(listings, days))}, and "
                "may lack newer imagery."
            )
        for key, listing in zip(keys.values(), listings, strict=True):
            listing.first_whole = listing.first_whole or today
            cache.save(key)
    sizes = dict(file for each in listings for day in days for file in each.dates.get(day, []))
    limits.refuse_many_files(url, len(sizes))
    items = {url: item for listing in listings for url, item in listing.items.items()}
    return [Entry(url, False, UNKNOWN_SIZE, "", sizes[url], items.get(url)) for url in sizes]


def _days_with_files(listings: list[Listing], days: list[date]) -> list[date]:
    return [day for day in days if any(listing.dates.get(day) for listing in listings)]


def _are_usable(listings: list[Listing], days: list[date]) -> bool:
    """Whether a run can go on from these listings without the catalogue."""
    return bool(_days_with_files(listings, days)) and all(each.covers(days) for each in listings)


@dataclass
class _Searches:
    """The searches of one run. Each page is saved as it arrives, even if others fail."""

    url: str
    search: Search
    keys: dict[Tile, str]
    fetch_page: FetchPage
    policy: RetryPolicy
    pages_fetched: int = 0
    errors: list[Exception] = field(default_factory=list)
    dropped: set[date] = field(default_factory=set)
    lock: threading.Lock = field(default_factory=threading.Lock)

    def run(self, wanted: Sequence[date]) -> None:
        searches = []
        for tile in self.keys:
            due = filter(self._listing(tile).needs_search, wanted)
            searches += [(tile, [*days]) for _, days in groupby(due, lambda day: day.year)]
        # New dates come first, so that an old gap that keeps failing cannot hold them up.
        searches.sort(key=lambda each: each[1][-1] in self._listing(each[0]).dates)
        with ThreadPoolExecutor(_SEARCHES_AT_ONCE) as pool:
            try:
                list(pool.map(lambda each: self._try(*each), searches))
            finally:
                self.policy.is_cancelled = True  # so that Ctrl-C need not wait for the retries
        if self.dropped:
            days = listed([str(day) for day in sorted(self.dropped)], 4)
            self.search.cache.warnings.append(
                f"The catalogue no longer lists {days}. What the lake has is still used."
            )
        if self.errors:
            raise self.errors[0]

    def _listing(self, tile: Tile) -> Listing:
        return self.search.cache.listings[self.keys[tile]]

    def _try(self, tile: Tile, days: list[date]) -> None:
        pages_before = self.pages_fetched
        try:
            self.policy.run(self.url, partial(self._search, tile, days))
        except (ConnectionError, InputError) as error:
            self.errors.append(error)
            # If no search got a page meanwhile, the catalogue is down.
            if self.pages_fetched == pages_before and isinstance(error, ConnectionError):
                self.policy.is_cancelled = True

    def _search(self, tile: Tile, days: list[date]) -> None:
        listing, span = self._listing(tile), f"{days[0]}/{days[-1]}"
        try:
            found = self._all_pages(tile, days, span, listing.unfinished.get(span))
        except InputError:  # an earlier run's cursor may have expired
            if span not in listing.unfinished:
                raise
            found = self._all_pages(tile, days, span, None)
        # A search matches by overlap, and a collection may hold both satellites.
        dated = []
        for granule in found.granules.values():
            name = parse_name(granule.name)
            if name is None or (name.product, name.tile) == (self.search.product, tile):
                dated.append((name.date if name else granule.day, granule))
        with self.lock:
            listing.unfinished.pop(span, None)
            if len(found.granules) < found.matched:
                raise ConnectionError(
                    f"it listed only {len(found.granules):,} of the {found.matched:,} that matched"
                )
            self.dropped.update(listing.update(days, dated, self.search.facts.is_irregular))
            self.search.cache.save(self.keys[tile])

    def _all_pages(
        self, tile: Tile, days: list[date], span: str, resume: tuple[date, Page] | None
    ) -> Page:
        began, found = resume or (date.today(), Page({}))
        unfinished, nothing_new = self._listing(tile).unfinished, 0
        while True:
            fetch = partial(self.fetch_page, tile, days[0], days[-1], found.cursor)
            page = self.policy.run(self.url, fetch)
            nothing_new = nothing_new + 1 if page.granules.keys() <= found.granules.keys() else 0
            is_stuck = nothing_new == _MOST_PAGES_WITH_NOTHING_NEW
            matched = max(page.matched, found.matched)
            found = Page(found.granules | page.granules, matched, page.cursor)
            limits.refuse_many_files(self.url, len(found.granules))
            with self.lock:
                self.pages_fetched += 1
                if not page.cursor or (is_stuck and not page.granules):
                    return found
                if is_stuck:
                    unfinished.pop(span, None)
                    raise ConnectionError("it gives the same page again and again")
                if not any(granule.is_signed for granule in found.granules.values()):
                    unfinished[span] = began, found
                    self.search.cache.save(self.keys[tile])
