// The imagery of two years, with a slider that moves the line between them.
import { address, byId, make, showImageError, world } from "./page.js";

export function addImagery(map, run) {
  const sides = ["before", "after"];
  const tiles = L.layerGroup().addTo(map);
  for (const side of sides) map.createPane(side).style.zIndex = 250;

  function clip() {
    const size = map.getSize();
    const line = (size.x * byId("slider").value) / 100;
    sides.forEach((side, n) => {
      const from = map.containerPointToLayerPoint([n ? line : 0, 0]);
      const to = map.containerPointToLayerPoint([n ? size.x : line, size.y]);
      const corners = [[from.x, from.y], [to.x, from.y], [to.x, to.y], [from.x, to.y]];
      map.getPane(side).style.clipPath = `polygon(${corners.map(([x, y]) => `${x}px ${y}px`)})`;
    });
    byId("line").style.left = `${line}px`;
    byId("caption").textContent =
      map.getZoom() < run.imagery?.zoom - 0.5
        ? "Zoom in to see the imagery."
        : `A year shows each pixel's median, and “latest” its last clear value. The colours are ${run.imagery?.caption}.`;
  }

  // Returns whether the imagery is shown.
  function draw() {
    const shown = byId("layer").value === "imagery";
    for (const id of ["pair", "swipe", "caption"]) byId(id).hidden = !shown;
    tiles.clearLayers();
    for (const pane of shown ? sides : []) {
      const options = { ...world, pane, className: "results", minZoom: run.imagery.zoom };
      L.tileLayer(address("imagery/{z}/{x}/{y}.png", { year: byId(pane).value }), options)
        .on("tileerror", ({ tile }) => byId("problem").hidden && showImageError(tile.src))
        .addTo(tiles);
    }
    byId("line").replaceChildren(...sides.map((side) => make("span", byId(side).value)));
    clip();
    return shown;
  }

  // A year's median shows a loss only if that came in its first half.
  function show(cutoff, seen) {
    const [first, last] = [run.years[0], run.years.at(-1)];
    const [year, month] = (seen ?? `${run.imagery?.year}-01`).split("-").map(Number);
    const after = year + !(month <= 6);
    byId("before").value = Math.min(Math.max(cutoff ? parseInt(cutoff) : year - 1, first), last);
    byId("after").value = after <= last ? after : "latest";
    draw();
  }

  map.on("move zoomend resize", clip);
  byId("slider").addEventListener("input", clip);
  return { draw, show };
}
