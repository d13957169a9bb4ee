"""Files on disk, in object storage or on the web. Writes are atomic, and faults are retried."""

import errno
import io
import os
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeVar

from cpd_core.errors import InputError
from cpd_core.storage import limits, web
from cpd_core.storage.access import Access, filesystem
from cpd_core.storage.retries import MissingError, explain_errors, is_refusal, with_retries
from cpd_core.storage.secrets import scrub_library_logs
from cpd_core.storage.urls import guarded, is_web, name_of, protocol_of

Result = TypeVar("Result")

UNKNOWN_SIZE = -1  # of a file that a search has named, and that has not been opened

scrub_library_logs()


@dataclass(frozen=True, slots=True)
class Entry:
    """A file or folder, as listed.

    Attributes:
        size: In bytes, or `UNKNOWN_SIZE`.
        stamp: An ETag or a time, which changes when the content does.
        estimate: A catalogue's rough figure for an unknown size, or 0.
        item: What a catalogue says of a scene's file. See `sources/find/stac_items.py`.
    """

    url: str
    is_folder: bool = False
    size: int = 0
    stamp: str = ""
    estimate: int = field(default=0, compare=False)
    item: dict[str, Any] | None = field(default=None, compare=False)

    @property
    def name(self) -> str:
        return name_of(self.url)

    @property
    def identity(self) -> tuple[str, int, str]:
        return self.url, self.size, self.stamp


@dataclass(frozen=True)
class Storage:
    """Reads and writes files by their address. An absent file raises `MissingError`."""

    access: Access = field(default_factory=Access)

    def entry(self, url: str) -> Entry:
        """Get the size and stamp of a file or folder."""
        url = guarded(url)
        if is_web(url):
            return Entry(url, False, *web.size_and_stamp(url))
        info = self._call(url, lambda fs: fs.info(url))
        if info.get("islink"):
            status = os.stat(url)
            info = {**info, "size": status.st_size, "mtime": status.st_mtime}
        stamp = info.get("ETag") or info.get("mtime") or ""
        return Entry(url, info["type"] == "directory", info.get("size") or 0, str(stamp))

    def exists(self, url: str) -> bool:
        """Whether a file or folder is there."""
        try:
            self.entry(url)
        except MissingError:
            return False
        return True

    def offers(self, url: str) -> bool:
        """Whether an optional file is there. Many web servers answer 403 for an absent one."""
        try:
            return self.exists(url)
        except InputError:
            if not is_web(url):
                raise
            return False

    def has_bucket(self, url: str) -> bool:
        """Whether the bucket of an S3 address exists."""
        try:
            self._list_keys(url, "", 1)
        except MissingError:
            return False
        return True

    def children(self, folder: str, prefix: str = "", limit: int | None = None) -> list[Entry]:
        """List a folder's entries whose names start with `prefix`. An absent folder has none."""
        if is_web(folder):
            return []
        try:
            if protocol_of(folder) == "s3":
                return self._list_keys(folder, prefix, limit)
            names = self._call(folder, lambda fs: _names_in(fs, folder, prefix))
        except MissingError:
            return []
        entries = []
        for name in sorted(names)[:limit]:
            try:
                entries.append(self.entry(f"{folder}/{name}"))
            except MissingError:  # a broken link, or a file that another run has just renamed
                entries.append(Entry(f"{folder}/{name}"))
        return entries

    def walk(self, folder: str) -> Iterator[Entry]:
        """List the files under a folder, at any depth."""
        for entry in self.children(folder):
            yield from self.walk(entry.url) if entry.is_folder else [entry]

    def read(self, url: str, limit: int | None = None) -> bytes:
        """Read a whole file. One of more than `limit` bytes is refused."""
        if is_web(url):
            sink = io.BytesIO()
            web.download(guarded(url), sink, limit)
            return sink.getvalue()
        if limit is not None:
            limits.refuse_oversize(url, self.entry(url).size, limit)
        # By default s3fs would first ask for the size, to split the read.
        options = {"max_concurrency": 1} if protocol_of(url) == "s3" else {}
        return self._call(url, lambda fs: fs.cat_file(url, **options))

    def read_range(self, url: str, start: int, stop: int) -> bytes:
        """Read the bytes from `start` up to `stop`."""
        if is_web(url):
            return web.read_range(guarded(url), start, stop)[0]
        return self._call(url, lambda fs: fs.cat_file(url, start=start, end=stop))

    def read_start(self, file: Entry, count: int) -> tuple[bytes, int]:
        """Read a file's first `count` bytes. Also returns the size of the whole file."""
        if is_web(file.url):
            return web.read_range(guarded(file.url), 0, count)
        size = self.entry(file.url).size if file.size == UNKNOWN_SIZE else file.size
        return self.read_range(file.url, 0, min(count, size)), size

    @contextmanager
    def local_copy(self, url: str, siblings: Sequence[str] = ()) -> Iterator[str]:
        """Yield a local path of a file. A remote one is downloaded, with `siblings` beside it."""
        if protocol_of(url) == "file":
            self.entry(url)
            yield url
            return
        with tempfile.TemporaryDirectory(prefix="cpd-") as folder:
            for each in url, *siblings:
                self._download(each, os.path.join(folder, name_of(each)))
            yield os.path.join(folder, name_of(url))

    def write(self, url: str, data: bytes | memoryview) -> None:
        """Write a file atomically: readers see the old file or the new one, never a part."""
        if protocol_of(url) == "file":
            self._call(url, lambda _: _write_atomically(url, data))
        else:
            self._call(url, lambda fs: fs.pipe_file(url, bytes(data)))

    def remove(self, url: str) -> None:
        """Delete a file, if it is there."""
        with suppress(MissingError):
            self._call(url, lambda fs: fs.rm_file(url))

    def _download(self, url: str, path: str) -> None:
        if is_web(url):
            with open(path, "wb") as sink:
                web.download(guarded(url), sink)
        else:
            self._call(url, lambda fs: fs.get_file(url, path))

    def _list_keys(self, folder: str, prefix: str, limit: int | None) -> list[Entry]:
        """NASA's bucket lists only with both a prefix and a delimiter, which s3fs cannot ask."""
        bucket, _, key = folder.removeprefix("s3://").partition("/")
        request = {"Bucket": bucket, "Prefix": f"{key}/{prefix}".lstrip("/"), "Delimiter": "/"}
        if self.access.requester_pays:
            request["RequestPayer"] = "requester"
        entries: list[Entry] = []
        while True:
            page = self._call(
                folder, lambda fs: fs.call_s3("list_objects_v2", MaxKeys=limit or 1000, **request)
            )
            for item in page.get("CommonPrefixes", []):
                entries.append(Entry(f"s3://{bucket}/{item['Prefix'].rstrip('/')}", True))
            for item in page.get("Contents", []):
                if not item["Key"].endswith("/"):
                    url = f"s3://{bucket}/{item['Key']}"
                    entries.append(Entry(url, False, item["Size"], item["ETag"]))
            limits.refuse_many_files(folder, len(entries))
            if limit or not page.get("IsTruncated"):
                return sorted(entries, key=lambda entry: entry.url)
            request["ContinuationToken"] = page["NextContinuationToken"]

    def _call(self, url: str, action: Callable[[Any], Result]) -> Result:
        """Call `action` with the fsspec file system of `url`. Remote faults are retried."""
        url, protocol = guarded(url), protocol_of(url)
        if protocol == "file":
            with explain_errors(url):
                return action(filesystem(protocol, self.access))

        def attempt() -> Result:
            try:
                return action(filesystem(protocol, self.access, attempts=1))
            except Exception as error:
                # The credentials may have expired. A HEAD request then gets a bare 400.
                may_be_expired = is_refusal(error) or getattr(error, "errno", 0) == errno.EINVAL
                if protocol != "s3" or not may_be_expired:
                    raise
            return action(filesystem(protocol, self.access, renew=True, attempts=1))

        return with_retries(url, attempt)


def _names_in(fs: Any, folder: str, prefix: str) -> list[str]:
    if protocol_of(folder) != "file":
        return [name for name in map(name_of, fs.ls(folder, False)) if name.startswith(prefix)]
    with os.scandir(folder) as found:
        names = (each.name for each in found if each.name.startswith(prefix))
        wanted = list(islice(names, limits.FILES + 1))
    limits.refuse_many_files(folder, len(wanted))
    return wanted


def _write_atomically(path: str, data: bytes | memoryview) -> None:
    folder = os.path.dirname(path)
    draft = os.path.join(folder, f".{uuid.uuid4().hex}.tmp")
    for tries_left in 3, 2, 1, 0:
        try:
            with open(draft, "wb") as file:
                file.write(data)
            os.replace(draft, path)
            return
        except BaseException as error:
            with suppress(OSError):
                os.unlink(draft)
            if not (tries_left and isinstance(error, FileNotFoundError)):
                raise
        with suppress(FileNotFoundError):  # a prune may delete the empty folder at any time
            os.makedirs(folder, exist_ok=True)
