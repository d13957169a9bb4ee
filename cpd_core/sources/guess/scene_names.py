"""What does a maker's name for a Landsat, Sentinel-2 or HLS scene say?"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import lru_cache

from cpd_core.products import PRODUCTS
from cpd_core.products.product import Product
from cpd_core.products.sentinel2 import OFFSET, OFFSET_BASELINE
from cpd_core.storage.store import Entry

_TILE = r"(?P<area>\d\d?[A-Z]{3})"
_FORMS = {
    form: re.compile(text, re.ASCII)
    for form, text in {
        "USGS": r"L[CET]0(?P<satellite>[45789])_(?:L[12][A-Z]{2}|CU|AK|HI)_(?P<area>\d{6})_"
        r"(?P<date>\d{8})(?:_(?P<produced>\d{8}))?_(?:0[12]|\d{8}_C01_V01)(?:_(?P<tier>T[12]|RT))?",
        "NASA": rf"HLS\.(?P<satellite>[LS]30)\.T{_TILE}\."
        r"(?P<date>\d{7})(?P<time>T\d{6})?\.v\d\.\d",
        "ESA": r"S2[A-D]_MSIL[12][AC]_(?P<date>\d{8})(?P<time>T\d{6})_(?:N(?P<baseline>\d{4})_)?"
        rf"R\d{{3}}_T{_TILE}_(?P<produced>\d{{8}}T\d{{6}})",
        "Collection 1": rf"S2[A-D]_T{_TILE}_(?P<date>\d{{8}})(?P<time>T\d{{6}})_L[12][AC]",
        "Earth Search": rf"S2[A-D]_{_TILE}_(?P<date>\d{{8}})(?P<time>_\d+)_L[12][AC]",
        "Theia": rf"SENTINEL2[A-D]_(?P<date>\d{{8}})(?P<time>-\d{{6}})-\d{{3}}_L[12][AC]_T{_TILE}_"
        r"[A-Z](?:_(?P<produced>V\d+-\d+))?",
        "ESA's file": rf"(?:L2A_)?T{_TILE}_(?P<date>\d{{8}})(?P<time>T\d{{6}})(?=_)",
    }.items()
}
_STRIP = re.compile(r"L2A_T\d\d[A-Z]{3}_A\d+_(\d{8}T\d{6})")  # a granule's folder in a SAFE
_DECORATED = re.compile(r"(?:(FRE|SRE)_)?(.*?)(?:_([126]0m|R[12]))?")
_INSTRUMENTS = {"4": "TM", "5": "TM", "7": "ETM+", "8": "OLI", "9": "OLI"}
_UNUSABLE = {
    re.compile(r"_01_(T[12]|RT)|_C01_V01|/C01/|pixel_qa|radsat_qa|sr_band\d|\bBQA\b"): (
        "Landsat Collection 1, whose scale and mask differ. Fetch Collection 2 Level 2"
    ),
    re.compile(r"(\b|_)L1(TP|GT|GS)(\b|_)|T[12]_TOA"): (
        "Landsat Level 1, which is not corrected for the atmosphere. Fetch Level 2 (L2SP)"
    ),
    re.compile(r"MSIL1C|_L1C(\b|_)|COPERNICUS/S2(_HARMONIZED)?(/|$)"): (
        "Sentinel-2 Level 1C, at the top of the atmosphere. Fetch Level 2A"
    ),
    re.compile(r"HLS\.[LS]30\.\S*\.v1\.\d"): "HLS version 1, whose mask differs. Fetch version 2",
}


@dataclass(frozen=True)
class SceneName:
    """What a scene's name says. A catalogue's item may add to it.

    Attributes:
        text: The scene's id, as it stands in the name.
        facts: Those of its instrument.
        area: Its path and row, or its MGRS tile.
        strip: Tells the parts of one area and date apart, which are all needed.
        produced: Of one part, only the latest production is needed.
        tier: Landsat's "T1", "T2" or "RT".
        offset: What Sentinel-2's values hold above reflectance × 10000. None if it is not known.
    """

    text: str
    facts: Product
    date: date
    area: str
    strip: str
    produced: str
    tier: str
    offset: int | None


def why_unusable(*texts: str) -> str | None:
    """If a name shows another level or collection than cpd reads, say which, and the fix."""
    return next((why for form, why in _UNUSABLE.items() if any(map(form.search, texts))), None)


@lru_cache(4096)
def scene_in(text: str) -> SceneName | None:
    """Find a scene's id in a name or a path. Of several, the last counts."""
    for form, pattern in _FORMS.items():
        for found in reversed([*pattern.finditer(text)]):
            part = found.groupdict("")
            with suppress(ValueError):
                when = datetime.strptime(part["date"], "%Y%j" if form == "NASA" else "%Y%m%d")
                strip = _STRIP.search(text)
                return SceneName(
                    found[0],
                    _facts(form, part.get("satellite", "")),
                    when.date(),
                    part["area"],
                    strip[1] if strip else part.get("time", ""),
                    part.get("produced", ""),
                    part.get("tier", ""),
                    _offset(form, part.get("baseline", "")),
                )
    return None


def _facts(form: str, satellite: str) -> Product:
    product = PRODUCTS[{"USGS": "Landsat", "NASA": "HLS"}.get(form, "Sentinel-2")]
    sensor = _INSTRUMENTS.get(satellite, satellite)
    return next((each for each in product.instruments if each.sensor == sensor), product)


def _offset(form: str, baseline: str) -> int | None:
    if baseline:
        return OFFSET * (int(baseline) >= 100 * OFFSET_BASELINE)
    # Earth Search took the offset out of most scenes of its older collection, but not of all.
    return {"USGS": 0, "NASA": 0, "Theia": 0, "Collection 1": OFFSET}.get(form)


def scene_of(file: Entry) -> SceneName | None:
    """The scene that a file is part of, by its catalogue's item or else by its path."""
    if not file.item:
        return scene_in(file.url)
    scene = scene_in(file.item["id"])
    stated = {key: file.item[key] for key in ("strip", "produced", "offset") if key in file.item}
    return scene and replace(scene, **stated)


def layer_name(file: Entry) -> tuple[str, tuple[str, str]]:
    """What a scene's file calls its layer, and a key that sorts the best copy of a layer first.

    The name is empty if the file is named for the scene alone.
    """
    stem = file.name.rpartition(".")[0]
    for pattern in _FORMS.values():
        if found := pattern.search(stem):
            stem = stem[found.end() :].lstrip("._")
            break
    parts = _DECORATED.fullmatch(stem)
    assert parts
    # The finest pixels are best, and Theia's FRE is corrected for slope.
    return file.item["layer"] if file.item else parts[2], (parts[3] or "", parts[1] or "")
