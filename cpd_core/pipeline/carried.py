"""A run's results, part by part: each is made once, or carried over from the run before."""

import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from cpd_core.errors import InputError
from cpd_core.lake.layout import Vouched
from cpd_core.lake.pixel_years import Block
from cpd_core.pipeline.setup import Setup

Made = tuple[Any, Vouched]  # facts that JSON can hold, and the files


def made_or_carried(
    setup: Setup, part: str, key: str, make: Callable[[], Made]
) -> tuple[Any, list[str]]:
    """The part's facts and files. `key` must change with all that goes into them."""
    lake, url = setup.lake, _receipt_url(setup, setup.run_id, part)
    done = lake.read_json(url)
    whole = done and all(
        lake.holds(lake.url(path), size) for path, (size, _) in done["files"].items()
    )
    if not (done and whole and done["key"] == key):
        facts, files = _carry(setup, part, key) or make()
        lake.write_json(url, done := {"key": key, "facts": facts, "files": files})
    return done["facts"], [*map(lake.url, done["files"])]


def keys_of(setup: Setup, run_id: str, blocks: Sequence[Block]) -> list[str]:
    """What each block's tables were made from, in a run of this lake; failing that, its id."""
    return [_receipt(setup, run_id, part_of(block)).get("key", run_id) for block in blocks]


def part_of(block: Block) -> str:
    return f"{block.tile}-{block.name}"


def _carry(setup: Setup, part: str, key: str) -> Made | None:
    lake, before = setup.lake, setup.previous_id
    if not before or (earlier := _receipt(setup, before, part)).get("key") != key:
        return None
    files: Vouched = {}
    for path, vouched in earlier["files"].items():
        data = b""
        with suppress(InputError):
            data = lake.storage.read(lake.url(path))
        if [len(data), zlib.crc32(data)] != vouched:
            return None
        files |= lake.write_vouched(lake.url(path.replace(before, setup.run_id)), data)
    return earlier["facts"], files


def _receipt(setup: Setup, run_id: str, part: str) -> dict[str, Any]:
    with suppress(InputError):  # a damaged one only means more work
        return setup.lake.read_json(_receipt_url(setup, run_id, part)) or {}
    return {}


def _receipt_url(setup: Setup, run_id: str, part: str) -> str:
    return setup.lake.work("decided", f"{run_id}-{part}.json")
