"""Names a file's format from its first bytes, so that an error can say what to do with it."""

import re
from typing import NamedTuple

_AS_GEOTIFF = "Convert it to GeoTIFF, as with gdal_translate"
_KINDS = [
    (rb"II[*+]\0|MM\0[*+]", "a TIFF", "As imagery, its name must end in .tif"),
    (rb"CDF[\x01\x02]", "a NetCDF file", "As imagery, its name must end in .nc"),
    (rb"CDF\x05", "CDF-5, a rare kind of NetCDF", "Save it as NetCDF-4"),
    (
        rb"\x89HDF\r\n",
        "a NetCDF file, or an HDF file of version 5",
        "As imagery, its name must end in .nc or .h5",
    ),
    (
        rb"\x0e\x03\x13\x01",
        "an HDF file of version 4",
        "As imagery, it must keep NASA's name, ending in .hdf",
    ),
    (rb"PAR1", "a Parquet table", "Its name must end in .parquet"),
    (rb"\0\0\0\x0cjP  ", "a JPEG 2000 image", "Its name must end in .jp2"),
    (rb"EHFA_HEADER", "an Erdas Imagine raster", _AS_GEOTIFF),
    (rb"ENVI\r?\n", "the header of an ENVI raster", _AS_GEOTIFF),
    (rb"\s*<VRTDataset", "a GDAL virtual raster", "Name the files that it points to"),
    (rb"GRIB.{0,3}[\x00-\x02]", "a GRIB file", _AS_GEOTIFF),
    (rb"\x89PNG|\xff\xd8\xff", "a picture", "Export the values, as GeoTIFF"),
    (rb"%PDF", "a PDF", "Export the values themselves"),
    (
        rb"PK\x03\x04|\xd0\xcf\x11\xe0",
        "a workbook or a zip archive",
        "Unpack it, or save it as CSV",
    ),
    (rb"7z\xbc\xaf|Rar!\x1a|BZh\d1AY|\xfd7zXZ|.{257}ustar", "an archive", "Unpack it"),
    (rb"SQLite format 3", "a GeoPackage", "As labels, its name must end in .gpkg"),
    (rb"\0\0\x27\x0a", "part of a shapefile", "Shapes serve as labels, references or a region"),
    (rb"X\n\0\0\0[\x02\x03]|RD[AXB][23]\n", "an R data file", "Save it as CSV or GeoTIFF"),
    (rb"(?i:\s*<(!doctype )?html)", "a web page, as a failed login leaves", "Download it again"),
]


class Kind(NamedTuple):
    """A file format, and what to do with such a file where another format was expected."""

    name: str
    advice: str


def kind_of(head: bytes) -> Kind | None:
    """Recognise a format from a file's first 512 bytes. Plain text gives None."""
    for signature, name, advice in _KINDS:
        if re.match(signature, head[:512], re.DOTALL):
            return Kind(name, advice)
    return None


def misnamed(name: str, head: bytes, expected: str) -> str:
    """Write the message for a file that could not be read.

    Args:
        name: The file's name.
        head: Its first 512 bytes.
        expected: The format that its name suggests, such as "a TIFF".
    """
    kind = kind_of(head)
    if kind and expected not in kind.name:
        return f"{name} seems to be {kind.name}. {kind.advice}."
    return f"{name} is truncated or is not {expected}. Download it again."
