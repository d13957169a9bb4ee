"""The names of the files that cpd writes in a lake. Paths count from the lake's root."""

import re

RUN_TABLES = (
    *("changes", "events", "trajectories", "posteriors", "new_changes", "revised_changes"),
    *("alerts", "new_alerts", "patches", "accuracy", "areas", "zone_areas", "scores"),
    *("estimates", "loss_estimates", "inputs"),
)
MANIFEST = "files.json"
RUN_ID = r"r\d{6}-[0-9a-f]{8}"
BLOCK = r"r\d{4}c\d{4}|p\d{4}"
_DIGEST, _TILE = "[0-9a-f]{16}", r"h\d+v\d+"
_LAYERS = (
    "change_year|status|to_class|p_change|losses|first_loss_year|recovery_year|settled_class"
    "|size|reference_year|concordance"
)
OUTPUT = re.compile(
    rf"\w+/run_id={RUN_ID}/(tile={_TILE}/({BLOCK})|part)\.parquet"
    rf"|pixel_years/tile={_TILE}/year=\d+/version={_DIGEST}/({BLOCK})\.(parquet|around)"
    rf"|maps/{RUN_ID}/{_TILE}_({_LAYERS})\.tif"
    rf"|reports/{RUN_ID}/(report\.html|(zones|patches)\.gpkg|(run|files|estimates)\.json)"
)
WORK = re.compile(
    rf"work/(calibrations|states|scores|summaries|weights|scenes/year=\d+)/{_DIGEST}\.(json|np[yz])"
    rf"|work/(ingested|samples)/{_TILE}-\d+-{_DIGEST}\.(json|npy|parquet)"
    rf"|work/decided/{RUN_ID}-{_TILE}-({BLOCK}|maps)(\.json|-zones\.parquet)"
    rf"|work/told/{RUN_ID}\.json"
    r"|.*/\.[0-9a-f]{32}\.tmp"
)
_NAME = re.compile(rf"{RUN_ID}|(?<![0-9a-f]){_DIGEST}(?![0-9a-f])")


def name_in(path: str) -> str | None:
    """The run id or digest in a file's path. Files that share one are kept or pruned together."""
    found = _NAME.search(path)
    return found[0] if found else None
