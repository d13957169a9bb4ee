"""Reads a job from a TOML file, and makes its addresses absolute."""

import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from cpd_core.errors import InputError, explain_invalid
from cpd_core.files.text import read_settings
from cpd_core.job.schema import Job
from cpd_core.storage.store import Storage
from cpd_core.storage.urls import SignedUrl, folder_of, guarded, resolve

_ADDRESSES = (
    *("lake", "source.url", "source.urls", "source.timeline", "region.polygons", "training.series"),
    *("training.labels", "training.land_cover", "training.model", "reference.url"),
    *("reference.legend", "zones.url", "burned.url"),
)
_USER_KEYED = ("dirichlet", "legend", "urls")  # their keys are data, so case matters


def load_job(path: str, overrides: Mapping[str, str | None] | None = None) -> Job:
    """Read and validate a job.

    Args:
        path: The job file. Relative paths in it start from its folder.
        overrides: Settings by dotted key, such as "source.url". Relative paths in them start from
            the working folder. A value of None changes nothing.
    """
    path, url = guarded(path), resolve(path, os.getcwd())
    text = read_settings(Storage(), url)
    try:
        settings = _normalise_keys(tomllib.loads(text), path)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_toml_hint(text, error)}") from None
    settings.setdefault("name", os.path.splitext(os.path.basename(path))[0])
    for key, value in (overrides or {}).items():
        if value is not None:
            section, name = _section_of(settings, key, create=True)
            section[name] = resolve(value, os.getcwd()) if key in _ADDRESSES else value
    return _validate(settings, folder_of(url), path).from_file(str(url))


def anchored(job: Job | str) -> Job:
    """Load a job file, or resolve a job's relative paths against the working folder."""
    if isinstance(job, str):
        if not job.strip():
            raise InputError(
                "The flow was given no job. Set CPD_JOB to its file, and deploy again."
            )
        return load_job(job)
    return _validate(job.model_dump(), os.getcwd(), "The job").from_file(job.file)


def _validate(settings: dict[str, Any], folder: str, name: str) -> Job:
    for key in _ADDRESSES:
        section, leaf = _section_of(settings, key)
        given = section.get(leaf)
        if isinstance(given, list):
            section[leaf] = [_absolute(address, folder, f"{name}: {key}") for address in given]
        elif isinstance(given, dict) and key == "source.urls":
            section[leaf] = {k: _absolute(v, folder, f"{name}: {key}") for k, v in given.items()}
        elif given:
            section[leaf] = _absolute(given, folder, f"{name}: {key}")
    try:
        return Job.model_validate(settings)
    except ValidationError as error:
        lines = explain_invalid(error, Job).split("\n")
        raise InputError(f"{name}: " + "\n  ".join(lines)) from None


def _absolute(address: Any, folder: str, setting: str) -> Any:
    if not isinstance(address, str) or not address.strip() or isinstance(address, SignedUrl):
        return address  # for the schema to refuse
    expanded = os.path.expandvars(address.strip())
    if unset := re.search(r"\$\{?([A-Z][A-Z0-9_]*)", expanded):
        raise InputError(f"{setting} uses ${unset[1]}, which is not set. Export it.")
    # A variable is set in a shell, so a relative path in it starts where the shell is.
    return resolve(expanded, os.getcwd() if address.startswith("$") else folder)


def _section_of(
    settings: dict[str, Any], key: str, create: bool = False
) -> tuple[dict[str, Any], str]:
    """Return the dictionary that a dotted key lies in, and the key's last part."""
    parent, _, name = key.rpartition(".")
    if not parent:
        return settings, name
    section = settings.setdefault(parent, {}) if create else settings.get(parent)
    return (section if isinstance(section, dict) else {}), name


def _normalise_keys(settings: dict[str, Any], path: str) -> dict[str, Any]:
    """Put keys in lower case with underscores, so that `First-Year` means `first_year`."""
    normal: dict[str, Any] = {}
    for key, value in settings.items():
        name = re.sub(r"[\s-]+", "_", key.strip().lower())
        if name in normal:
            raise InputError(f"{path} sets '{name}' twice. Keep one.")
        nested = isinstance(value, dict) and name not in _USER_KEYED
        normal[name] = _normalise_keys(value, path) if nested else value
    return normal


def _toml_hint(text: str, error: Exception) -> str:
    found = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if re.search("[“”‘’]", line):
        return 'Replace the curly quotes with plain ones (").'
    if re.search("[\xa0\u200b\u3000]", line):
        return "Retype the spaces on that line; one is not a plain space."
    if "\\" in line:
        return "Write paths with forward slashes."
    if re.search(r"=\s*\d+,\d", line):
        return "Write decimals with a point."
    return "Each line is key = value, with text in quotes and true or false in lower case."
