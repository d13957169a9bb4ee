"""Which pixels touch, and a sample of pixels that depends on their places alone."""

from itertools import product

import numpy as np

SAMPLE_SIZE = 1000  # pixels from which a method may learn the region
SQUARES = (400, 4800)  # sides of the squares of the global grid that it may learn one by one
REGION = "region"  # the name of the square that holds everything

Places = tuple[np.ndarray, np.ndarray]  # global rows and columns


def place_keys(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """One number for each pixel, rising in reading order."""
    return (np.asarray(rows, np.int64) << 20) + cols


def square_names(places: Places, side: int) -> tuple[list[str], np.ndarray]:
    """The squares that hold these pixels, and each pixel's place among them."""
    keys, which = np.unique(place_keys(places[0] // side, places[1] // side), return_inverse=True)
    return [square_name(side, *divmod(key, 1 << 20)) for key in keys.tolist()], which


def square_name(side: int, down: int, across: int) -> str:
    return f"{side}/{down}/{across}"


def squares_over(rows: range, cols: range, side: int) -> list[tuple[int, int]]:
    """How far down and across each square lies that these pixels touch."""
    down, across = (sorted({at // side for at in axis}) for axis in (rows, cols))
    return [*product(down, across)]


def neighbours_of(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """(pixel, 8): the index of each neighbour, or −1."""
    keys = place_keys(rows, cols)
    sides = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right]
    return np.column_stack([look_up(place_keys(rows + d, cols + r), keys) for d, r in sides])


def look_up(keys: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each key stands in `among`, or −1."""
    if not len(among):
        return np.full(len(keys), -1)
    order = np.argsort(among, kind="stable")
    found = order[np.minimum(np.searchsorted(among, keys, sorter=order), len(among) - 1)]
    return np.where(among[found] == keys, found, -1)


def hash_ranks(places: np.ndarray, salt: int | np.ndarray = 0) -> np.ndarray:
    """A random-looking number for each place key.

    Taking the lowest gives the same sample however the region is cut up.
    """
    rank = (places * 4099 + salt + 1).astype(np.uint64)
    for _ in range(3):
        rank *= np.uint64(0x9E3779B97F4A7C15)
        rank ^= rank >> np.uint64(29)
    return rank


def sample_of(places: np.ndarray) -> np.ndarray:
    """Indices of the region's sample."""
    return np.argsort(hash_ranks(places), kind="stable")[:SAMPLE_SIZE]
