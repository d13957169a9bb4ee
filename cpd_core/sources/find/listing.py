"""The results of catalogue searches, as a lake caches them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError

from cpd_core.storage.digest import digest
from cpd_core.storage.urls import SignedUrl

_SETTLED_AFTER = timedelta(90)  # an older granule is seldom reprocessed
_RESUMED_WITHIN = timedelta(1)


class Granule(NamedTuple):
    """One item of a catalogue."""

    name: str
    urls: list[str]
    size: int = 0  # roughly, in bytes, if it is one file
    day: date | None = None  # used if the name is not NASA's
    items: dict[str, dict[str, Any]] = {}  # noqa: RUF012  # `Entry.item`, by address

    @property
    def is_signed(self) -> bool:
        """Whether an address holds a secret. That is not stored, so each run must search again."""
        return any(isinstance(url, SignedUrl) for url in self.urls)


@dataclass
class Page:
    """One page of a search, or several pages joined."""

    granules: dict[str, Granule]  # by the catalogue's own id
    matched: int = 0  # by the whole search, if the catalogue says
    cursor: dict[str, Any] | None = None  # how to ask for the next page


class Listing(BaseModel):
    """What searches have found for one tile.

    Attributes:
        version: The version of ingest that made the searches.
        dates: The address and size of each file of each date that was searched.
        items: The `Entry.item` of each address that has one.
        unsettled: The dates to search again, each with the day of its last search.
        unfinished: The day on which each unfinished search began and its pages, by date range.
        first_whole: The day on which a job first finished all its searches.
    """

    version: str = ""
    dates: dict[date, list[tuple[str, int]]] = {}
    items: dict[str, dict[str, Any]] = {}
    unsettled: dict[date, date] = {}
    unfinished: dict[str, tuple[date, Page]] = {}
    first_whole: date | None = None

    def expire(self, version: str) -> None:
        """Drop old unfinished searches. After a change of version, search every date again."""
        if version != self.version:
            self.version, self.unsettled = version, dict.fromkeys(self.dates, date.min)
        self.unfinished = {k: each for k, each in self.unfinished.items() if _is_recent(each[0])}

    def covers(self, days: Iterable[date]) -> bool:
        """Whether every day was searched, apart from those after the first whole listing."""
        return all(day in self.dates or day > (self.first_whole or date.max) for day in days)

    def needs_search(self, day: date) -> bool:
        """Whether to search a day now. A first listing is finished before it is refreshed."""
        if day in self.unsettled:
            return bool(self.first_whole) or not _is_recent(self.unsettled[day])
        return day not in self.dates

    def update(
        self, days: Sequence[date], granules: Iterable[tuple[Any, Granule]], irregular: bool = False
    ) -> list[date]:
        """Record a finished search for `days`, given the date of each granule that it found.

        If the product is `irregular`, an old day with no granule is normal, and is not asked again.

        Returns:
            The days that the catalogue no longer lists. Their files are kept.
        """
        today, found, dropped = date.today(), defaultdict(list), []
        for day, granule in granules:
            found[day].append(granule)
            self.items |= granule.items
        for day in days:
            files = [(url, granule.size) for granule in found[day] for url in granule.urls]
            if self.dates.get(day) and not files:
                dropped.append(day)
            else:
                self.dates[day] = files
            self.unsettled[day] = today
            if any(granule.is_signed for granule in found[day]):
                self.unsettled[day] = date.min
            elif (files or irregular) and day < today - _SETTLED_AFTER:
                del self.unsettled[day]
        return dropped


def _is_recent(day: date) -> bool:
    return day >= date.today() - _RESUMED_WITHIN


@dataclass(frozen=True)
class ListingCache:
    """The listings of earlier runs, and those that this run adds.

    Attributes:
        version: The version of ingest.
        read: Gets the stored JSON of a key, or None.
        write: Stores the JSON of a key. None in a dry run.
        warnings: From this run's searches.
    """

    version: str = ""
    read: Callable[[str], dict[str, Any] | None] | None = None
    write: Callable[[str, dict[str, Any]], None] | None = None
    listings: dict[str, Listing] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    _digests: dict[str, str] = field(default_factory=dict)

    def load(self, key: str) -> Listing:
        """Get a listing. An absent or damaged one is empty."""
        if key not in self.listings:
            stored = self.read(key) if self.read else None
            try:
                listing = Listing.model_validate(stored or {})
            except ValidationError:
                listing = Listing()
            listing.expire(self.version)
            self.listings[key], self._digests[key] = listing, digest(listing.model_dump_json())
        return self.listings[key]

    def save(self, key: str) -> None:
        """Store a listing, if it has changed."""
        listing = self.listings[key]
        if self.write and (state := digest(listing.model_dump_json())) != self._digests[key]:
            self.write(key, listing.model_dump(mode="json"))
            self._digests[key] = state
