"""A checksum in a Parquet file's footer, of all the rest of the file.

arrow-rs decodes nulls twice as fast as pyarrow. But it ignores the checksums that pages may have,
and panics on bad bytes. So it is given only files that pass this check.
"""

import deflate

KEY, BLANK = "cpd_crc32", "00000000"  # the metadata that keep its place
_SKIPPED = 2  # bytes between a key and its value: a field's header, and the value's length


def fill_in(data: memoryview) -> None:
    place = _place(data)
    assert data[place] == BLANK.encode()
    data[place] = _checksum(data, place)


def matches(data: memoryview) -> bool:
    return data[place := _place(data)] == _checksum(data, place)


def _place(data: memoryview) -> slice:
    footer = data[-8 - int.from_bytes(data[-8:-4], "little") :].tobytes()
    start = len(data) - len(footer.rpartition(KEY.encode())[2]) + _SKIPPED
    return slice(start, start + len(BLANK))


def _checksum(data: memoryview, place: slice) -> bytes:
    return b"%08x" % deflate.crc32(data[place.stop :], deflate.crc32(data[: place.start]))
