"""`cpd init`: write a first job file."""

import os
import shlex
import sys
from argparse import Namespace
from pathlib import Path

from pydantic import ValidationError

from cpd_core.errors import InputError, explain_invalid
from cpd_core.job.schema import Area
from cpd_core.preview.draft import draft_job
from cpd_core.storage.urls import refuse_secrets

from .options import here, source_from


def main(options: Namespace) -> None:
    path = Path(here(options.job))
    if "://" in options.job or path.suffix != ".toml":
        raise InputError(f"{options.job} must be a file on disk whose name ends in .toml.")
    if os.path.lexists(path):
        raise InputError(f"{options.job} exists, and is left as it is. Choose another name.")
    try:
        Area(box=options.box)
        refuse_secrets(options.source)
    except ValueError as error:
        why = explain_invalid(error, Area) if isinstance(error, ValidationError) else error
        raise InputError(str(why)) from None
    source = source_from(options)
    polygons = options.polygons and here(options.polygons)
    if options.source and sys.stderr.isatty():
        print("Looking at the source…", file=sys.stderr)
    draft = draft_job(source, options.box, polygons, options.product)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(draft.as_toml(path.stem, str(path.parent)))
    except OSError as error:
        raise InputError(f"{options.job} cannot be written: {error.strerror}.") from None
    job, products = shlex.quote(options.job), " and ".join([draft.product.name, *draft.others])
    print(
        f"Wrote {options.job}: {products} ({', '.join(draft.bands)}) from "
        f"{draft.first_year} on.\nSeason: {draft.months}. {draft.season.why}\n\n"
        f"  cpd run {job} --dry-run    # what it would fetch\n  cpd run {job}"
    )
