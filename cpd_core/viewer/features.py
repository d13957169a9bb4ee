"""The shapes on the map: zones, patches, recent alerts and checked plots."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from cpd_core.errors import InputError
from cpd_core.lake.layout import Lake
from cpd_core.lake.manifest import manifest_of
from cpd_core.lake.runs import Run
from cpd_core.lake.sql import connect
from cpd_core.lake.zone_file import read_zones
from cpd_core.plots.read import read_plots
from cpd_core.plots.verdicts import WORST_FIRST
from cpd_core.report import summary
from cpd_core.report.layers import PLAIN
from cpd_core.report.pixel import per_cent

MOST_SHOWN = 2000  # patches or alerts at once; the largest are shown
RECENT = timedelta(90)  # before the latest image


class Shapes:
    """Shapes of one kind, each with a `name` to find it by, and a `text` that describes it."""

    def __init__(
        self, kind: str, shapes: Sequence[Any] | np.ndarray, rows: list[dict[str, Any]]
    ) -> None:
        self.kind, self.rows, self.tree = kind, rows, shapely.STRtree(shapes)

    def __len__(self) -> int:
        return len(self.rows)

    def place(self, number: int) -> dict[str, Any]:
        """What the page needs to list one, and to go to it. That is where its loss is."""
        parts, row = shapely.get_parts(self.tree.geometries[number]), self.rows[number]
        away = (
            shapely.distance(parts, shapely.Point(row["lon"], row["lat"]))
            if "lon" in row
            else -shapely.area(parts)
        )
        part = parts[away.argmin()]
        (lon, lat), (west, south, east, north) = part.point_on_surface().coords[0], part.bounds
        where = {"lon": lon, "lat": lat, "bounds": [[south, west], [north, east]]}
        return where | {"kind": self.kind, "number": number} | row

    def geojson(self, numbers: Sequence[int] | None = None, tolerance: float = 0) -> dict[str, Any]:
        shapes = self.tree.geometries
        features = [
            {
                "type": "Feature",
                "geometry": (
                    shapes[n].simplify(tolerance) if tolerance else shapes[n]
                ).__geo_interface__,
                "properties": self.place(n),
            }
            for n in (range(len(self)) if numbers is None else numbers)
        ]
        return {"type": "FeatureCollection", "features": features}


def checked_plots(url: str) -> Shapes:
    """Read a file that `cpd check --out` wrote. The worst verdicts come first."""
    plots = read_plots(url, None, None)
    rows = plots.fields.to_pylist()
    if not rows or any(row.get("verdict") not in WORST_FIRST for row in rows):
        raise InputError(f"{url} has no verdicts. Give a file that `cpd check --out` wrote.")
    placed = [(plot, row) for plot, row in zip(plots.plots, rows, strict=True) if plot.geometry]
    placed.sort(key=lambda each: WORST_FIRST.index(each[1]["verdict"]))
    return Shapes("plot", [p.geometry for p, _ in placed], [_plot(p.id, row) for p, row in placed])


def _plot(name: str, row: dict[str, Any]) -> dict[str, Any]:
    verdict, seen = row["verdict"], row.get("first_seen")
    text = f"Plot {name}: {verdict.replace('_', ' ')}"
    if verdict == "loss":
        text += f" of {row.get('lost_hectares')} ha"
    text += f" after {row.get('cutoff')}" * (verdict != "cannot_tell")
    text += f", first seen on {seen}" * bool(seen) + f" ({row.get('reason')})" * bool(
        row.get("reason")
    )
    found = {"name": name, "text": f"{text}.", "verdict": verdict, "cutoff": row.get("cutoff")}
    found["seen"] = seen or None
    if row.get("loss_lon") not in (None, ""):
        found |= {"lon": float(row["loss_lon"]), "lat": float(row["loss_lat"])}
    return found


class Features:
    """Each kind is read when it is first asked for."""

    def __init__(self, lake: Lake, run: Run, plots: Shapes | None = None) -> None:
        self.lake, self.run, self.plots = lake, run, plots or Shapes("plot", [], [])
        self._tables = {path.partition("/")[0] for path in manifest_of(lake, run)}
        self.has_patches = "patches" in self._tables

    def _rows(self, query: str) -> list[dict[str, Any]]:
        return connect(self.lake, self.run, query).sql(query).to_arrow_table().to_pylist()

    @cached_property
    def zones(self) -> Shapes:
        run, (shapes, fields) = self.run, read_zones(self.lake, self.run)
        lost: Any = fields.get("lost", [])
        if run.points and fields:
            lost = np.where(np.isnan(fields["with_loss"]), lost, fields["with_loss"])
        rows = []
        for name, amount in zip(fields.get("zone", []), lost, strict=True):
            unit = "ha" if not run.points else "point" if amount == 1 else "points"
            text = (
                f"{summary.amount(run, amount)} {unit} lost from {run.years[1]} to {run.years[-1]}"
            )
            rows.append(
                {
                    "name": name,
                    "text": f"Zone {name}: {'no imagery' if np.isnan(amount) else text}.",
                }
            )
        return Shapes("zone", shapes, rows)

    @cached_property
    def points(self) -> Shapes:
        query = "select point_id, lon, lat from changes order by all"
        rows = self._rows(query) if self.run.points else []
        names = [row["point_id"] for row in rows]
        shapes = [shapely.Point(row["lon"], row["lat"]) for row in rows]
        return Shapes(
            "point", shapes, [{"name": n, "point": n, "text": f"Point {n}"} for n in names]
        )

    @cached_property
    def patches(self) -> Shapes:
        """The largest first."""
        rows = (
            self._rows("from patches order by hectares desc, patch_id") if self.has_patches else []
        )
        shapes = shapely.from_wkb([row["geometry"] for row in rows])
        return Shapes("patch", shapes, [self._patch(row) for row in rows])

    def _patch(self, row: dict[str, Any]) -> dict[str, Any]:
        facts = [f"{row['hectares']:,.2f} ha {PLAIN[row['status']]}"]
        facts.append(
            f"first seen {'on' if row['first_seen'] else 'in'} {row['first_seen'] or row['year']}"
        )
        facts.append(f"with a chance of {per_cent(row['probability'])}")
        text = f"Patch {row['patch_id']}: {', '.join(facts)}."
        text += f" It became {row['settled_class']}." * bool(row["settled_class"])
        if row["burnt_share"] is not None:
            text += f" By the map of fires, {row['burnt_share']:.0%} of it burnt."
        return {
            "name": row["patch_id"],
            "text": text,
            "year": row["year"],
            "seen": str(row["first_seen"] or row["year"]),
            "lon": row["lon"],
            "lat": row["lat"],
        }

    def patches_in(self, box: Sequence[float], first: int, last: int) -> dict[str, Any]:
        near = np.sort(self.patches.tree.query(shapely.box(*box))).tolist()
        near = [n for n in near if first <= self.patches.rows[n]["year"] <= last]
        return self.patches.geojson(near[:MOST_SHOWN]) | {"more": len(near[MOST_SHOWN:])}

    @cached_property
    def alerts(self) -> list[dict[str, Any]]:
        """The patches or points that were confirmed lately, or by this run. The latest first."""
        if "alerts" not in self._tables or not (self.run.points or self.has_patches):
            return []
        name, table = "patch_id", "patches"
        if self.run.points:
            name, table = "point_id", "(from alerts where status = 'confirmed')"
        rows = self._rows(f"""select {name} as name, lon, lat, confirmed,
                {"null" if self.run.points else "hectares"} as hectares, first_seen::text as seen
            from {table} where confirmed >= '{self.run.last_date - RECENT}'
                or {name} in (select {name} from new_alerts)
            order by confirmed desc, hectares desc, name limit {MOST_SHOWN}""")
        for row in rows:
            hectares, confirmed = row.pop("hectares"), row.pop("confirmed")
            what = f"Point {row['name']}" if self.run.points else f"{hectares:,.2f} ha"
            row["text"] = f"{what}, confirmed on {confirmed}"
            row["point"] = row["name"] if self.run.points else None
        return rows

    def at(self, lon: float, lat: float, plot: int | None) -> Iterator[dict[str, Any]]:
        """The plots, patches and zones at a place. A `plot` that was chosen may be a mere point."""
        for shapes in self.plots, self.patches, self.zones:
            numbers = {*shapes.tree.query(shapely.Point(lon, lat), "intersects").tolist()}
            if shapes is self.plots and plot in range(len(shapes)):
                numbers.add(plot)
            yield from (shapes.rows[number] for number in sorted(numbers))
