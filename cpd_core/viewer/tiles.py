"""Web Mercator tiles."""

import io

import numpy as np
from PIL import Image

from cpd_core.grid.grid import Grid

_SIDE = 256


def pixels_under(grid: Grid, zoom: int, x: int, y: int) -> tuple[np.ndarray, np.ndarray]:
    """The grid's row and column at each dot of a tile."""
    across, down = ((at + (np.arange(_SIDE) + 0.5) / _SIDE) / 2**zoom for at in (x, y))
    lat = np.degrees(np.arctan(np.sinh(np.pi * (1 - 2 * down))))
    return grid.pixel_at(*np.meshgrid(360 * across - 180, lat))


def png(rgba: np.ndarray) -> bytes:
    Image.fromarray(rgba).save(stream := io.BytesIO(), "png", compress_level=1)
    return stream.getvalue()
