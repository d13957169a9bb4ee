"""Where things live in a lake.

Every file is named for all that went into it, and is written whole or not at all. So work is
never done twice, runs need no locks, and two runs can only ever write the same bytes to one name.
"""

import io
import json
import zlib
from dataclasses import dataclass
from typing import Any

import arro3.io
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cpd_core.errors import InputError
from cpd_core.files.retries import MissingError
from cpd_core.files.storage import Storage
from cpd_core.lake import checksum
from cpd_core.lake.arrays import arrays_in, bytes_of
from cpd_core.modis.grid import Tile

FORMAT = 4
FEW_ROWS = 64  # cost less than the file that holds them
_FORMAT_KEY = "cpd_format"

Vouched = dict[str, list[int]]  # a file's path: its size and its checksum


def require_format(version: Any, url: str) -> None:
    if not isinstance(version, int):
        raise InputError(f"{url} was not written by cpd. Check the path.")
    if version > FORMAT:
        raise InputError(
            f"{url} has format version {version}, and this cpd reads up to {FORMAT}. Upgrade cpd."
        )


def damaged(url: str) -> InputError:
    return InputError(f"{url} is damaged, or not cpd's. Delete it and run the job again.")


@dataclass(frozen=True)
class Lake:
    root: str
    storage: Storage

    def url(self, *parts: str) -> str:
        return "/".join([self.root, *parts])

    def path(self, url: str) -> str:
        """From the root, so it stays true wherever the lake is moved."""
        return url.removeprefix(f"{self.root}/")

    def pixel_years(self, tile: Tile, year: int, version: str) -> str:
        return self.url("pixel_years", f"tile={tile}", f"year={year}", f"version={version}")

    def result(self, table: str, run_id: str, tile: Tile | None = None) -> str:
        """The folder of one run's part of a table."""
        return self.url(table, f"run_id={run_id}", *([f"tile={tile}"] if tile else []))

    def model(self, key: str) -> str:
        return self.url("models", f"{key}.json")

    def map(self, run_id: str, tile: Tile, layer: str) -> str:
        return self.url("maps", run_id, f"{tile}_{layer}.tif")

    def report(self, run_id: str, name: str = "report.html") -> str:
        return self.url("reports", run_id, name)

    def work(self, kind: str, name: str) -> str:
        """Results of steps, kept so that later runs can skip them."""
        return self.url("work", kind, name)

    def check(self, product: str | None = None, collection: str | None = None) -> dict[str, Any]:
        """What the lake holds, if it exists. Refuses a newer format and other imagery."""
        held = self.read_json(self.url("lake.json")) or {}
        for what, wanted in ("product", product), ("collection", collection):
            if wanted and held.get(what) not in (None, wanted):
                raise InputError(
                    f"The lake {self.root} holds {what} {held[what]}, and this job has {wanted}. "
                    "Give the job a lake of its own."
                )
        return held

    def claim(self, product: str, collection: str | None) -> None:
        """Also raises the lake's format, so that an older cpd stops before it meets a newer run."""
        url, held = self.url("lake.json"), self.check(product, collection)
        claimed = {"product": product, "collection": collection or held.get("collection")}
        if claimed != held or json.loads(self.storage.read(url))["format"] < FORMAT:
            self.write_json(url, claimed)

    def holds(self, url: str, size: int) -> bool:
        try:
            return self.storage.entry(url).size == size
        except MissingError:
            return False

    def read_json(self, url: str) -> dict[str, Any] | None:
        try:
            content = json.loads(self.storage.read(url))
        except MissingError:
            return None
        except ValueError:
            raise damaged(url) from None
        require_format(content.pop("format", None), url)
        return content

    def write_json(self, url: str, content: dict[str, Any]) -> None:
        indent = None if self.path(url).startswith("work/") else 1  # for people, and far slower
        text = json.dumps({"format": FORMAT, **content}, indent=indent, ensure_ascii=False)
        self.storage.write(url, text.encode())

    def read_table(self, url: str, columns: list[str] | None = None) -> pa.Table:
        return table_in(self.storage.read(url), url, columns)

    def write_table(self, url: str, table: pa.Table, **options: Any) -> int:
        """Returns the file's size."""
        self.storage.write(url, data := parquet_of(table, **options))
        return len(data)

    def write_vouched(self, url: str, data: bytes | memoryview) -> Vouched:
        self.storage.write(url, data)
        return {self.path(url): [len(data), zlib.crc32(data)]}

    def read_arrays(self, url: str) -> list[np.ndarray]:
        data = self.storage.read(url)
        try:
            return arrays_in(data)
        except (ValueError, OverflowError, OSError, pa.ArrowException):
            raise damaged(url) from None

    def write_arrays(self, url: str, *arrays: np.ndarray, packed: bool = False) -> int:
        """Returns the file's size. `packed` suits arrays that are mostly one value."""
        self.storage.write(url, data := bytes_of(arrays, packed))
        return len(data)


def table_in(data: bytes, url: str, columns: list[str] | None = None) -> pa.Table:
    try:
        file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        metadata = file.metadata.metadata or {}
        require_format((version := metadata.get(_FORMAT_KEY.encode())) and int(version), url)
        if checksum.KEY.encode() not in metadata:
            return file.read(columns, use_threads=False)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError):
        raise damaged(url) from None
    if not checksum.matches(memoryview(data)):
        raise damaged(url)
    table = pa.table(arro3.io.read_parquet(data, batch_size=file.metadata.num_rows))
    return table.select(columns or table.column_names)


def parquet_of(table: pa.Table, summed: bool = False, **options: Any) -> memoryview:
    """If `summed`, it has one checksum and not one a page, and arrow-rs will read it."""
    metadata = {_FORMAT_KEY: str(FORMAT)} | ({checksum.KEY: checksum.BLANK} if summed else {})
    if summed and len(table) <= FEW_ROWS:  # in a third of pyarrow's time, with no need to pack
        plain: Any = {"dictionary_enabled": False, "skip_arrow_metadata": True}
        arro3.io.write_parquet(table, stream := io.BytesIO(), key_value_metadata=metadata, **plain)
        data = memoryview(_with_keys_in_order(stream.getvalue(), metadata))
    else:
        # Arrow's own pool gives back what the sink outgrows, and must then wait for fresh pages.
        sink = pa.BufferOutputStream(pa.system_memory_pool())
        options = {"compression": "zstd", "write_page_checksum": not summed, **options}
        with pq.ParquetWriter(sink, table.schema, store_schema=False, **options) as writer:
            writer.write_table(table)
            writer.add_key_value_metadata(metadata)
        data = memoryview(sink.getvalue()).cast("B")
    if summed:
        checksum.fill_in(data)
    return data


def _with_keys_in_order(data: bytes, metadata: dict[str, str]) -> bytearray:
    """arrow-rs writes the footer's two keys in either order, but a rerun must match to the byte."""
    first, second = (f"\x18{len(k):c}{k}\x18{len(v):c}{v}\0".encode() for k, v in metadata.items())
    return bytearray(data).replace(second + first, first + second)
