"""Telling MODIS's own projection, whatever a file calls it."""

import re
from functools import lru_cache

import pyproj
from affine import Affine

from cpd_core.modis.grid import RADIUS, snapped


def is_modis(crs: str, transform: Affine | None = None, shape: tuple[int, int] = (0, 0)) -> bool:
    """Earth Engine and others name WGS84 for the sphere, which would put land kilometres off.

    Only Esri's World Sinusoidal means it, and not even that on a raster that fits MODIS's grid.
    """
    if not _is_sinusoidal(crs):
        return False
    meant = re.search("World.Sinusoidal", _parse(crs).name)
    return not meant or bool(transform and snapped(transform, shape))


def is_mislabelled(crs: str) -> bool:
    ellipsoid = _parse(crs).ellipsoid
    return not ellipsoid or abs(ellipsoid.semi_major_metre - RADIUS) > 100


@lru_cache(64)
def _is_sinusoidal(crs: str) -> bool:
    parsed = _parse(crs)
    operation = (
        parsed.source_crs if parsed.is_bound and parsed.source_crs else parsed
    ).coordinate_operation
    plain = operation and not any(parameter.value for parameter in operation.params)
    return bool(operation and plain and "Sinusoidal" in operation.method_name)


_parse = lru_cache(64)(pyproj.CRS)
