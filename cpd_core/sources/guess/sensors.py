"""Is it imagery of another sensor than MODIS or VIIRS? Its B4 must not be taken for their band 4.

A scene's id, a layer's name or a stated instrument is proof. A word such as `landsat` may only say
where some plots came from, so it counts only if the dates are not those of MODIS either.

Each function `of_…` returns the name of such a sensor, or None.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from datetime import date
from typing import Any

import numpy as np

from cpd_core.errors import BadFileError
from cpd_core.products import PRODUCTS
from cpd_core.products.season import day_of
from cpd_core.sources.guess.names import dates_in
from cpd_core.sources.guess.product import PRODUCT
from cpd_core.storage.urls import folder_of, name_of


def _patterns(by_sensor: dict[str, str]) -> dict[str, re.Pattern[str]]:
    return {name: re.compile(rf"(?<![a-z\d])(?:{text})", re.I) for name, text in by_sensor.items()}


READ = "Landsat, Sentinel-2, HLS, MODIS or VIIRS"

_SCENES = _patterns(
    {
        "HLS": r"HLS[._]?[LS]30(?!\d)",
        "Landsat": r"L[COTEM]0[1-9]_(L[12][A-Z]{2}_|[A-Z]{2}_)?\d{6}_\d{8}|L[COTEM]0?[1-9]\d{13}"
        r"|LANDSAT/L[COTEM]0|LANDSAT_(OLI|E?TM)[\w-]*_\d{6}_|L0[4-9][._]002_",
        "Sentinel-2": r"S2[A-D]_(MSIL[12]|OPER_|T?\d\d?[A-Z]{3}_\d{8})|T\d\d[A-Z]{3}_\d{8}T\d{6}"
        r"|\d{8}T\d{6}_T\d\d[A-Z]{3}|SENTINEL2[A-DX]_\d{8}-|COPERNICUS/S2|SENTINEL-2_MSI_",
        "Sentinel-1": r"S1[A-D]_(IW|EW)_",
        "Sentinel-3": r"S3[A-D]_(OL|SL|SY)_[12]_",
        "PlanetScope": r"AnalyticMS",
        "CBERS": r"CBERS[-_]?4A?_(MUX|A?WFI|WPM|PAN)",
        "PROBA-V": r"PROBAV_(S\d+_TO[AC]|V\d)",
        "AVHRR": r"AVHRR-Land_v|AVH\d\dC1\.A|ndvi3g",
        "ASTER": r"AST_(L1[ABT]|0\d\w*)_\d{3}",
    }
)
_LAYERS = _patterns(
    {
        "Landsat": r"(SR_B[1-7]|QA_PIXEL|QA_RADSAT)$",
        "Sentinel-2": r"(B8A|QA60|MSK_CLDPRB)(_[126]0m)?$",
    }
)
# Weaker evidence, since a forest mask or a soil class may have the same name.
_MASKS = _patterns({"HLS": r"(?-i:Fmask)$", "Sentinel-2": r"^SCL(_[26]0m)?$"})
_WORDS = _patterns(
    {
        "HLS": r"HLS(?![a-z\d])",
        "Landsat": r"landsat(?![a-z])|L[CTE]0[4-9](?![a-z\d])",
        "Sentinel-2": r"sentinel[-_ ]?2[a-d]?(?![a-z\d])|S2_(SR|L2A)(?![a-z])",
        "Sentinel-3": r"sentinel[-_ ]?3[a-d]?(?![a-z\d])",
        "PlanetScope": r"planetscope|nicfi",
        "CBERS": r"cbers",
        "PROBA-V": r"proba-?v(?![a-z])",
        "AVHRR": r"avhrr|gimms",
    }
)
_MODIS_OR_VIIRS = re.compile(
    rf"{PRODUCT}|moderate.resolution|visible.infrared|sur_refl|nadir_refl|16.days.[a-z]",
    re.IGNORECASE,
)
_THEIR_SATELLITES = re.compile(r"terra|aqua|npp|noaa.?2|jpss", re.IGNORECASE)
_SENSOR_KEYS = re.compile(r"id|platform|satellite|spacecraft_\w+|sensor|instruments?", re.I)
_NUMBERED_BAND = re.compile(r"(?<![a-z\d])B(\d\d?)(?:_[126]0m)?$", re.IGNORECASE)
_FIRST_DATE = date(2000, 1, 1)


def refusal(source: str, sensor: str) -> BadFileError:
    """Make the error for a file of a sensor that is not the job's."""
    if sensor in PRODUCTS:
        return BadFileError(f'{source} is imagery of {sensor}. Set product = "{sensor}".')
    return BadFileError(
        f"{source} is imagery of {sensor}, which cpd does not read. Use {READ}. If it is one of "
        "those, put its product, such as MOD13Q1, in the file's name."
    )


def names_composites(*texts: str) -> bool:
    """Whether any text names a product that has regular dates. That overrules all else."""
    text, regular = (
        "\n".join(texts).casefold(),
        (p for p in PRODUCTS.values() if not p.is_irregular),
    )
    words = {word for product in regular for word in (product.name, product.sensor)}
    return any(word.casefold() in text for word in words) or bool(_MODIS_OR_VIIRS.search(text))


def of_scene(*texts: str) -> str | None:
    """Look for a scene's id."""
    return _first_match(_SCENES, texts)


def of_word(*texts: str) -> str | None:
    """Look for a scene's id or a sensor's name."""
    return of_scene(*texts) or _first_match(_WORDS, texts)


def of_file(url: str) -> str | None:
    """Look for a scene's id in a file's name. For a name such as B04.tif, try its folder's too."""
    name = name_of(url)
    folder = name_of(folder_of(url)) if _is_numbered_band(_stem(url)) else ""
    sensor = of_scene(name, folder)
    return None if not sensor or names_composites(name) else sensor


def of_files(urls: Iterable[str], rasters: Iterable[str]) -> dict[str, str]:
    """Find the sensor of each file that names one.

    The `rasters` among the files are also judged by folder, as B04.tif is by a B8A.tif beside it.
    """
    found = {url: sensor for url in urls if (sensor := of_file(url))}
    by_folder = defaultdict(list)
    for url in rasters:
        if not (names_composites(name_of(url)) or of_scene(name_of(url))):
            by_folder[folder_of(url)].append(url)
    for files in by_folder.values():
        numbered = [url for url in files if _is_numbered_band(_stem(url))]
        if numbered and (sensor := found.get(numbered[0]) or of_layers(map(_stem, files))):
            found |= dict.fromkeys(files, sensor)
    return found


def of_layers(layers: Iterable[str]) -> str | None:
    """Look at the names of a file's layers, a table's columns or a folder's files."""
    texts = [*dict.fromkeys(layers)]
    undated = {*map(_without_dates, texts)}
    numbers = {int(found[1]) for found in map(_NUMBERED_BAND.search, undated) if found}
    by_mask = _first_match(_MASKS, undated) if numbers else None
    if sensor := of_scene(*texts) or by_mask or _first_match(_LAYERS, undated):
        return sensor
    # MODIS's land bands end at 7, and layers that are only counted start at 1.
    if numbers & {8, 11, 12} and numbers & {2, 3, 4} and not numbers & {1, 9, 10}:
        return "Sentinel-2"
    return None


def of_metadata(metadata: Mapping[str, Any]) -> str | None:
    """Look at a cube's attributes, a GeoTIFF's tags or a STAC item's properties."""
    texts = {
        str(key).lower(): " ".join(map(str, np.ravel(np.array(value, object))))
        for key, value in metadata.items()
        if value is not None and _SENSOR_KEYS.fullmatch(str(key))
    }
    if not texts or names_composites(*texts.values()):
        return None
    if sensor := of_scene(texts.pop("id", "")) or of_word(*texts.values()):
        return sensor
    instrument = texts.get("instruments") or texts.get("instrument") or texts.get("sensor")
    if instrument and not _THEIR_SATELLITES.search(instrument):
        return f"{texts.get('platform', '')} {instrument}".strip()
    return None


def of_hints(texts: Collection[str], dates: Collection[date]) -> str | None:
    """Look for a sensor in names or cells, unless the dates are those of 8 or 16-day composites."""
    days = sorted({*dates})
    if not days or sum(day_of(when) % 8 == 1 for when in days) > len(days) / 2:
        return None
    too_early = sum(when < _FIRST_DATE for when in days) > 5  # a few may be errors or blanks
    daily = len(days) > 2 and np.median(np.diff([when.toordinal() for when in days])) == 1
    if daily and not too_early:  # it may be a daily product, so a word is not enough
        return of_scene(*texts)
    sensor = of_word(*texts) or _first_match(_MASKS, texts)
    return sensor or ("Landsat" if too_early else None)


def _stem(url: str) -> str:
    return name_of(url).rpartition(".")[0]


def _is_numbered_band(name: str) -> bool:
    return bool(_NUMBERED_BAND.search(_without_dates(name)))


def _without_dates(name: str) -> str:
    return re.sub(r"^[\W\d_]+|[\W_]+$", "", dates_in(name)[1])


def _first_match(patterns: dict[str, re.Pattern[str]], texts: Collection[str]) -> str | None:
    return next((name for name, each in patterns.items() if any(map(each.search, texts))), None)
