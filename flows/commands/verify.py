from argparse import Namespace

from cpd_core.errors import InputError
from cpd_core.lake.manifest import faults
from cpd_core.lake.runs import finished_runs, read_record, read_run, run_marker

from .options import lake_from

_SHOWN = 20


def main(options: Namespace) -> None:
    lake = lake_from(options)
    if options.run or not finished_runs(lake):
        read_run(lake, options.run)  # says what is wrong with the path or the id
    lake.check()
    sound: set[str] = set()
    broken = []
    for run_id in [options.run] if options.run else finished_runs(lake):
        try:
            found = faults(lake, read_record(lake, run_id), sound)
        except InputError:
            found = {lake.path(run_marker(lake, run_id)): "damaged"}
        print(f"{run_id}  {f'{len(found):,} bad file(s)' if found else 'whole'}")
        for path, fault in list(found.items())[:_SHOWN]:
            print(f"  {fault}: {path}")
        broken += [run_id] * bool(found)
    if broken:
        raise InputError(
            f"{lake.root} is not whole. For the latest run, delete any damaged files and `cpd run` "
            "its job, which rebuilds what is missing. `cpd prune` removes older runs."
        )
