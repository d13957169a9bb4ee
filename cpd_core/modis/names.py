"""What a file's name says of it, as NASA, the mirrors and AppEEARS write names."""

import re
from dataclasses import dataclass
from datetime import date, datetime

from cpd_core.modis.grid import Tile

PRODUCT = r"(?:M[OYC]D|VNP|VJ\d)\d\d[A-Z0-9]{2,4}"
HDF_SUFFIXES = (".hdf", ".h5")

_NASA = re.compile(
    rf"(?P<product>{PRODUCT})\.A(?P<day>\d{{7}})\.(?P<tile>h\d\dv\d\d)\.(?P<collection>\d{{3}})"
    r"(?:\.(?P<made>\d{13}))?(?:[._ ](?P<layer>.+?))??(?:\.(?:hdf|h5|tiff?))?",
    re.IGNORECASE,
)
_APPEEARS = re.compile(
    rf"(?P<product>{PRODUCT})\.(?P<collection>\d{{3}})_(?P<layer>.+)_"
    r"(?:doy(?P<day>\d{7})(?:000000)?|(?P<date>\d{8})T000000)_(?P<area>aid\d+)\.tiff?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class FileName:
    product: str
    collection: str
    date: date
    tile: Tile | None  # AppEEARS cuts areas, not tiles
    area: str
    made: str  # production time; a later one replaces an earlier
    layer: str


def parse_name(name: str) -> FileName | None:
    found = _NASA.fullmatch(name) or _APPEEARS.fullmatch(name)
    if not found:
        return None
    part = {key: value or "" for key, value in found.groupdict().items()}
    try:
        text, form = (part["day"], "%Y%j") if part["day"] else (part["date"], "%Y%m%d")
        when = datetime.strptime(text, form).date()
        tile = Tile.parse(part["tile"]) if "tile" in part else None
    except ValueError:
        return None
    return FileName(
        part["product"].upper(),
        part["collection"],
        when,
        tile,
        part.get("area", ""),
        part.get("made", ""),
        part["layer"],
    )
