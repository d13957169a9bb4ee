import threading
import webbrowser
from argparse import Namespace
from contextlib import suppress

from cpd_core.errors import InputError
from cpd_core.lake.manifest import files_in, manifest_of, require_intact
from cpd_core.viewer.atlas import Atlas
from cpd_core.viewer.features import checked_plots
from cpd_core.viewer.server import Viewer

from .options import here, run_from

_USUAL_PORT = 8642  # the same for everyone, so that the address of a view can be passed on


def main(options: Namespace) -> None:
    lake, run = run_from(options)
    if not run.grid.is_placed:
        raise InputError(
            f"The points of run {run.run_id} have no coordinates, so there is no map. Open "
            f"{lake.report(run.run_id)}, or use `cpd explain --point`."
        )
    require_intact(lake, files_in(manifest_of(lake, run), ["reports"]))
    atlas, plots = Atlas(lake, run), options.plots and checked_plots(here(options.plots))
    for port in [_USUAL_PORT, 0] if options.port is None else [options.port]:
        with suppress(OSError, OverflowError):
            viewer = Viewer(atlas, port, plots)
            break
    else:
        raise InputError(f"Port {options.port} cannot be used. Give another, or leave --port out.")
    url = viewer.url + "report.html" * options.report
    print(f"Run {atlas.run.run_id} is at {url}\nCtrl-C stops it.", flush=True)
    with viewer, suppress(KeyboardInterrupt):
        if not options.no_browser:
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
        viewer.serve_forever()
