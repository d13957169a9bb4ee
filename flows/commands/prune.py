from argparse import Namespace
from collections import Counter

from cpd_core.lake.prune import delete, prunable
from cpd_core.lake.runs import running
from flows.commands.options import lake_from


def main(options: Namespace) -> None:
    lake = lake_from(options)
    files = prunable(lake, options.keep)
    folders = Counter("/".join(f.url[len(lake.root) + 1 :].split("/")[:2]) for f in files)
    for folder, count in folders.items():
        print(f"  {folder}  ({count:,})")
    if not options.dry_run:
        delete(lake, files)
    verb = "Would delete" if options.dry_run else "Deleted"
    print(f"{verb} {len(files):,} files, {sum(file.size for file in files) / 1e6:,.1f} MB.")
    if alive := running(lake):
        print(
            f"Run {', '.join(sorted(alive))} is under way, so pixel_years and work were left alone."
        )
