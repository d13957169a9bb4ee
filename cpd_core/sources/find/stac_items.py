"""The files of a STAC item, and what the item says of a Landsat, Sentinel-2 or HLS scene."""

import re
from typing import Any

from cpd_core.errors import InputError
from cpd_core.products import PRODUCTS
from cpd_core.products.sentinel2 import OFFSET, OFFSET_BASELINE
from cpd_core.sources.find.stac_pages import Json
from cpd_core.sources.guess import sensors
from cpd_core.sources.guess.names import GRANULE_SUFFIXES
from cpd_core.sources.guess.scene_names import SceneName, layer_name, scene_in, why_unusable
from cpd_core.storage.store import Entry
from cpd_core.storage.urls import folder_of, is_web, name_of, resolve

_FORMATS = (".tif", ".tiff"), (".jp2",), GRANULE_SUFFIXES, (".nc",)  # the first can be read in part


def files_of(item: Json, url: str, product: str | None = None) -> dict[str, dict[str, Any] | None]:
    """Get the addresses of an item's imagery, in its best format.

    Args:
        url: Where the item is.
        product: The job's. If it is of MODIS or VIIRS, an item of any other sensor is refused.

    Returns:
        For each address, its `Entry.item`: the scene's `id`, the name of the `layer`, and any of
        `box`, `offset`, `strip` and `produced`. That is None for MODIS and VIIRS.
    """
    name, properties = str(item.get("id")), item.get("properties") or {}
    sensor = sensors.of_metadata({"id": item.get("id"), **properties})
    wants_composites = product and not (product in PRODUCTS and PRODUCTS[product].is_irregular)
    if sensor and (wants_composites or sensor not in PRODUCTS):
        raise sensors.refusal(f"The item {name} of {url}", sensor)
    if why := why_unusable(name):
        raise InputError(f"{url} lists {name}, which is {why}.")
    assets = item.get("assets", {}).items()
    keys = {resolve(asset.get("href", ""), folder_of(url)): key for key, asset in assets}
    # NASA's STAC gives each file twice, and its S3 opens only inside one AWS region.
    on_web = {name_of(href) for href in keys if is_web(href)}
    hrefs = [href for href in keys if is_web(href) or name_of(href) not in on_web]
    by_format = ([h for h in hrefs if name_of(h).lower().endswith(ends)] for ends in _FORMATS)
    hrefs = next(filter(None, by_format), [])
    if not (scene := scene_in(name)):
        return dict.fromkeys(hrefs)
    files: dict[str, dict[str, Any] | None] = {}
    for href in hrefs:
        names = keys[href], layer_name(Entry(href))[0]
        if layer := next(filter(scene.facts.layer_called, names), None):
            files[href] = {"id": name, "layer": layer} | _stated(item, scene, href)
    return files


def _stated(item: Json, scene: SceneName, href: str) -> dict[str, Any]:
    properties, box = item.get("properties") or {}, item.get("bbox") or []
    stated: dict[str, Any] = {"box": box} if len(box) == 4 else {}
    by_path = scene_in(href)  # an id leaves out the processing date and the baseline
    if by_path and by_path.produced:
        stated["produced"] = by_path.produced
    if scene.facts.name != "Sentinel-2":
        return stated
    if strip := re.search(r"_S(\d{8}T\d{6})", properties.get("s2:datastrip_id", "")):
        stated["strip"] = strip[1]
    if generated := properties.get("s2:generation_time"):
        stated["produced"] = re.sub("[-:]", "", generated)[:15]
    known = (each.offset for each in (scene, by_path) if each and each.offset is not None)
    return stated | {"offset": _offset(item, next(known, None))}


def _offset(item: Json, by_name: int | None) -> int | None:
    """`raster:bands` is no help: Earth Search states the offset where it has taken it out."""
    properties = item.get("properties") or {}
    removed = properties.get("earthsearch:boa_offset_applied")
    baseline = properties.get("s2:processing_baseline") or properties.get("processing:version")
    if removed or (baseline and float(baseline) < OFFSET_BASELINE):
        return 0
    if removed is not None:  # some that are flagged false have been corrected all the same
        return None
    return OFFSET if baseline and "_MSIL2A_" in item["id"] else by_name
