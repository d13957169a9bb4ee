"""The unit of ingest: one season of one tile, whether rasters or tables hold it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

import numpy as np

from cpd_core.grid.grid import Tile
from cpd_core.observations import Observations
from cpd_core.sources.request import Request


@dataclass(kw_only=True)
class ReadLog:
    """What reading a tile-year found, beside the values."""

    files: list[str] = field(default_factory=list)
    days: list[int] = field(default_factory=list)  # of the year, that have imagery
    dates_are_shared: bool = False  # all tiles come from one table, so a gap here may be cloud
    absent_quality: dict[str, list[int]] = field(default_factory=dict)  # layer: days without it
    skipped: dict[str, str] = field(default_factory=dict)  # bad files, with the reasons
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    values: int = 0  # how many were not fill
    passed: int = 0  # how many of those passed the quality checks


class Part(NamedTuple):
    """One season of one block."""

    name: str
    observations: Observations
    inside: np.ndarray  # (pixel,): in the region. The others are only its surroundings


@dataclass(frozen=True)
class TileYear(ABC):
    request: Request
    tile: Tile
    year: int
    version: str  # a digest that changes when, and only when, its content may have

    def __str__(self) -> str:
        return f"{self.tile} {self.year}"

    @property
    @abstractmethod
    def dates(self) -> list[date]:
        """Those that have imagery."""

    @property
    def is_original(self) -> bool:
        """Whether it comes from the maker's own granules, whose scale and fill need no check."""
        return False

    def files_now(self, then: list[str]) -> list[str]:
        """The files that hold its values today, given those from which they were ingested."""
        return then

    @abstractmethod
    def blocks(self, log: ReadLog, threads: int = 1) -> Iterator[Part]:
        """Read it block by block, and fill in `log`."""
