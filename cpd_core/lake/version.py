"""The version of what a lake stores, and the errors for a file that cannot be read."""

from typing import Any

from cpd_core.errors import InputError

FORMAT = 4


def require_format(version: Any, url: str) -> None:
    if not isinstance(version, int):
        raise InputError(f"{url} was not written by cpd. Check the path.")
    if version > FORMAT:
        raise InputError(
            f"{url} has format version {version}, and this cpd reads up to {FORMAT}. Upgrade cpd."
        )


def damaged(url: str) -> InputError:
    return InputError(f"{url} is damaged, or not cpd's. Delete it and run the job again.")
