"""What date and band does the name of a file, a layer or a column give?

NASA, its mirrors and AppEEARS write standard names, which `parse_name` reads exactly. Any other
name is searched for a date and a band, unless the job gives a `pattern`.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta

from cpd_core.files.table import plain
from cpd_core.files.values import MONTHS
from cpd_core.grid.grid import Tile
from cpd_core.job.pattern import compile_pattern
from cpd_core.job.schema import Values
from cpd_core.products.product import Product
from cpd_core.sources.guess.product import PRODUCT, refuse_foreign_layer

GRANULE_SUFFIXES = (".hdf", ".h5")

_FLAGS = re.IGNORECASE | re.ASCII
_NASA = re.compile(
    rf"(?P<product>{PRODUCT})\.A(?P<day>\d{{7}})\."
    r"(?P<tile>h(?:[0-2]\d|3[0-5])v(?:0\d|1[0-7]))\.(?P<collection>\d{3})"
    r"(?:\.(?P<produced>\d{13}))?(?:[._ ](?P<layer>.+?))??(?:\.(?:hdf|h5|tiff?))?",
    _FLAGS,
)
_APPEEARS = re.compile(
    rf"(?P<product>{PRODUCT})\.(?P<collection>\d{{3}})_(?P<layer>.+)_"
    r"(?:doy(?P<day>\d{7})(?:000000)?|(?P<date>\d{8})T000000)_(?P<area>aid\d+)\.tiff?",
    _FLAGS,
)
_FULL_DATE, _DAY_OF_YEAR, _UNPADDED_DATE, _MONTH = (
    re.compile(
        rf"(?:doy)?(?<![0-9])(?P<year>19[89][0-9]|20[0-9]{{2}}){after_the_year}(?![0-9])", _FLAGS
    )
    for after_the_year in (
        r"([-_./ ]?)(?P<month>\d\d)\2(?P<day>\d\d)(?:T?\d{6}Z?)?",
        r"[-_./ ]?(?:doy|d)?[-_]?(?P<doy>\d{3})(?:000000)?(?!m|_?days)",
        r"([-_./ ])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"[-_./ ]?m?(?P<month>\d\d)(?![-_./ ]?\d|_?days)",
    )
)
_YEAR_LAST = re.compile(r"(?<![0-9])[0-9]{1,2}([-_.])[0-9]{1,2}\1(20[0-9]{2})(?![0-9]|\1[0-9])")
_LONGEST_COMPOSITE = timedelta(200)
_SUFFIX = re.compile(r"\.(tiff?|jp2|nc4?|cdf|zarr|hdf|h5)$", re.IGNORECASE)
_WORD = re.compile(r"[^\W_]+")
_MOST_WORDS, _MOST_WORDS_OF_A_LAYER = 40, 8
# Beside a band's name, these words mean something that was derived from the band.
_DERIVED = re.compile(
    r"sd|std|stdev|stddev|var|variance|anom|anomaly|trend|slope|diff|zscore|error|count|mask|flags?"
    r"|qa|qc|quality|doy|edge|infra|infrared|zenith|azimuth|angle|albedo|brdf|climatology"
)


@dataclass(frozen=True)
class FileName:
    """The parts of a standard name. A part that the name lacks is empty."""

    product: str
    collection: str
    date: date
    tile: Tile | None  # AppEEARS cuts areas, and not tiles
    area: str
    produced: str  # a later production time replaces an earlier one
    layer: str


@dataclass(frozen=True)
class ParsedName:
    """The date and the key of the layer that a name gives, as far as it gives them."""

    date: "date | None" = None
    layer: str | None = None


def parse_name(name: str) -> FileName | None:
    """Parse a file name as NASA, a mirror or AppEEARS writes it. Return None for any other."""
    found = _NASA.fullmatch(name) or _APPEEARS.fullmatch(name)
    if not found:
        return None
    part = found.groupdict("")
    dates, _ = dates_in(part["day"] or part["date"])
    if not dates:
        return None
    return FileName(
        product=part["product"].upper(),
        collection=part["collection"],
        date=dates[0],
        tile=Tile.parse(part["tile"]) if "tile" in part else None,
        area=part.get("area", ""),
        produced=part.get("produced", ""),
        layer=part["layer"],
    )


def read_name(text: str, product: Product, source: Values, url: str) -> ParsedName:
    """Find the date and the layer in any name.

    Args:
        text: The name of a layer or a column, or the path of a file below the source.
        source: Gives the job's `pattern`, and its own names for layers.
        url: The file, for the error if the name is that of another product's layer.
    """
    text = without_suffix(text)
    if source.pattern and (found := compile_pattern(source.pattern).search(text)):
        fields = found.groupdict()
        layer = layer_in(fields.get("band", ""), product, source.columns, url)
        return ParsedName(_date_of(fields), layer)
    folder, _, name = text.rpartition("/")
    dates, rest = dates_in(name)
    dates = dates or dates_in(folder)[0][-1:]
    layer = layer_in(rest, product, source.columns, url)
    if layer is None and not is_derived(rest):
        layer = product.layer_called(folder.rpartition("/")[2])
    # Two dates may be the first and last day of a composite. Any other two are ambiguous.
    if len(dates) in (1, 2) and dates[0] <= dates[-1] < dates[0] + _LONGEST_COMPOSITE:
        return ParsedName(dates[0], layer)
    return ParsedName(None, layer)


def without_suffix(name: str) -> str:
    """Remove the suffix of a raster file, if the name has one."""
    return _SUFFIX.sub("", name)


def dates_in(text: str) -> tuple[list[date], str]:
    """Find the dates in a name. A month alone stands for its first day.

    Returns:
        The dates in the order of the name, and the name with underscores in their places.
    """
    if not ("20" in text or "19" in text) or _YEAR_LAST.search(
        text
    ):  # only a pattern can tell day from month
        return [], text
    found: dict[int, date] = {}
    for form in _FULL_DATE, _DAY_OF_YEAR, _UNPADDED_DATE, _MONTH:
        if found and form in (_UNPADDED_DATE, _MONTH):  # these also match numbers that are no date
            break
        for match in list(form.finditer(text)):
            if when := _date_of(match.groupdict()):
                found[match.start()] = when
                text = text[: match.start()] + "_" * len(match[0]) + text[match.end() :]
    return [when for _, when in sorted(found.items())], text


def _date_of(fields: dict[str, str]) -> date | None:
    try:
        year = int(fields.get("year") or f"20{fields['yy']}")
        if fields.get("doy"):
            when = date(year, 1, 1) + timedelta(int(fields["doy"]) - 1)
            return when if when.year == year else None
        month = MONTHS.get(fields["month"][:3].lower()) or int(fields["month"])
        return date(year, month, int(fields.get("day") or 1))
    except (KeyError, ValueError, OverflowError):
        return None


def names_a_day(text: str) -> bool:
    """Whether a name has a whole date. In `2003_05`, the 05 may be a month or a running number."""
    return any(form.search(text) for form in (_FULL_DATE, _DAY_OF_YEAR, _UNPADDED_DATE))


def layer_in(text: str, product: Product, own_names: dict[str, str], source: str) -> str | None:
    """Find the key of the layer that a name ends with or, failing that, of the first that it has.

    Args:
        own_names: The job's `columns`, which maps keys of layers to the user's names for them.
        source: The file, for the error if the name is that of another product's layer.
    """
    words = _WORD.findall(re.sub(PRODUCT, "", text, flags=re.IGNORECASE))[-_MOST_WORDS:]
    keys = {*product.keys.values()}
    known = product.keys | {plain(name): key for key, name in own_names.items() if key in keys}
    end = max((n + 1 for n, word in enumerate(words) if not word.isdigit()), default=0)
    for start, stop in _phrases(len(words), end):
        name = "_".join(words[start:stop])
        key = known.get(plain(name))
        if not key:
            refuse_foreign_layer(product, name, source)
            continue
        before = words[start - 1] if start else ""
        layer_before = known.get(plain(before))
        if key not in product.bands:
            # `red_qa` is not the quality of all bands.
            return None if key == "qc" and layer_before else key
        # In `ndvi_b1`, the number may only mean the first band of the file.
        is_counter = layer_before in ("ndvi", "evi", "evi2") and name[-1].isdigit()
        return None if is_counter or is_derived(" ".join([before, *words[stop:]])) else key
    ending = "_" + "_".join(words[:end])
    for key, layer in product.quality_layers.items():
        if any(ending.endswith(f"_{name}") for name in layer.in_rasters):
            return key
    return None


def _phrases(count: int, end: int) -> Iterator[tuple[int, int]]:
    """Start and stop of the runs of words to try: those that reach `end` first, longest first."""
    for stop in range(count, end - 1, -1):
        for start in range(max(stop - _MOST_WORDS_OF_A_LAYER, 0), stop):
            yield start, stop
    for start in range(end):
        for stop in range(min(start + _MOST_WORDS_OF_A_LAYER, end), start, -1):
            yield start, stop


def ends_with_layer(text: str, product: Product) -> bool:
    """Whether a name ends with that of a layer, as `site_ndvi` does and `ndvi_mean` does not."""
    words = _WORD.findall(text)
    return any(product.layer_called("".join(words[start:])) for start in range(len(words)))


def is_derived(text: str) -> bool:
    """Whether a name has a word such as `sd` or `mask`, which means that it is not a band."""
    return any(_DERIVED.fullmatch(word) for word in re.findall(r"[a-z]+", text.lower()))
