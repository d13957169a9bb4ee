"""Where a lake keeps what archives have said and sent. An edition of ingest has its own."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from cpd_core.lake.layout import Lake
from cpd_core.sources.find.search import Memory
from cpd_core.sources.stash import Stash


def stash_of(lake: Lake, edition: str) -> Stash:
    return Stash(lake.storage, lake.url("work", "scenes"), edition)


def memory_of(lake: Lake, edition: str) -> Memory:
    return Memory(partial(_recall, lake, edition))


def remember(lake: Lake, edition: str, searched: Mapping[str, dict[str, Any]]) -> None:
    for key, dates in searched.items():
        lake.write_json(lake.work("searches", f"{key}.json"), {"edition": edition, "dates": dates})


def _recall(lake: Lake, edition: str, key: str) -> dict[str, Any] | None:
    held = lake.read_json(lake.work("searches", f"{key}.json"))
    return held["dates"] if held and held["edition"] == edition else None
