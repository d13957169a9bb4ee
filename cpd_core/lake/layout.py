"""Where things live in a lake.

Every file is written whole or not at all. Tables, maps and the steps' results are named for all
that went into them, so work is never done twice, and runs need no locks.
"""

import json
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from cpd_core.errors import InputError
from cpd_core.files.retries import MissingError
from cpd_core.files.storage import Storage
from cpd_core.lake.arrays import arrays_in, bytes_of
from cpd_core.lake.parquet import parquet_of, table_in
from cpd_core.lake.version import FORMAT, damaged, require_format
from cpd_core.modis.grid import Tile

Vouched = dict[str, list[int]]  # a file's path: its size and its checksum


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

    def result_file(
        self, table: str, run_id: str, tile: Tile | None = None, block: str = "part"
    ) -> str:
        return f"{self.result(table, run_id, tile)}/{block}.parquet"

    def tables_in(self, folder: str) -> list[str]:
        """The Parquet files anywhere under it."""
        return [file.url for file in self.storage.walk(folder) if file.name.endswith(".parquet")]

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

    def read_arrays(self, url: str, copy: str | None = None) -> list[np.ndarray]:
        """`copy` is a path on local disk to read in its place."""
        data = self.storage.read(copy or url)
        try:
            return arrays_in(data)
        except (ValueError, OverflowError, OSError, pa.ArrowException):
            raise damaged(url) from None

    def write_arrays(self, url: str, *arrays: np.ndarray, packed: bool = False) -> int:
        """Returns the file's size. `packed` suits arrays that are mostly one value."""
        self.storage.write(url, data := bytes_of(arrays, packed))
        return len(data)
