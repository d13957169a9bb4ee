"""The map layers: their codes and colours, shared by the GeoTIFFs and the report."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgba_array

from cpd_core.lake.maps import Legend
from cpd_core.model.results import CODE, STATUSES

INTACT, _ALREADY_CLEARED = "#cfe5c6", "#d9c3a0"
_NO_EVENT = "#ececea"  # in layers that do not tell those two apart
GREY = "#8a8f94"  # land that was not seen
NEVER = 1  # "never background" in a layer of years, where 0 is no change
_MANY = 3  # this many losses or more have one code
COLUMNS = [  # of `changes`, that the layers need
    *("row", "col", "point_id", "status", "change_year", "to_class", "p_change"),
    *("losses", "first_loss_year", "recovery_year", "settled_class", "fraction"),
]

# Okabe and Ito's palette, then Paul Tol's: both are made for colour-blind readers.
_DISTINCT = (
    *("#e69f00", "#0072b2", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#f0e442", "#332288"),
    *("#882255", "#999933", "#000000", "#44aa99", "#ee8866", "#aa4499", "#117733", "#77aadd"),
)
_STATUS_COLOURS = (INTACT, "#d55e00", "#0072b2", "#f0a030", _ALREADY_CLEARED)


# What the report and the map call the statuses and the GeoTIFFs' codes.
PLAIN = {
    "stable": "no loss",
    "no change": "no loss",
    "changed": "cleared",
    "recovered": "cleared, then regrown",
    "partial": "cleared in part",
    "never_background": "already cleared",
    "never background": "already cleared",
    "no_data": "not seen",
}


def in_plain_words(legend: Legend) -> dict[int, str]:
    """Return a legend's labels, with statuses replaced by their `PLAIN` words."""
    if legend.labels.get(0) not in PLAIN:  # the labels are a user's classes
        return dict(legend.labels)
    return {code: PLAIN.get(text, text) for code, text in legend.labels.items()}


def unlabelled_codes(legend: Legend) -> list[int]:
    """List the codes that are quantities, such as years, and so go on a colour bar."""
    return sorted(legend.colours.keys() - legend.labels.keys())


def palette_of(legend: Legend) -> np.ndarray:
    """Return RGBA (code, 4) of uint8. The last row is transparent, for the code −1."""
    palette = np.zeros((max(legend.colours) + 2, 4))
    palette[[*legend.colours]] = to_rgba_array([*legend.colours.values()])
    return np.rint(255 * palette).astype(np.uint8)


def cover_legend() -> Legend:
    """Return the legend of cover in per cent. It avoids white and grey, which mean no data."""
    return Legend("uint8", {}, _ramp("YlGn", range(101), 0.12, 0.8), 0.01)


def class_colours(classes: Sequence[str]) -> list[str]:
    """Return a hex colour for each class. The first class is the background."""
    return [INTACT, *(_DISTINCT[g % len(_DISTINCT)] for g in range(len(classes) - 1))]


def legends(
    years: Sequence[int],
    classes: Sequence[str],
    with_reference: bool,
    labelled: bool,
    trajectories: bool,
) -> dict[str, Legend]:
    """Return the legend of each layer that a run has, by the layer's name.

    Args:
        years: The record's years. The first gets no colour, since no change is dated to it.
        classes: The background, then the change classes.
        with_reference: The run was scored against a reference.
        labelled: The run has trained classes.
        trajectories: The method allows several events in a pixel.
    """
    by_year = {0: INTACT} | _ramp("plasma", years[1:], 0, 0.8)
    percent = range(101)
    statuses = dict(enumerate(STATUSES[:-1]))  # no_data is the layer's nodata
    result = {
        "change_year": Legend(
            "uint16",
            {0: "no change", NEVER: "never background"},
            by_year | {NEVER: _ALREADY_CLEARED},
            least=NEVER + 1,
        ),
        "status": Legend("uint8", statuses, dict(enumerate(_STATUS_COLOURS))),
        "to_class": Legend(
            "uint8", dict(enumerate(classes)), dict(enumerate(class_colours(classes)))
        ),
        "p_change": Legend("uint8", {}, _ramp("magma_r", percent, 0.02, 0.9), 0.01),
        "size": Legend("uint8", {}, _ramp("YlOrRd", percent, 0.1, 1) | {0: _NO_EVENT}, 0.01),
    }
    if trajectories:
        no_event = by_year | {0: _NO_EVENT}
        counts = {0: "none", 1: "one", 2: "two", _MANY: "three or more"}
        result["losses"] = Legend(
            "uint8", counts, {0: _NO_EVENT} | _ramp("magma_r", [1, 2, 3], 0.3, 0.9)
        )
        result["first_loss_year"] = Legend("uint16", {0: "no loss"}, no_event, least=1)
        result["recovery_year"] = Legend("uint16", {0: "no regrowth"}, no_event, least=1)
        result["settled_class"] = result["to_class"]
    if not labelled:
        del result["to_class"], result["settled_class"]
    if with_reference:
        result["reference_year"] = result["change_year"]
        result["concordance"] = Legend("uint8", {}, _ramp("magma", percent, 0.1, 0.98), 0.01)
    return result


def encode(
    table: pa.Table, legends: Mapping[str, Legend], classes: Sequence[str]
) -> dict[str, np.ndarray]:
    """Compute each layer's codes (row,) from a table `changes` or `accuracy`."""

    def numbers(name: str, scale: int = 1) -> np.ndarray:
        return np.rint(pc.fill_null(table[name], 0).to_numpy() * scale)

    def index(name: str, names: Sequence[str]) -> np.ndarray:
        return pc.index_in(table[name], pa.array(names)).fill_null(0).to_numpy()

    if "concordance" in table.column_names:
        fractions = table["reference_fractions"].combine_chunks().flatten()
        lowest = pc.fill_null(fractions, 1).to_numpy().reshape(len(table), -1).min(axis=1)
        year = np.where(lowest >= 0.5, NEVER, numbers("reference_year"))
        return {"reference_year": year, "concordance": numbers("concordance", 100)}
    status = index("status", STATUSES)
    old, no_data = status == CODE["never_background"], status == CODE["no_data"]
    codes = {
        "change_year": np.where(old, NEVER, numbers("change_year")),
        "status": status,
        "p_change": numbers("p_change", 100),
    }
    for name in legends.keys() & {"to_class", "settled_class"}:
        codes[name] = index(name, classes)
    for name in legends.keys() & {"first_loss_year", "recovery_year"}:
        codes[name] = numbers(name)
    if "size" in legends:
        codes["size"] = numbers("fraction", 100)
    if "losses" in legends:
        codes["losses"] = np.minimum(numbers("losses"), _MANY)
    return {name: np.where(no_data, legends[name].nodata, codes[name]) for name in sorted(codes)}


def _ramp(name: str, codes: Sequence[int], low: float, high: float) -> dict[int, str]:
    colours = colormaps[name](np.linspace(low, high, len(codes)))
    return {code: to_hex(colour) for code, colour in zip(codes, colours, strict=True)}
