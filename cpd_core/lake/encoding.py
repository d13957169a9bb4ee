"""How tables, JSON and arrays become the bytes of a lake's files, each with a checksum."""

import io
import json
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cpd_core.errors import InputError

FORMAT = 9
FORMAT_KEY, _CRC_KEY = "cpd_format", "cpd_crc32"  # in a Parquet file's metadata
ARRAYS_MARK = b"cpd crc "
_ARRAYS_HEADER = 64  # bytes: the mark, the checksum, and spaces
_ZSTD_MARK = b"cpd zstd"  # followed by the uncompressed size, in 8 bytes
_GEOPARQUET = json.dumps(  # with no CRS given, it is longitude and latitude on WGS 84
    {
        "version": "1.1.0",
        "primary_column": "geometry",
        "columns": {"geometry": {"encoding": "WKB", "geometry_types": []}},
    }
)


class DamagedError(InputError):
    """A file of a lake is not as it was written."""

    def __init__(self, url: str, fault: str = "damaged") -> None:
        super().__init__(url, fault)
        self.url, self.fault = url, fault

    def __str__(self) -> str:
        return (
            f"{self.url} is {self.fault}. Run its job again, which repairs the job's latest run. "
            "`cpd verify` checks every file."
        )


def require_format(version: Any, url: str) -> None:
    """Refuse a file that a later release wrote."""
    if not isinstance(version, int):
        raise InputError(f"{url} was not written by cpd. Check the path.")
    if version > FORMAT:
        raise InputError(
            f"{url} has format version {version}, and this cpd reads up to {FORMAT}. Upgrade cpd."
        )


def encode_json(content: dict[str, Any], indent: int | None = None) -> bytes:
    """JSON with two more keys: `format`, and the `crc32` of the content."""
    sealed = {"format": FORMAT, "crc32": json_crc(content), **content}
    return json.dumps(sealed, indent=indent, ensure_ascii=False).encode()


def decode_json(data: bytes, url: str) -> dict[str, Any]:
    """The content that `encode_json` was given. `url` names the file in errors."""
    try:
        content = json.loads(data)
        version = content.pop("format")
    except (ValueError, KeyError, AttributeError, TypeError):
        raise DamagedError(url, "damaged, or not cpd's") from None
    require_format(version, url)
    if content.pop("crc32", None) != json_crc(content):
        raise DamagedError(url)
    return content


def json_crc(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content).encode())


def encode_table(table: pa.Table, shared: bool = False, **options: Any) -> bytes:
    """A Parquet file with a checksum for each page. With a column `geometry`, it is GeoParquet.

    Args:
        table: Its rows.
        shared: Another run may write the file again, so no manifest can hold its checksum. It
            then holds a checksum of all its own bytes, since those of pages miss the headers.
        options: For pyarrow's `ParquetWriter`.
    """
    metadata = {FORMAT_KEY: str(FORMAT)} | ({_CRC_KEY: "00000000"} if shared else {})
    if "geometry" in table.column_names:
        metadata["geo"] = _GEOPARQUET
    options = {"compression": "zstd", "write_page_checksum": not shared, **options}
    stream = io.BytesIO()
    with pq.ParquetWriter(stream, table.schema, store_schema=False, **options) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata(metadata)
    if shared:
        place, checksum = _file_checksum(stream.getbuffer())
        stream.getbuffer()[place] = checksum
    return stream.getvalue()


def decode_table(data: bytes, url: str, columns: list[str] | None = None) -> pa.Table:
    """Some or all columns of a lake's Parquet file. `url` names the file in errors."""
    try:
        file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        metadata = file.metadata.metadata or {}
        require_format(int(metadata[FORMAT_KEY.encode()]), url)
        if _CRC_KEY.encode() in metadata and not has_valid_checksum(data):
            raise DamagedError(url)
        return file.read(columns, use_threads=False)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError):
        raise DamagedError(url) from None


def has_valid_checksum(data: bytes) -> bool:
    """Whether a Parquet file holds a checksum of all its bytes, and that is right."""
    place, checksum = _file_checksum(memoryview(data))
    return data[place] == checksum


def _file_checksum(data: memoryview) -> tuple[slice, bytes]:
    """Where the footer keeps the checksum, and the checksum of all other bytes."""
    footer = data[-8 - int.from_bytes(data[-8:-4], "little") :].tobytes()
    start = (
        len(data) - len(footer.rpartition(_CRC_KEY.encode())[2]) + 2
    )  # after a type and a length
    place = slice(start, start + 8)
    return place, b"%08x" % zlib.crc32(data[place.stop :], zlib.crc32(data[:start]))


def encode_arrays(arrays: Sequence[np.ndarray], compress: bool = False) -> bytes:
    """A checksum, then .npy files end to end. NumPy's own .npz is far slower to compress."""
    stream = io.BytesIO()
    for array in arrays:
        np.save(stream, np.ascontiguousarray(array))
    body = stream.getvalue()
    if compress:
        body = _ZSTD_MARK + len(body).to_bytes(8) + pa.Codec("zstd", -1).compress(body, True)
    return arrays_header(body) + body


def decode_arrays(data: bytes, url: str) -> list[np.ndarray]:
    """The arrays that `encode_arrays` was given. `url` names the file in errors."""
    if data[:_ARRAYS_HEADER] != arrays_header(body := memoryview(data)[_ARRAYS_HEADER:]):
        raise DamagedError(url)
    try:
        start = _ARRAYS_HEADER
        if data.startswith(_ZSTD_MARK, start):
            size, start = int.from_bytes(body[8:16]), 0
            data = pa.decompress(body[16:], size, "zstd", asbytes=True)
        (stream := io.BytesIO(data)).seek(start)
        arrays = [np.load(stream)]
        while stream.tell() < len(data):
            arrays.append(np.load(stream))
        return arrays
    except (ValueError, EOFError, OverflowError, OSError, pa.ArrowException):
        raise DamagedError(url) from None


def arrays_header(body: bytes | memoryview) -> bytes:
    return (ARRAYS_MARK + b"%08x" % zlib.crc32(body)).ljust(_ARRAYS_HEADER)
