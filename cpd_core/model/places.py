"""Pixels by their place on the grid: neighbours, squares and a repeatable sample."""

from itertools import product

import numpy as np

SAMPLE_SIZE = 1000  # pixels that `Method.learn` gets
SQUARES = (400, 4800)  # sides, in pixels, of the grid squares that get their own parameters
REGION = "region"  # the name of the square that holds everything

Places = tuple[np.ndarray, np.ndarray]  # rows and columns (pixel,) on the whole grid


def place_keys(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Pack each row and column into one int64, which sorts by row within each 2²⁰ columns."""
    strip, within = np.divmod(np.asarray(cols, np.int64), 1 << 20)
    return (strip << 42) + (np.asarray(rows, np.int64) << 20) + within


def square_names(places: Places, side: int) -> tuple[list[str], np.ndarray]:
    """Return the names of the squares that hold the pixels, and each pixel's index into them."""
    keys, which = np.unique(place_keys(places[0] // side, places[1] // side), return_inverse=True)
    return [square_name(side, *divmod(key, 1 << 20)) for key in keys.tolist()], which


def square_name(side: int, down: int, across: int) -> str:
    """Name a square of `side` pixels by its position, counted in squares from the top left."""
    return f"{side}/{down}/{across}"


def squares_over(rows: range, cols: range, side: int) -> list[tuple[int, int]]:
    """List the position (down, across) of each square that these rows and columns touch."""
    down, across = (sorted({at // side for at in axis}) for axis in (rows, cols))
    return [*product(down, across)]


def neighbours_of(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return the index (pixel, 8) of each pixel's neighbours, or −1 where there is none."""
    keys = place_keys(rows, cols)
    sides = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right]
    return np.column_stack([look_up(place_keys(rows + d, cols + r), keys) for d, r in sides])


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
