"""The `cpd` command. A command's module is imported only when it runs, so help is instant."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from .runtime import quieten

_LAKE = "a lake, or a job file that names one (default: $CPD_LAKE)"


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cpd", description="Find where and when forest was lost, from satellite time series."
    )
    parser.add_argument("--version", action="version", version=version("cpd"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, reads_lake: bool = False) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if reads_lake:
            added.add_argument("--lake", metavar="URL", help=_LAKE)
            if name not in ("assess", "verify", "prune"):
                added.add_argument("--run", metavar="ID", help="a run (default: the job's latest)")
        return added

    demo = command("demo", "make a small synthetic scene and run the pipeline on it")
    demo.add_argument("--lake", metavar="URL", help="where to write (default: cpd-demo/lake)")
    demo.add_argument("--scene", metavar="URL", help="where to put it (default: cpd-demo/scene)")

    init = command("init", "write a job for a place, or for imagery that you have")
    init.add_argument("job", metavar="JOB.toml")
    edges = "WEST", "SOUTH", "EAST", "NORTH"
    init.add_argument("--box", nargs=4, type=float, metavar=edges, help="in degrees")
    init.add_argument("--polygons", metavar="FILE", help="the region's outline, in any CRS")
    init.add_argument(
        "--source",
        metavar="URL",
        help="your imagery, a STAC API, nasa or earth-search (default: Planetary Computer)",
    )
    init.add_argument("--product", help="default: the files' own, or one that suits the region")

    run = command("run", "run a job: ingest, train, detect and publish")
    serve = command("serve", "offer a job in Prefect's UI, and run it on its schedule")
    for each in run, serve:
        each.add_argument("job", metavar="JOB.toml")
        each.add_argument("--source", metavar="URL", help="imagery in place of the job's")
        each.add_argument("--lake", metavar="URL", help="output root in place of the job's")
        each.add_argument("--method", metavar="NAME", help="adaptive (the default), exact or paper")
    run.add_argument(
        "--redo",
        choices=["ingest", "train", "detect", "publish"],
        help="do this stage and the later ones again, whatever the lake holds",
    )
    run.add_argument("--dry-run", action="store_true", help="say what it would fetch and store")

    probe = command("probe", "check over the network that the public archives answer")
    probe.add_argument(
        "routes",
        nargs="*",
        metavar="ROUTE",
        help="planetary, nasa, landsat, sentinel-2, hansen or mapbiomas (default: all)",
    )

    inspect = command("inspect", "say what imagery a folder, prefix or file holds")
    inspect.add_argument("path", metavar="PATH", help="imagery, or a job file that names it")
    inspect.add_argument("--product", help="needed where the files do not name it")

    sql = command("sql", "query the latest finished run", reads_lake=True)
    sql.add_argument("query", metavar="QUERY")
    sql.add_argument("--csv", action="store_true", help="print CSV, however many rows there are")

    explain = command("explain", "draw the evidence for one pixel or point", reads_lake=True)
    explain.add_argument("--lon", type=float, help="degrees east")
    explain.add_argument("--lat", type=float, help="degrees north")
    explain.add_argument("--point", metavar="ID", help="a point's id, in place of lon and lat")
    explain.add_argument(
        "--components", type=int, metavar="K", help="plot K spectral components; needs labels"
    )
    explain.add_argument(
        "--out", default="explain.png", metavar="FILE.png", help="default: %(default)s"
    )

    view = command("view", "open the map, or the report, in a browser", reads_lake=True)
    view.add_argument("--report", action="store_true", help="open the report")
    view.add_argument("--plots", metavar="FILE", help="verdicts to show, from `cpd check --out`")
    view.add_argument("--port", type=int, help="on 127.0.0.1 (default: 8642, or any that is free)")
    view.add_argument("--no-browser", action="store_true", help="only print the address")

    check = command("check", "say whether plots lost forest after a date", reads_lake=True)
    check.epilog = (
        "With no lake, it fetches the imagery around the plots into the folder PLOTS-check."
    )
    check.add_argument("plots", metavar="PLOTS", help="points or polygons, or a table of places")
    check.add_argument(
        "--after", required=True, metavar="DATE", help="the cut-off, such as 2020-12-31; or a year"
    )
    check.add_argument(
        "--out",
        action="append",
        default=[],
        metavar="FILE",
        help="a .geojson, .gpkg or .csv to write, with a dossier beside it; or the dossier's .html",
    )
    check.add_argument(
        "--pages", type=int, default=200, metavar="N", help="most plots with a page (default: 200)"
    )
    check.add_argument(
        "--forest",
        action="append",
        metavar="MAP",
        help="a GeoTIFF or folder of what was forest, such as JRC's (default: from the imagery)",
    )
    check.add_argument("--forest-codes", metavar="CODES", help="such as 1,2 or 30-100 (default: 1)")
    check.add_argument("--source", metavar="URL", help="with no lake: as for init")
    check.add_argument("--product", help="with no lake (default: Landsat, or Sentinel-2 if small)")
    check.add_argument("--dry-run", action="store_true", help="with no lake: only say the cost")
    check.add_argument(
        "--id", metavar="FIELD", help="that names a plot (default: plot_id or the like)"
    )
    check.add_argument("--layer", metavar="NAME", help="of the file (default: all)")
    check.add_argument("--csv", action="store_true", help="print CSV")

    sample = command("sample", "draw a stratified sample to label", reads_lake=True)
    sample.add_argument("out", metavar="SAMPLE.csv")
    sample.add_argument(
        "--per-stratum",
        type=int,
        default=50,
        metavar="N",
        help="pixels of each status (default: 50)",
    )
    sample.add_argument("--seed", type=int, default=0, help="of the random draws (default: 0)")

    assess = command("assess", "estimate areas from a labelled sample", reads_lake=True)
    assess.add_argument("sample", metavar="SAMPLE.csv")

    simulate = command("simulate", "repeat the paper's simulation study")
    simulate.add_argument(
        "job", nargs="?", metavar="JOB.toml", help="its labelled series (default: synthetic ones)"
    )
    simulate.add_argument(
        "--out", default="cpd-simulation", metavar="URL", help="default: %(default)s"
    )
    simulate.add_argument(
        "--replications", type=int, default=100, metavar="N", help="of each case (default: 100)"
    )
    simulate.add_argument("--seed", type=int, default=0, help="of the random draws (default: 0)")

    verify = command("verify", "check that every file of a lake's runs is intact", reads_lake=True)
    verify.add_argument("--run", metavar="ID", help="a run (default: all of them)")

    prune = command("prune", "delete old runs, and work that no run needs", reads_lake=True)
    prune.add_argument("--keep", type=int, default=1, metavar="N", help="of each job (default: 1)")
    prune.add_argument("--dry-run", action="store_true", help="list what would go")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 bad input or refused access, 130 interrupted, 1 anything else."""
    options = build_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a scheduler's locale may be plain ASCII
        sys.stdout.reconfigure(errors="backslashreplace")
        if getattr(options, "csv", False):  # it is a file, whose ids must match the user's
            sys.stdout.reconfigure(encoding="utf-8")
    if options.command != "serve":
        quieten()
    from cpd_core.errors import InputError

    from . import compiling  # noqa: F401

    try:
        importlib.import_module(f".commands.{options.command}", __package__).main(options)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, ConnectionError) as error:
        print(f"cpd: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("cpd: stopped. Finished work is kept.", file=sys.stderr)
        return 130
    return 0
