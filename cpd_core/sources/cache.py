"""The lake's copy of the needed part of each remote file, so that none is fetched twice."""

import io
import json
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpd_core.storage.digest import digest
from cpd_core.storage.retries import MissingError
from cpd_core.storage.store import UNKNOWN_SIZE, Entry, Storage
from cpd_core.storage.urls import is_web

Subset = tuple[Any, Sequence[np.ndarray]]  # facts that JSON can hold, and stored values


@dataclass(frozen=True)
class SceneCache:
    """A copy that is missing or damaged is fetched again. With no `root`, nothing is cached."""

    storage: Storage
    root: str
    version: str
    read_only: bool = False  # in a dry run

    def url(self, year: int, file: Entry, part: object) -> str | None:
        """Where the copy of a part of a file goes. None if reading the file again costs little."""
        is_archived = file.size == UNKNOWN_SIZE or file.url.startswith("s3://lp-prod-")
        if not self.root or not (is_web(file.url) or is_archived):
            return None
        return f"{self.root}/year={year}/{digest(self.version, file.identity, part)}.npz"

    def through(self, url: str | None, fetch: Callable[[], Subset]) -> Subset:
        """The copy at `url`. If there is none, call `fetch` and store its result there."""
        if url is None:
            return fetch()
        try:
            return _unpack(self.storage.read(url))
        except (MissingError, zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError):
            pass
        facts, layers = fetch()
        if not self.read_only:
            self.storage.write(url, _pack(facts, layers))
        return facts, layers


NO_CACHE = SceneCache(Storage(), "", "")


def _pack(facts: Any, layers: Sequence[np.ndarray]) -> bytes:
    arrays: dict[str, Any] = {"facts": json.dumps([len(layers), facts], default=np.generic.item)}
    for n, layer in enumerate(layers):
        arrays[f"values{n}"] = np.ma.getdata(layer)
        if np.ma.isMaskedArray(layer):
            arrays[f"mask{n}"] = np.ma.getmaskarray(layer)
    np.savez_compressed(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def _unpack(data: bytes) -> Subset:
    with np.load(io.BytesIO(data)) as held:
        count, facts = json.loads(str(held["facts"]))
        layers = [held[f"values{n}"] for n in range(count)]
        return facts, [
            np.ma.array(layer, mask=held[f"mask{n}"]) if f"mask{n}" in held else layer
            for n, layer in enumerate(layers)
        ]
