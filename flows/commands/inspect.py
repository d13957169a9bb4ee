from argparse import Namespace

from cpd_core.inquiry.inspect import inspect_job, inspect_path
from cpd_core.job.load import load_job

from .options import here


def main(options: Namespace) -> None:
    if options.path.endswith(".toml"):
        print(inspect_job(load_job(options.path, {"product": options.product})))
    else:
        print(inspect_path(here(options.path), options.product))
