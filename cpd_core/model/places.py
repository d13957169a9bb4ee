"""Which pixels touch, and a sample of pixels that depends on their places alone."""

import numpy as np

SAMPLE_SIZE = 1000  # pixels from which a method may learn the region


def place_keys(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """One number for each pixel, rising in reading order."""
    return (np.asarray(rows, np.int64) << 20) + cols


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


def lottery(places: np.ndarray, salt: int | np.ndarray = 0) -> np.ndarray:
    """A random-looking ticket for each place key.

    Taking the lowest tickets gives the same sample however the region is cut up.
    """
    ticket = (places * 4099 + salt + 1).astype(np.uint64)
    for _ in range(3):
        ticket *= np.uint64(0x9E3779B97F4A7C15)
        ticket ^= ticket >> np.uint64(29)
    return ticket


def sample_of(places: np.ndarray) -> np.ndarray:
    """Indices of the region's sample."""
    return np.argsort(lottery(places), kind="stable")[:SAMPLE_SIZE]
