"""Local paths and URLs, treated alike."""

import os
import posixpath
import re
from urllib.parse import urlsplit, urlunsplit

_SIGNATURE = re.compile(r"(https?://[^\s?'\"]+)\?[^\s'\"]+")


def protocol_of(url: str) -> str:
    return url.partition("://")[0].lower() if "://" in url else "file"


def resolve(url: str, base: str) -> str:
    """`url` made absolute, taking a relative one from the folder `base`."""
    url = url.removeprefix("file://")
    if "://" in url:
        return url.rstrip("/")
    if "://" in base and not os.path.isabs(url):
        parts = urlsplit(base)
        path = posixpath.normpath(posixpath.join(parts.path or "/", url))
        return urlunsplit((parts.scheme, parts.netloc, path, "", ""))
    return os.path.abspath(os.path.join(base, os.path.expanduser(url)))


def name_of(url: str) -> str:
    return public(url).rstrip("/").replace(os.sep, "/").rpartition("/")[2]


def folder_of(url: str) -> str:
    return public(url).replace(os.sep, "/").rpartition("/")[0] or "/"


def public(text: str) -> str:
    """The text without the signatures of any web addresses in it."""
    return _SIGNATURE.sub(r"\1", text)


def refuse_secrets(url: str | None) -> str | None:
    """A job is shown in logs, records and Prefect's UI, so its addresses must be safe to show."""
    if url and "://" in url and ("@" in urlsplit(url).netloc or public(url) != url):
        raise ValueError(
            "an address must hold no password or token. Put credentials in the environment or "
            "in an AWS profile"
        )
    return url
