"""The tables of events and of yearly trajectories, and the changes that they add up to."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpd_core.lake.changes import float_column, name_column, year_column
from cpd_core.model.events import DATES, KINDS, Events
from cpd_core.model.results import Detection

PLACE = ["row", "col", "lon", "lat", "point_id"]
SEGMENT = ["status", "change_year", "recovery_year"]
CHANGE = [*PLACE, *SEGMENT, "to_class", "p_change", "fraction", "provisional"]


def events_table(
    places: dict[str, pa.Array], found: Detection, years: Sequence[int], provisional: np.ndarray
) -> pa.Table:
    """A block of the table `events`. `provisional` is (event,). See `changes_table`."""
    events = found.events
    columns = {
        "kind": name_column(events.regrowth.astype(np.int8), KINDS),
        "year": year_column(events.year, years),
        "first_year": year_column(events.first_year, years),
        "last_year": year_column(events.last_year, years),
        "probability": float_column(events.probability),
        "size": float_column(events.size),
        "size_sd": float_column(events.size_sd),
        "whole": pa.array(events.whole),
        "further": pa.array(events.further(found.cleared)),
        "main": pa.array(events.main(found.cleared)),
        "recovery_year": year_column(events.undone_in, years),
        "to_class": name_column(events.to_class, found.classes),
        "settled_class": name_column(events.settled_class, found.classes),
        "provisional": pa.array(provisional),
        **{name: pa.array(getattr(events, name)) for name in DATES},
    }
    return pa.table({name: column.take(events.pixel) for name, column in places.items()} | columns)


def alerts_table(places: dict[str, pa.Array], alerts: Events) -> pa.Table:
    """A block of the table `alerts`."""
    status = np.where(alerts.withdrawn, 2, ~np.isnat(alerts.confirmed)).astype(np.int8)
    columns = {
        "status": name_column(status, ("provisional", "confirmed", "withdrawn")),
        **{name: pa.array(getattr(alerts, name)) for name in DATES},
        **{n: float_column(getattr(alerts, n)) for n in ("probability", "size", "size_sd")},
    }
    return pa.table({name: column.take(alerts.pixel) for name, column in places.items()} | columns)


def trajectories_table(
    places: dict[str, pa.Array], found: Detection, years: Sequence[int]
) -> pa.Table:
    """A block of the table `trajectories`. Rounding makes the file a third of the size."""
    kept = np.flatnonzero(found.has_data)
    pixel = np.repeat(kept, len(years))
    columns = {name: places[name].take(pixel) for name in ("row", "col", "point_id")}
    columns["year"] = pa.array(np.tile(np.array(years, np.int32), len(kept)))
    for name in "p_loss", "cover", "cover_sd":
        columns[name] = float_column(getattr(found, name)[kept].ravel().round(3))
    return pa.table(columns | {"observed": pa.array(found.observed[kept].ravel() > 0)})


def all_changes(changes: pa.Table, events: pa.Table) -> pa.Table:
    """A row like those of `changes` for each loss, and for each regrowth that follows no loss."""
    main = changes.select(CHANGE).filter(pc.is_valid(changes["change_year"]))
    if not len(events):
        return main
    loss = pc.equal(events["kind"], "loss")
    lost, keys = loss.to_numpy(zero_copy_only=False), key_of(events, ["row", "col", "point_id"])
    same = np.append(False, pc.equal(keys[1:], keys[:-1]).to_numpy(zero_copy_only=False))
    # A pixel's first whole event is regrowth only if it was cleared before the record.
    wholes = np.flatnonzero(events["whole"].to_numpy(zero_copy_only=False))
    closes = ~lost & same & np.roll(lost, 1)
    closes[wholes[np.unique((~same).cumsum()[wholes], return_index=True)[1]]] = False

    def of_loss(name: str) -> pa.ChunkedArray:
        return pc.if_else(loss, events[name], None)

    whole, undone = events["whole"], pc.is_valid(events["recovery_year"])
    columns = {
        "status": pc.if_else(
            loss,
            pc.if_else(whole, pc.if_else(undone, "recovered", "changed"), "partial"),
            pc.if_else(whole, "never_background", "stable"),
        ),
        "change_year": of_loss("year"),
        "recovery_year": pc.if_else(loss, events["recovery_year"], events["year"]),
        "p_change": of_loss("probability"),
        "fraction": pc.if_else(events["further"], None, of_loss("size")),
    }
    others = pa.table({name: columns.get(name) or events[name] for name in CHANGE})
    others = others.filter(pc.invert(pc.or_(events["main"], closes)))
    return pa.concat_tables([main, others.cast(main.schema)])


def key_of(table: pa.Table, columns: Sequence[str]) -> pa.ChunkedArray:
    """One text for each row, made of these columns, to compare rows by."""
    parts = [table[name].cast(pa.string()) for name in columns]
    return pc.binary_join_element_wise(*parts, "|", null_handling="replace")
