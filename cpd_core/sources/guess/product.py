"""Which product is it? This also refuses files that are of another product than the job's."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from datetime import date

from cpd_core.errors import BadFileError
from cpd_core.files.table import plain
from cpd_core.products import PRODUCTS
from cpd_core.products.product import Product

PRODUCT = r"(?:M[OYC]D|VNP|VJ\d)\d\d[A-Z0-9]{2,4}"  # any MODIS or VIIRS product, read or not

_IN_A_NAME = re.compile(rf"(?<![A-Z0-9])({PRODUCT})(?![A-Z0-9])(?:[._]V?(00[1256]|061)(?![0-9]))?")
_PLATFORM = re.compile(r"(?:^|/)(terra|aqua)(?:/|[-_]modis)", re.IGNORECASE)
_COMPANIONS = ("MCD12Q1", "MCD43A2", "43IA2", "43MA2")  # often kept beside the imagery
_COMMONEST = ("MOD13Q1", "MYD13Q1", "MOD09A1", "MCD43A4")
# VNP13A1 shares all its other layer names with MOD13A1, or with what people derive from MODIS.
_ONLY_VIIRS = re.compile("swir3reflectance|16daysevi2|16daysgreenreflectance")


def product_in(text: str) -> tuple[str | None, str | None]:
    """Find the product that a name mentions, and its collection."""
    found = _IN_A_NAME.search(text.upper())
    return (found[1], found[2]) if found else (None, None)


def product_in_path(path: str, product: Product) -> str | None:
    """Find the product of a file by its name, by its folders, or by a word such as `aqua/`."""
    named = product_in(path.rpartition("/")[2])[0] or product_in(path)[0]
    platform = _PLATFORM.search(path)
    if named or not platform or product.name[:3] not in ("MOD", "MYD"):
        return named
    return {"terra": "MOD", "aqua": "MYD"}[platform[1].lower()] + product.name[3:]


def most_named(names: Sequence[str | None]) -> Product | None:
    """The product that occurs most often among these names, of those that cpd reads."""
    counts = Counter(name for name in names if name in PRODUCTS)
    return PRODUCTS[str(counts.most_common(1)[0][0])] if counts else None


def candidates() -> list[Product]:
    """The products with regular dates, in the order in which to try them on unnamed files."""
    ordered = (PRODUCTS[name] for name in dict.fromkeys([*_COMMONEST, *PRODUCTS]))
    return [product for product in ordered if not product.is_irregular]


def passes_for_modis(product: Product) -> bool:
    """Whether it has the dates and layer names of Terra and Aqua together, but other codes."""
    return product.sensor == "VIIRS" and "ndvi" in product.bands


def product_for_layers(layers: Collection[str], dates: Collection[date]) -> Product:
    """Choose the product that knows the most of these layer names, and then fits the dates."""

    def fit(product: Product) -> tuple[int, int]:
        known = sum(product.layer_called(name) is not None for name in layers)
        on_calendar = sum(map(product.has_date, dates)) > len(dates) / 2
        return known, (product.step or 31) if on_calendar else 0  # any date fits a daily product

    is_viirs = any(_ONLY_VIIRS.search(plain(name)) for name in layers)
    regular = (product for product in PRODUCTS.values() if not product.is_irregular)
    return max((p for p in regular if is_viirs or not passes_for_modis(p)), key=fit)


def why_not_used(named: str | None, product: Product, source: str) -> str | None:
    """Say why a file of the product `named` is left out, or return None if it is to be used.

    Raises BadFileError if such a file does not normally lie beside the job's product.
    """
    if named is None or named == product.name:
        return None
    if named in product.twins:
        return f"{named}, from another satellite than {product.name}"
    if named.endswith(_COMPANIONS):
        return f"{named} holds labels or flags, not imagery"
    raise wrong_product(product, named, source)


def wrong_product(product: Product, other: str, source: str) -> BadFileError:
    """Make the error for the file `source`, which is of the product named `other`."""
    if other not in PRODUCTS:
        return BadFileError(
            f"{source} is {other}, which cpd does not read. It reads {', '.join(PRODUCTS)}."
        )
    return BadFileError(
        f"{source} is {other}, and not {product.name}. Move the file, or change `product`."
    )


def refuse_foreign_layer(product: Product, layer: str, source: str) -> None:
    """Raise if a layer's name belongs to another product. Short band names prove nothing."""
    name = plain(layer)
    if product.is_irregular or product.layer_called(layer) or name in ("qa", "qc", "state"):
        return
    for other in (each for each in PRODUCTS.values() if not each.is_irregular):
        key = other.layer_called(layer)
        is_full_name = key and (name[0].isdigit() or _ONLY_VIIRS.match(name))
        if key in other.quality_layers or is_full_name:
            raise BadFileError(
                f"{source} has '{layer}', a {'band' if key in other.bands else 'quality layer'}"
                f" of {other.name}, and not of {product.name}. Change `product`, or remove that "
                "layer."
            )
