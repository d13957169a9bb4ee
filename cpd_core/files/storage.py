"""Files on disk or in object storage. Writes are atomic, and passing faults are retried."""

import errno
import logging
import os
import random
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from cpd_core.errors import InputError
from cpd_core.files.access import Access, filesystem
from cpd_core.files.urls import name_of, protocol_of, public

Result = TypeVar("Result")
log = logging.getLogger(__name__)

_ATTEMPTS = 6
_FIRST_WAIT_SECONDS = 0.25
_REFUSALS = {"NoCredentialsError", "PartialCredentialsError", "ProfileNotFound"}


class MissingError(InputError):
    """There is nothing at an address."""


@dataclass(frozen=True)
class Entry:
    """A file or folder, as listed."""

    url: str
    is_folder: bool = False
    size: int = 0
    stamp: str = ""  # changes when the content does

    @property
    def name(self) -> str:
        return name_of(self.url)

    @property
    def identity(self) -> tuple[str, int, str]:
        return public(self.url), self.size, self.stamp


@dataclass(frozen=True)
class Storage:
    access: Access = field(default_factory=Access)

    def entry(self, url: str) -> Entry:
        return _entry(url, self._attempt(url, lambda fs: fs.info(url)))

    def exists(self, url: str) -> bool:
        try:
            self.entry(url)
        except MissingError:
            return False
        return True

    def has_bucket(self, url: str) -> bool:
        try:
            self._list_keys(url, "", 1)
        except MissingError:
            return False
        return True

    def children(self, folder: str, prefix: str = "", limit: int | None = None) -> list[Entry]:
        """What lies directly in a folder and starts with `prefix`; nothing if it is not there."""
        try:
            if protocol_of(folder) == "s3":
                return self._list_keys(folder, prefix, limit)
            names = self._attempt(folder, lambda fs: fs.ls(folder, detail=False))
            wanted = sorted(name for name in map(name_of, names) if name.startswith(prefix))
        except MissingError:
            return []
        entries = []
        for name in wanted[:limit]:
            try:
                entries.append(self.entry(f"{folder}/{name}"))
            except MissingError:  # a broken link, or a file that another run has just renamed
                entries.append(Entry(f"{folder}/{name}"))
        return entries

    def walk(self, folder: str) -> Iterator[Entry]:
        for entry in self.children(folder):
            yield from self.walk(entry.url) if entry.is_folder else [entry]

    def read(self, url: str) -> bytes:
        return self._attempt(url, lambda fs: _fetch(fs, url))

    @contextmanager
    def local_copy(self, url: str, siblings: Sequence[str] = ()) -> Iterator[str]:
        """A path on disk, for libraries that read nothing else. `siblings` are put beside it."""
        if protocol_of(url) == "file":
            self.entry(url)
            yield url
            return
        with tempfile.TemporaryDirectory(prefix="cpd-") as folder:
            for each in url, *siblings:
                path = os.path.join(folder, name_of(each))
                self._attempt(each, lambda fs: fs.get_file(each, path))  # noqa: B023
            yield os.path.join(folder, name_of(url))

    def write(self, url: str, data: bytes | memoryview) -> None:
        """Readers see the old file or the new one, never a part."""
        if protocol_of(url) == "file":
            self._attempt(url, lambda _: _replace(Path(url), data))
        else:
            self._attempt(url, lambda fs: fs.pipe_file(url, bytes(data)))

    def remove(self, url: str) -> None:
        try:
            self._attempt(url, lambda fs: fs.rm_file(url))
        except MissingError:
            return

    def _list_keys(self, folder: str, prefix: str, limit: int | None) -> list[Entry]:
        """NASA's bucket lists only with both a prefix and a delimiter, which s3fs cannot ask."""
        bucket, _, key = folder.removeprefix("s3://").partition("/")
        request = {"Bucket": bucket, "Prefix": f"{key}/{prefix}".lstrip("/"), "Delimiter": "/"}
        if self.access.requester_pays:
            request["RequestPayer"] = "requester"
        entries: list[Entry] = []
        while True:
            page = self._attempt(
                folder, lambda fs: fs.call_s3("list_objects_v2", MaxKeys=limit or 1000, **request)
            )
            for item in page.get("CommonPrefixes", []):
                entries.append(Entry(f"s3://{bucket}/{item['Prefix'].rstrip('/')}", True))
            for item in page.get("Contents", []):
                if not item["Key"].endswith("/"):
                    url = f"s3://{bucket}/{item['Key']}"
                    entries.append(Entry(url, False, item["Size"], item["ETag"]))
            if limit or not page.get("IsTruncated"):
                return sorted(entries, key=lambda entry: entry.url)
            request["ContinuationToken"] = page["NextContinuationToken"]

    def _attempt(self, url: str, action: Callable[[Any], Result]) -> Result:
        protocol, shown = protocol_of(url), public(url)
        renew, renewals = False, 0
        for attempt in range(1, _ATTEMPTS + 1):
            fs = filesystem(protocol, self.access, renew)
            try:
                return action(fs)
            except (FileNotFoundError, NotADirectoryError):
                raise MissingError(f"{shown} does not exist. Check the path.") from None
            except IsADirectoryError:
                raise InputError(f"{shown} is a folder. Name a file.") from None
            except Exception as error:
                cause = public(str(error)).rstrip(".") or type(error).__name__
                if is_full(error):
                    raise full_disk(shown) from None
                # An expired key looks like any refusal in the answer to a HEAD request.
                refused = _is_refusal(error)
                renew = protocol == "s3" and (refused or _is_bad_request(error)) and renewals < 2
                renewals += renew
                if refused and not renew:
                    raise InputError(
                        f"Access to {shown} was refused: {cause}. Check the permissions, the "
                        "credentials and the job's access settings."
                    ) from None
                if protocol == "file":
                    raise
                if attempt == _ATTEMPTS or (_is_unreachable(error) and attempt == 3):
                    raise ConnectionError(
                        f"{shown} failed {attempt} times: {cause}. Check the endpoint and the "
                        "network, then run again; finished work is kept."
                    ) from None
                if not renew:
                    log.info("Trying %s again: %s", shown, cause)
                    time.sleep(_FIRST_WAIT_SECONDS * 2**attempt * random.uniform(0.25, 0.75))
        raise AssertionError("the last attempt returns or raises")


def full_disk(where: str) -> InputError:
    return InputError(
        f"No space is left to write {where}. Free some and run again; finished work is kept."
    )


def is_full(error: Exception) -> bool:
    answer = getattr(error.__cause__, "response", None)
    status = isinstance(answer, dict) and answer.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return status == 507 or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)


def _is_refusal(error: Exception) -> bool:
    return (
        isinstance(error, PermissionError)
        or getattr(error, "errno", None) == errno.EROFS
        or getattr(error, "status", None) in (401, 403)
        or type(error).__name__ in _REFUSALS
    )


def _is_bad_request(error: Exception) -> bool:
    return getattr(error, "errno", None) == errno.EINVAL


def _is_unreachable(error: Exception) -> bool:
    return type(error).__name__ == "EndpointConnectionError"


def _fetch(fs: Any, url: str) -> bytes:
    # Left to itself, s3fs asks for the size first, to split the read.
    return fs.cat_file(url, max_concurrency=1) if protocol_of(url) == "s3" else fs.cat_file(url)


def _entry(url: str, info: dict[str, Any]) -> Entry:
    if info.get("islink"):
        status = os.stat(url)
        info = {**info, "size": status.st_size, "mtime": status.st_mtime}
    stamp = info.get("ETag") or info.get("mtime") or ""
    return Entry(url, info["type"] == "directory", info.get("size") or 0, str(stamp))


def _replace(path: Path, data: bytes | memoryview) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
