"""Which of the job's products, and which instrument, is a file from?

This is for cubes, stacks and tables. Files with their makers' names say so themselves.
"""

import re
from collections.abc import Collection, Sequence
from datetime import date

from cpd_core.errors import BadFileError
from cpd_core.files.table import plain
from cpd_core.products import PRODUCTS
from cpd_core.products.product import Product
from cpd_core.sources.guess import sensors
from cpd_core.sources.guess.names import dates_in, layer_in
from cpd_core.sources.guess.product import product_in
from cpd_core.sources.guess.scene_names import why_unusable

# These are also run on whole columns by Arrow, whose expressions cannot look behind.
_NAMES = {
    "TM": r"LT0[45](_|/|$)|LT[45]\d{13}|landsat[-_ ]?[45]([^0-9]|$)|^(TM|L[45])$",
    "ETM+": r"LE07(_|/|$)|LE7\d{13}|landsat[-_ ]?7([^0-9]|$)|^(ETM\+?|L7)$",
    "OLI": r"LC0[89](_|/|$)|LC[89]\d{13}|landsat[-_ ]?[89]([^0-9]|$)|^(OLI|L[89]$)",
    "MSI": r"sentinel[-_ ]?2|COPERNICUS/S2|S2[A-D]_|\d{8}T\d{6}_T\d\d[A-Z]{3}|^(MSI|S2[A-D]?)$",
    "L30": r"L30([^0-9]|$)|landsat",
    "S30": r"S30([^0-9]|$)|sentinel",
}
_REFLECTIVE_BAND = re.compile(r"(?<!ST_)B0?(\d+A?)[\W_]*$", re.I)  # ST_B6 is temperature
_OLI_SINCE = date(2013, 3, 1)


def pattern_of(facts: Product) -> str:
    """An expression for the texts that name an instrument or a product, in any case."""
    return _NAMES.get(facts.label) or f"{re.escape(facts.name)}|{re.escape(facts.sensor)}"


def named_in(candidates: Sequence[Product], texts: Collection[str]) -> Product | None:
    """The one of these products or instruments that the texts name, if they name just one."""
    named = [c for c in candidates if any(re.search(pattern_of(c), t, re.I) for t in texts)]
    return named[0] if len(named) == 1 else None


def products_of(
    products: Sequence[Product],
    url: str,
    hints: Collection[str],
    layers: Collection[str],
    stated: str | None = None,
) -> list[Product]:
    """Narrow a job's products down to those that a file may hold.

    Args:
        hints: The file's path below the source, and the ids or cells that may name a sensor.
        layers: The names of its layers or columns.
        stated: The sensor in its metadata.

    Raises:
        BadFileError: It is of another sensor, level or collection.
    """
    by_name = {product.name: product for product in products}
    if not products[0].is_irregular:  # other products are refused as their layers are read
        for texts in layers, hints:
            if names := {product_in(text)[0] for text in texts} & by_name.keys():
                return [product for product in products if product.name in names]
        return [*products]
    bare = {plain(dates_in(layer)[1]) for layer in layers}
    _refuse_other_levels(url, hints, layers, bare)
    if masked := [p for p in products if any(p.layer_called(n) in p.quality_layers for n in bare)]:
        return masked
    if len(of_scenes := {*map(sensors.of_scene, hints)} & by_name.keys()) > 1:
        return [product for product in products if product.name in of_scenes]
    proven = sensors.of_scene(*hints) or product_by_mask(bare)
    found = proven or stated or sensors.of_layers(layers)
    if found in by_name:
        return [by_name[found]]
    if found and (proven or "HLS" not in by_name):  # HLS has the others' platforms and bands
        raise sensors.refusal(url, found)
    return [by_name["HLS"]] if found else [*products]


def product_by_mask(names: Collection[str]) -> str | None:
    """The name of the product whose cloud mask is among these layers, if any."""
    irregular = (product for product in PRODUCTS.values() if product.is_irregular)
    return next(
        (p.name for p in irregular for n in names if p.layer_called(n) in p.quality_layers), None
    )


def _refuse_other_levels(
    url: str, hints: Collection[str], layers: Collection[str], bare: Collection[str]
) -> None:
    # Level 2 has these layers, and its metadata name the Level 1 scenes that it was made from.
    is_level_2 = any(name.startswith("srb") or name == "scl" for name in bare)
    why = why_unusable(*layers) or why_unusable(
        *(h for h in hints if not (is_level_2 and "L1" in h))
    )
    if not why and "qapixel" in bare and "b4" in bare and not is_level_2:
        why = why_unusable("T1_TOA")
    if not why and {"b10", "b8a"} <= {*bare} and "fmask" not in bare:  # Level 2A drops band 10
        why = why_unusable("MSIL1C")
    if why:
        raise BadFileError(f"{url} is {why}.")


def facts_of(
    products: Sequence[Product],
    url: str,
    hints: Collection[str],
    layers: Collection[str],
    dates: Collection[date],
    own_names: dict[str, str],
) -> Product:
    """Choose the facts by which to read a file, or some rows of it.

    Args:
        products: The result of `products_of`. If nothing tells them apart, the first counts.
        dates: Those of its images, as far as they are known.
        own_names: The job's `columns`.

    Raises:
        BadFileError: It has numbered bands, and nothing shows which instrument numbered them.
    """
    product = named_in(products, hints) or products[0]
    if not product.instruments:
        return product
    if named := named_in(product.instruments, [*hints, *layers]):
        return named
    names = {dates_in(layer)[1] for layer in layers}
    known = {
        each: {key for name in names if (key := layer_in(name, each, {}, url)) in each.bands}
        for each in (product, *product.instruments)
    }
    if own_names.keys() & product.bands.keys() or all(k == known[product] for k in known.values()):
        return product
    numbers = {found[1] for found in map(_REFLECTIVE_BAND.search, names) if found}
    if chosen := _by_numbers(product, {number.upper() for number in numbers}, dates):
        return next(each for each in product.instruments if each.sensor == chosen)
    *_, one, other = product.instruments
    raise BadFileError(
        f"{url} does not say which instrument it is from, and NIR is "
        f"{one.bands['nir'].names[0]} in {one.sensor} but {other.bands['nir'].names[0]} in "
        f"{other.sensor}. Add the scene's id to its name or as a column, or name the bands, as in "
        'columns = {nir = "its name"}.'
    )


def _by_numbers(product: Product, numbers: set[str], dates: Collection[date]) -> str | None:
    if product.name == "HLS":
        return "S30" if numbers & {"8A", "8", "12"} else "L30" if {"5", "6"} <= numbers else None
    if "6" in numbers:  # the older instruments' band 6 is thermal
        return "OLI" if min(dates, default=_OLI_SINCE) >= _OLI_SINCE else None
    is_early = max(dates, default=_OLI_SINCE) < _OLI_SINCE
    return "TM" if is_early or numbers >= {"1", "2", "3", "4", "5", "7"} else None
