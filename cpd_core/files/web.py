"""Files behind http:// and https://. Proxy variables and ~/.netrc apply."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import responses
from typing import IO, Any

import requests
from requests.adapters import HTTPAdapter

from cpd_core.errors import InputError
from cpd_core.files.limits import refuse_oversize
from cpd_core.files.urls import whole

# To connect, and between any two bytes. A download as a whole may take as long as it needs.
TIMEOUT_SECONDS = 15, 120
_HASHED_UP_TO_BYTES = 2**20

_session = requests.Session()
_session.headers.update({"User-Agent": "cpd", "Accept-Encoding": "identity"})
for _scheme in "http://", "https://":
    _session.mount(_scheme, HTTPAdapter(pool_maxsize=32))


class StatusError(OSError):
    def __init__(self, status: int, retry_after: str | None) -> None:
        super().__init__(f"HTTP {status} {responses.get(status, '')}".strip())
        self.status, self.retry_after = status, retry_after


class NoRangesError(InputError):
    """The server sends only whole files."""


def info(url: str) -> dict[str, Any]:
    """By asking for one byte: an address that is signed for GET refuses HEAD."""
    with _get(url, {"Range": "bytes=0-0"}, empty_is_fine=True) as answer:
        size = answer.headers.get("Content-Length", "")
        if answer.status_code != 200:
            size = answer.headers.get("Content-Range", "").rpartition("/")[2]
            _ = answer.content  # read to the end, so that the connection can be used again
        length, stamp = int(size) if size.isdigit() else 0, _stamp(answer)
    if not stamp and length <= _HASHED_UP_TO_BYTES:  # nothing else would show a change
        content = hashlib.sha256()
        with _get(url, {}) as answer:
            for piece in answer.iter_content(2**16):
                content.update(piece)
        stamp = content.hexdigest()
    return {"type": "file", "size": length, "ETag": stamp}


def read_range(url: str, start: int, stop: int) -> bytes:
    with _get(url, {"Range": f"bytes={start}-{stop - 1}"}) as answer:
        if _first_byte(answer) != start:
            raise NoRangesError(f"{url} cannot be read in part.")
        return answer.content


class Download:
    """One that is cut goes on from where it was: at once if it got further, or when run again."""

    def __init__(self, sink: IO[bytes], limit: int | None = None) -> None:
        self.sink, self.limit, self.stamp = sink, limit, ""

    def run(self, url: str) -> None:
        while True:
            had = self.sink.tell()
            resume = (
                {"Range": f"bytes={had}-", "If-Range": self.stamp} if had and self.stamp else {}
            )
            with _get(url, resume) as answer:
                if not (resume and _first_byte(answer) == had):  # as when the file has changed
                    self.sink.seek(0)
                    self.sink.truncate()
                    if answer.status_code == 206:
                        raise ConnectionError("the server sent another range than was asked for")
                self.stamp = "" if "Content-Encoding" in answer.headers else _stamp(answer)
                try:
                    return self._receive(url, answer)
                except requests.RequestException:
                    if self.sink.tell() <= had or not self.stamp:
                        raise

    def _receive(self, url: str, answer: requests.Response) -> None:
        stated = answer.headers.get("Content-Length", "")
        refuse_oversize(url, int(stated) if stated.isdigit() else 0, self.limit)
        for piece in answer.iter_content(2**16):
            self.sink.write(piece)
            refuse_oversize(url, self.sink.tell(), self.limit)


@contextmanager
def _get(
    url: str, headers: dict[str, str], empty_is_fine: bool = False
) -> Iterator[requests.Response]:
    with _session.get(whole(url), headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as answer:
        status = answer.status_code
        if status in (404, 410):
            raise FileNotFoundError
        if status not in (200, 206) and not (status == 416 and empty_is_fine):
            raise StatusError(status, answer.headers.get("Retry-After"))
        yield answer


def _stamp(answer: requests.Response) -> str:
    return answer.headers.get("ETag") or answer.headers.get("Last-Modified", "")


def _first_byte(answer: requests.Response) -> int | None:
    found = re.match(r"bytes (\d+)-", answer.headers.get("Content-Range", ""))
    return int(found[1]) if found and answer.status_code == 206 else None
