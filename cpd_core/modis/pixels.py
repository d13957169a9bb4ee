"""Which pixels or points an array is about."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpd_core.modis.grid import Window


@dataclass(frozen=True)
class Pixels:
    """Global rows and columns. Several points may share a pixel, so points are told by id."""

    rows: np.ndarray
    cols: np.ndarray
    ids: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Pixels":
        ids = None if self.ids is None else self.ids[chosen]
        return Pixels(self.rows[chosen], self.cols[chosen], ids)

    @property
    def places(self) -> np.ndarray:
        """One number for each pixel, rising in reading order."""
        return self.rows.astype(np.int64) << 20 | self.cols

    @property
    def keys(self) -> np.ndarray:
        return self.places if self.ids is None else self.ids

    @property
    def window(self) -> Window:
        return Window.around(self.rows, self.cols)

    @classmethod
    def join(cls, parts: Sequence["Pixels"]) -> "Pixels":
        ids = [part.ids for part in parts if part.ids is not None]
        return cls(
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.cols for part in parts]),
            np.concatenate(ids) if ids else None,
        )


def look_up(keys: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each key stands in `among`, or −1."""
    if not len(among):
        return np.full(len(keys), -1)
    order = np.argsort(among, kind="stable")
    found = order[np.minimum(np.searchsorted(among, keys, sorter=order), len(among) - 1)]
    return np.where(among[found] == keys, found, -1)


def lottery(pixels: Pixels, salt: int | np.ndarray = 0) -> np.ndarray:
    """A random-looking ticket that depends on the place alone.

    Taking the lowest tickets gives the same sample however the region is cut up.
    """
    ticket = (pixels.places * 4099 + salt + 1).astype(np.uint64)
    for _ in range(3):
        ticket *= np.uint64(0x9E3779B97F4A7C15)
        ticket ^= ticket >> np.uint64(29)
    return ticket
