"""Pixels by their place on the grid: cells, neighbours and a repeatable sample."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from cpd_core.model.kernels.constants import CELL

SAMPLE_SIZE = 1000
_DISTRICT = 4800  # pixels along the side of a square whose scattered points make one cell
_MOST_IN_A_CELL = 4000

Places = tuple[np.ndarray, np.ndarray]  # rows and columns (pixel,) on the whole grid


def place_keys(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Pack each row and column into one int64, which sorts by row within each 2²⁰ columns."""
    strip, within = np.divmod(np.asarray(cols, np.int64), 1 << 20)
    return (strip << 42) + (np.asarray(rows, np.int64) << 20) + within


def cells_of(places: Places, scattered: bool) -> list[np.ndarray]:
    """Return the indices of each cell's pixels. A pixel's result depends on its cell alone.

    A cell is a fixed square of the grid. Points that are `scattered` have no such surroundings,
    so those of a far larger square stand in for them.
    """
    side = _DISTRICT if scattered else CELL
    keys = place_keys(places[0] // side, places[1] // side)
    order = np.lexsort((place_keys(*places), keys))  # so that the order given does not matter
    squares = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    parts = ((square, -(-len(square) // _MOST_IN_A_CELL)) for square in squares)
    return [square[first::count] for square, count in parts for first in range(count)]


def is_scattered(places: Places) -> bool:
    """Whether most of these pixels lie in cells that are nearly empty."""
    _, counts = np.unique(place_keys(places[0] // CELL, places[1] // CELL), return_counts=True)
    return bool(counts[counts < CELL**2 / 8].sum() > counts.sum() / 2)


def neighbours_of(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return the index (pixel, 8) of each pixel's neighbours, or −1 where there is none."""
    keys = place_keys(rows, cols)
    sides = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right]
    return np.column_stack([look_up(place_keys(rows + d, cols + r), keys) for d, r in sides])


def touching(rows: np.ndarray, cols: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Return the pairs (pair, 2) of pixels that share a side or a corner, and a whole `kind`."""
    tree = KDTree(np.column_stack([rows, cols, 2 * kinds]), balanced_tree=False)
    return tree.query_pairs(1, np.inf, output_type="ndarray")


def groups_of(pairs: np.ndarray, count: int) -> np.ndarray:
    """Number the groups that `pairs` join `count` things into, in order of their first members."""
    links = coo_array((np.ones(len(pairs), bool), (*pairs.T,)), (count, count))
    return connected_components(links, directed=False)[1]


def look_up(keys: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return the index of each key in `among`, or −1 if it is not there."""
    if not len(among):
        return np.full(len(keys), -1)
    order = np.argsort(among, kind="stable")
    found = order[np.minimum(np.searchsorted(among, keys, sorter=order), len(among) - 1)]
    return np.where(among[found] == keys, found, -1)


def hash_ranks(places: np.ndarray, salt: int | np.ndarray = 0) -> np.ndarray:
    """Hash each of the `place_keys` to a uint64. Another `salt` gives other hashes.

    The pixels with the lowest hashes are a random sample that does not depend on the block size.
    """
    rank = (places * 4099 + salt + 1).astype(np.uint64)
    for _ in range(3):
        rank *= np.uint64(0x9E3779B97F4A7C15)
        rank ^= rank >> np.uint64(29)
    return rank


def sample_of(places: np.ndarray) -> np.ndarray:
    """Return the indices of the `SAMPLE_SIZE` place keys with the lowest hashes."""
    return np.argsort(hash_ranks(places), kind="stable")[:SAMPLE_SIZE]
