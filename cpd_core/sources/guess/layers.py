"""What date and band does each layer of a raster have?

The layer's name, the file's name, a time axis and a timeline may each tell. They must agree.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date

from cpd_core.errors import BadFileError, InputError
from cpd_core.job.schema import Values
from cpd_core.products.product import Product
from cpd_core.sources.formats.raster import Raster
from cpd_core.sources.guess import names
from cpd_core.sources.guess.names import ParsedName, read_name
from cpd_core.sources.guess.product import product_in, wrong_product
from cpd_core.sources.guess.scene_names import scene_in
from cpd_core.storage.store import Entry
from cpd_core.storage.urls import folder_of, name_of

# Returns the address where a stack's timeline is expected, and its dates if it exists.
Timeline = Callable[[], tuple[str, list[date] | None]]

_NUMBERED_LAYER = re.compile(r"(?:band|b|layer|lyr)[ ._]?(\d+)", re.IGNORECASE)
_NUMBERED_COMPOSITE = re.compile(r"20\d\d[-_.](1[3-9]|[234]\d)(?![-_.]?\d)")


def read_file_name(file: Entry, root: str, product: Product, source: Values) -> ParsedName:
    """Find the date and the layer in a file's path below `root`, the address of the source."""
    path = file.name if file.url == root else file.url.removeprefix(f"{root}/")
    parsed = read_name(path, product, source, file.url)
    if product.is_irregular and (scene := scene_in(file.name)):  # which may hold two dates
        return ParsedName(scene.date)
    if parsed.date and not parsed.layer and not names.is_derived(path):  # the source may be `ndvi/`
        return replace(parsed, layer=product.layer_called(name_of(folder_of(file.url))))
    return parsed


def derived_stacks(files: Sequence[Entry], product: Product) -> set[Entry]:
    """Find files such as `ndvi_smooth.tif` that have a plain `ndvi.tif` beside them."""
    originals, others = set(), {}
    for file in files:
        stem = file.name.rpartition(".")[0]
        with suppress(InputError):  # it is raised again when the file is opened
            layer = names.layer_in(stem, product, {}, "")
            if not layer or names.dates_in(stem)[0]:
                continue
            if names.ends_with_layer(stem, product):
                originals.add((folder_of(file.url), layer))
            else:
                others[file] = folder_of(file.url), layer
    return {file for file, kind in others.items() if kind in originals}


def identify(
    raster: Raster, of_file: ParsedName, product: Product, source: Values, timeline: Timeline
) -> list[ParsedName]:
    """Find the date and the key of each layer of a raster, given what its file's name says."""
    url, texts = raster.url, [layer.name.replace("/", "_") for layer in raster.layers]
    layers = _read_layer_names(raster, texts, product, source)
    if _only_numbered(texts, of_file, product):
        layers = [ParsedName() for _ in texts]
    if any(each.layer for each in layers):
        _check_file_band(url, texts, layers, of_file, product, source)
    elif not _has_unknown_bands(texts, layers):
        band = of_file.layer or product.layer_called(source.band or "")
        layers = [replace(each, layer=band) for each in layers]

    by_key = defaultdict(list)
    for n, layer in enumerate(raster.layers):
        if layer.date:
            layers[n] = _with_date(url, texts[n], layers[n], layer.date, "its time")
        if layers[n].layer:
            by_key[layers[n].layer].append(n)
    for indexes in by_key.values():
        of_band = [(texts[n], layers[n]) for n in indexes]
        dated = _date_layers(url, of_band, of_file, timeline)
        for when, count in Counter(each.date for each in dated).items():
            if count > 1 and not product.is_irregular:  # two rows of one pass have one date
                raise BadFileError(
                    f"{url} has two layers of {dated[0].layer} for {when}. Keep one."
                )
        for n, each in zip(indexes, dated, strict=True):
            layers[n] = each
    return layers


def _read_layer_names(
    raster: Raster, texts: Sequence[str], product: Product, source: Values
) -> list[ParsedName]:
    named = {text: product_in(text)[0] for text in {raster.product or "", *texts}}
    twins = product.twins if product.name in named.values() else ()
    if others := {name for name in named.values() if name} - {product.name, *twins}:
        raise wrong_product(product, min(others), raster.url)
    parsed = {text: read_name(text, product, source, raster.url) for text in dict.fromkeys(texts)}
    exact = {*map(product.layer_called, parsed)} - {None}
    second_choices = _second_choices(parsed, product, source) if product.is_irregular else ()
    for text, each in parsed.items():
        is_variant = each.layer in exact and not product.layer_called(text)  # as is `ndvi_mean`
        if is_variant or named[text] in twins or text in second_choices:
            parsed[text] = ParsedName()
    return [parsed[text] for text in texts]


def _second_choices(parsed: dict[str, ParsedName], product: Product, source: Values) -> set[str]:
    """The layers whose band another layer gives better, as B8A does for B08."""
    ranks = {
        text: product.rank_of(names.dates_in(text)[1], each.layer, source.columns)
        for text, each in parsed.items()
        if each.layer
    }
    best = {parsed[text].layer: ranks[text] for text in sorted(ranks, key=lambda t: -ranks[t])}
    return {text for text, rank in ranks.items() if rank > best[parsed[text].layer]}


def _only_numbered(texts: Sequence[str], of_file: ParsedName, product: Product) -> bool:
    """Whether names such as `Band 1` only count the layers, and are not the product's numbers."""
    matches = [found for found in map(_NUMBERED_LAYER.fullmatch, texts) if found]
    if len(matches) < len(texts):
        return False
    if of_file.layer:
        return True
    numbers = [int(found[1]) for found in matches]
    counts = numbers in ([*range(len(texts))], [*range(1, len(texts) + 1)])
    is_padded = any("0" in text[:-1] for text in texts[:9])  # tools count with no 0, unlike B01
    all_bands = len(texts) > 2 and [*map(product.layer_called, texts)] == [*product.bands]
    return counts and not is_padded and not all_bands


def _check_file_band(
    url: str,
    texts: Sequence[str],
    layers: Sequence[ParsedName],
    of_file: ParsedName,
    product: Product,
    source: Values,
) -> None:
    """Refuse a file that is named for one band, and whose layers are named for others."""
    stem = re.sub(r"[\d\W_]+$", "", names.without_suffix(url))
    # A band's name may be part of a place's name, as in `Blue_Mountains.tif`.
    is_certain = of_file.date or source.pattern or names.ends_with_layer(stem, product)
    if is_certain and of_file.layer and all(each.layer != of_file.layer for each in layers):
        example = next(text for text, each in zip(texts, layers, strict=True) if each.layer)
        raise InputError(
            f"{url} is named for {of_file.layer}, but has the layer '{example}'. Rename the file, "
            "or set source.pattern to say where in a name the band is."
        )


def _has_unknown_bands(texts: Sequence[str], layers: Sequence[ParsedName]) -> bool:
    """Whether layers of the same date have different words in their names."""
    words = {re.sub(r"[\W\d_]+", "", text) for text in texts}
    dates = {each.date for each in layers}
    return len(words) > 1 and len(dates) < len(layers) and layers[0].date is not None


def _date_layers(
    url: str, of_band: list[tuple[str, ParsedName]], of_file: ParsedName, timeline: Timeline
) -> list[ParsedName]:
    """Date the layers of one band. `of_band` has the name of each, and what is known of it."""
    if len(of_band) == 1 and of_file.date:
        return [_with_date(url, *of_band[0], of_file.date, "its name")]
    layers = [each for _, each in of_band]
    timeline_url, dates = timeline()
    if dates is not None and len(dates) == len(layers):
        for n, (text, each) in enumerate(of_band):
            if text and not names.names_a_day(text):  # the timeline is more exact than a month
                each = replace(each, date=None)
            layers[n] = _with_date(url, text, each, dates[n], "its timeline")
    elif undated := [text for text, each in of_band if not each.date]:
        if dates is not None:
            raise InputError(
                f"{url} has {len(layers)} layers, and its timeline has {len(dates)} dates. "
                "It needs one date for each layer."
            )
        if _NUMBERED_COMPOSITE.search(url.rpartition("/")[2]):
            raise InputError(
                f"{url} seems to be numbered by composite, so the numbers 1 to 12 would be taken "
                "for months. Name each file for its first day, as 2003-05-09."
            )
        if len(layers) > 1:
            raise InputError(
                f"{url} has {len(layers)} layers, and no date can be told for '{undated[0]}'. Put "
                f"one date for each layer in {timeline_url}, or set source.timeline or "
                "source.pattern."
            )
    return layers


def _with_date(url: str, text: str, layer: ParsedName, when: date, origin: str) -> ParsedName:
    if layer.date not in (None, when):
        shown = text if names.dates_in(text)[0] else f"{text} of {layer.date}".strip()
        raise InputError(
            f"{url} has the layer '{shown}' where {origin} has {when}. Correct whichever is wrong."
        )
    return replace(layer, date=when)
