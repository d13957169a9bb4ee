"""A text file with one address on each line."""

from collections.abc import Iterator
from functools import partial

from cpd_core.files.text import decode, unzipped
from cpd_core.sources.find.search import Search, up_to_the_limit
from cpd_core.sources.formats import reader_of
from cpd_core.sources.guess.names import parse_name
from cpd_core.storage import limits
from cpd_core.storage.store import Entry
from cpd_core.storage.urls import folder_of, name_of, resolve


def find(url: str, search: Search) -> list[Entry] | None:
    """List the files that a text file names. Returns None if `url` is no such list."""
    if not name_of(url).lower().endswith((".txt", ".lst")):
        return None
    data = (search.own or search.storage).read(url, limits.TABLE_BYTES)
    head = data[:100_000].replace(b"\0", b"").decode("ascii", "ignore")  # in whatever encoding
    if not any(parse_name(name_of(key)) or reader_of(Entry(key)) for key in _lines(head)):
        return None  # it may be a table
    data = unzipped(data, url, limits.TABLE_BYTES, partial(limits.refuse_many_files, url))
    files = ((resolve(key, folder_of(url)), None) for key in _lines(decode(data, url)))
    return search.entries(up_to_the_limit(files, url), url)


def _lines(text: str) -> Iterator[str]:
    lines = (line.strip().strip('"').replace("\\", "/") for line in text.splitlines())
    return (line for line in lines if line and not line.startswith("#"))
