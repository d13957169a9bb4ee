"""Keeping what passes through a local disk once out of the system's cache of it.

A tile passes tens of gigabytes. Left to itself, the system finds fresh memory for them all, pushes
out the spill to make room, and writes in bursts during which no worker can read.
"""

import os
from contextlib import suppress

from cpd_core.files.urls import protocol_of

_SMALL = 2**20  # bytes; up to this, a file costs less to keep than to read again


def evict(url: str) -> None:
    """Of a file just written, this only starts the writing. A later call then evicts it."""
    if protocol_of(url) == "file":
        with suppress(OSError):
            if os.path.getsize(url) > _SMALL:
                with open(url, "rb", buffering=0) as file:
                    _not_needed(file.fileno(), 0, 0)


def start_writing(descriptor: int, start: int, size: int) -> None:
    """For bytes just written. They stay in the cache."""
    with suppress(OSError):
        _not_needed(descriptor, start, size)


def _not_needed(descriptor: int, start: int, size: int) -> None:
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, start, size, os.POSIX_FADV_DONTNEED)
