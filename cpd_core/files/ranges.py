"""A remote file that C libraries can read in pieces."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from cpd_core.files.storage import Entry, Storage

_BLOCK_BYTES = 2**18


@contextmanager
def ranges_of(storage: Storage, file: Entry) -> Iterator[Callable[[], io.RawIOBase]]:
    """Yields a call that opens the file. The library never sees its address.

    A library would print a failed read, and then blame the file or take the range for empty. So
    the fault is held back, and raised here in place of whatever came of it.
    """
    faults: list[BaseException] = []

    @lru_cache(32)
    def block(start: int) -> bytes:
        try:
            if not faults:
                return storage.read_range(file.url, start, min(start + _BLOCK_BYTES, file.size))
        except BaseException as error:
            faults.append(error)
        return b""

    try:
        yield lambda: _Reader(block, file.size)
    finally:
        if faults:
            raise faults[0] from None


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
