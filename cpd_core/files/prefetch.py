"""Fetching the next file while the last one is being worked on."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def one_ahead(
    fetch: Callable[[Item], Result], items: Sequence[Item], remote: bool
) -> Iterator[Callable[[], Result]]:
    """For each item, a call that gives its result or raises its error.

    Local files have no wait to hide, so they are read only when asked for.
    """
    if not remote or not items:
        yield from (partial(fetch, item) for item in items)
        return
    with ThreadPoolExecutor(2) as pool:
        current = pool.submit(fetch, items[0])
        for item in items[1:]:
            following = pool.submit(fetch, item)
            yield current.result
            current = following
        yield current.result
