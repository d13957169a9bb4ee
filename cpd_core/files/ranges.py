"""A remote file that C libraries can read in pieces."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

from cpd_core.files.storage import Entry, Storage
from cpd_core.files.urls import protocol_of
from cpd_core.files.web import NoRangesError

Opener = Callable[[], Any]

_BLOCK_BYTES = 2**18
_WHOLE_UP_TO_BYTES = 2**20  # for which one request is cheaper than several


@contextmanager
def readable(storage: Storage, file: Entry, keep: bool) -> Iterator[tuple[str | None, Opener]]:
    """A path on disk if the file is there or had to be fetched whole, and a call that opens it.

    With `keep`, what is fetched stays in memory for a while, since other years will want it too.
    """
    in_pieces = protocol_of(file.url) != "file" and file.size > (0 if keep else _WHOLE_UP_TO_BYTES)
    if in_pieces:
        try:
            first = (_kept if keep else _fetch)(storage, file, 0)
        except NoRangesError:
            in_pieces = False
    if in_pieces:
        with _ranges_of(storage, file, first, keep) as opener:
            yield None, opener
    else:
        with storage.local_copy(file.url) as path:
            yield path, partial(open, path, "rb")


@contextmanager
def _ranges_of(storage: Storage, file: Entry, first: bytes, keep: bool) -> Iterator[Opener]:
    """Yields a call that opens the file. The library never sees its address.

    A library would print a failed read, and then blame the file or take the range for empty. So
    the fault is held back, and raised here in place of whatever came of it.
    """
    faults: list[BaseException] = []

    @lru_cache(32)
    def block(start: int) -> bytes:
        if not start:
            return first
        try:
            if not faults:
                return (_kept if keep else _fetch)(storage, file, start)
        except BaseException as error:
            faults.append(error)
        return b""

    try:
        yield lambda: _Reader(block, file.size)
    finally:
        if faults:
            raise faults[0] from None


def _fetch(storage: Storage, file: Entry, start: int) -> bytes:
    return storage.read_range(file.url, start, min(start + _BLOCK_BYTES, file.size))


_kept = lru_cache(2**28 // _BLOCK_BYTES)(_fetch)


class _Reader(io.RawIOBase):
    def __init__(self, block: Callable[[int], bytes], size: int) -> None:
        self.block, self.size, self.at = block, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.at = offset + (0, self.at, self.size)[whence]
        return self.at

    def readinto(self, buffer: Any) -> int:
        stop, skip = min(self.at + len(buffer), self.size), self.at % _BLOCK_BYTES
        starts = range(self.at - skip, stop, _BLOCK_BYTES) if stop > self.at else ()
        data = b"".join(map(self.block, starts))[skip : skip + stop - self.at]
        buffer[: len(data)] = data
        self.at += len(data)
        return len(data)
