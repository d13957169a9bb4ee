"""Whether files that no job describes seem to be of Landsat, Sentinel-2 or HLS."""

import re
from collections.abc import Sequence
from contextlib import suppress

from cpd_core.errors import InputError
from cpd_core.files import table
from cpd_core.files.text import unzipped
from cpd_core.products import PRODUCTS
from cpd_core.products.product import Product
from cpd_core.sources.formats import open_raster, reader_of
from cpd_core.sources.guess import sensors
from cpd_core.sources.guess.instruments import product_by_mask
from cpd_core.sources.guess.scene_names import scene_of
from cpd_core.storage import limits
from cpd_core.storage.store import Entry, Storage

_OPENED = 6


def names_scenes(files: Sequence[Entry]) -> bool:
    """Whether most of the rasters have their makers' names, which leave nothing to guess."""
    named = [bool(scene_of(file)) for file in files if reader_of(file)]
    return sum(named) > len(named) / 2


def irregular_products(files: Sequence[Entry]) -> list[Product]:
    """Those of the three that the files' names, or the first few files' layers, show."""
    rasters = [*filter(reader_of, files)]
    names = {scene.facts.name for scene in map(scene_of, rasters) if scene}
    names = names or {*sensors.of_files((f.url for f in files), (f.url for f in rasters)).values()}
    tables = [file for file in files if file.name.lower().endswith(table.SUFFIXES)]
    for file in [] if names else [*rasters, *tables][:_OPENED]:
        with suppress(InputError):
            layers, stated = _of_raster(file) if reader_of(file) else _of_table(file)
            found = product_by_mask(layers) or stated or sensors.of_layers(layers)
            names.add(found or sensors.of_word(file.name) or "")
    return [product for product in PRODUCTS.values() if product.name in names]


def _of_raster(file: Entry) -> tuple[list[str], str | None]:
    with open_raster(Storage(), file) as raster:
        return [*{layer.name for layer in raster.layers}], raster.sensor


def _of_table(file: Entry) -> tuple[list[str], str | None]:
    data = unzipped(Storage().read(file.url, limits.TABLE_BYTES), file.url, limits.TABLE_BYTES)
    top = data[-10_000:] if data.startswith(b"PAR1") else data[:10_000]
    words = [*{*re.findall(r"[\w./-]+", top.replace(b"\0", b"").decode("ascii", "ignore"))}]
    return words, sensors.of_word(*words)
