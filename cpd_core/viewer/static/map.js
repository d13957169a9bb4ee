// The map, its layers and its panel. The view is saved in the page's address.
import { addImagery } from "./imagery.js";
import { address, byId, get, listPlaces, make, showError, showImageError, swatch, toggle, world } from "./page.js";
import { addShapes } from "./shapes.js";

const run = await get("run.json").catch((error) => (showError(error), Promise.reject(error)));
const map = L.map("map", { preferCanvas: true, maxZoom: 19, zoomSnap: 0.25 });
const basemap = L.tileLayer("https://tile.openstreetmap.org/{z}/{x}/{y}.png", {
  ...world,
  attribution: "© OpenStreetMap contributors",
}).on("tileerror", () => showError(Error("The basemap did not load. It needs the internet.")));
const results = L.featureGroup().addTo(map);
const [imagery, shapes] = [addImagery(map, run), addShapes(map, run, choice, go)];
const SELECTS = ["layer", "from", "to", "year", "before", "after"];
const BOXES = ["zones", "patches", "alerts", "plots"];
const marker = L.marker([0, 0], { icon: L.divIcon({ className: "picked", iconSize: [20, 20] }), interactive: false, keyboard: false });
const region = L.latLngBounds(run.bounds);
const ring = L.circleMarker(region.getCenter(), { radius: 8, color: "#d55e00", interactive: false });
let picked = null;
let [drawCount, panelCount] = [0, 0]; // so that a late answer never replaces a newer one

function choice() {
  const [layer, from, to, year] = ["layer", "from", "to", "year"].map((id) => byId(id).value);
  if (layer === "imagery") return { layer: "loss_year", from, to };
  return layer === "cover" ? { layer, from: year, to: year } : { layer, from, to };
}

function saveView() {
  const { lat, lng } = map.getCenter();
  const at = [map.getZoom(), lat.toFixed(5), lng.toFixed(5)].join("_");
  const chosen = [...SELECTS.map((id) => [id, byId(id).value]), ...BOXES.map((id) => [id, +byId(id).checked])];
  const view = { ...Object.fromEntries(chosen), at, ...picked };
  history.replaceState(null, "", `#${new URLSearchParams(view)}`);
}

// When the region is too small to see, mark it with a ring.
function updateRing() {
  const size = map.project(region.getNorthEast()).distanceTo(map.project(region.getSouthWest()));
  toggle(map, ring, !run.points && size < 12 && map.getZoom() < 11);
}

function drawLegend({ heading, swatches, ramp, ends }) {
  const items = swatches.map(([label, colour]) => swatch(label, colour));
  if (ramp.length) {
    const steps = ramp.map((colour, n) => `${colour} 0 ${(100 * (n + 1)) / ramp.length}%`);
    const bar = make("span");
    bar.className = "ramp";
    bar.append(ends[0], make("i", "", `linear-gradient(to right, ${steps})`), ends[1]);
    items.unshift(bar);
  }
  byId("legend").replaceChildren(make("h2", heading), ...items);
}

function drawTiles(wanted) {
  // A new layer each time: Leaflet's own redraw requests for tiles of a fractional zoom.
  const options = { ...world, className: "results", zIndex: 2, opacity: byId("basemap").checked ? 0.7 : 1 };
  L.tileLayer(address("tiles/{z}/{x}/{y}.png", wanted), options)
    .on("tileerror", ({ tile }) => byId("problem").hidden && showImageError(tile.src))
    .addTo(results);
}

function drawPoints(points) {
  for (const [point, lat, lon, fillColor] of points) {
    const style = { radius: 6, weight: 1, color: "#555", fillColor, fillOpacity: 1 };
    L.circleMarker([lat, lon], { ...style, bubblingMouseEvents: false })
      .bindTooltip(() => make("span", point))
      .on("click", () => pick({ point, lat, lon }))
      .addTo(results).place = { point, lat, lon };
  }
}

async function draw(event) {
  if (byId("from").value > byId("to").value) {
    const [kept, moved] = event?.target.id === "to" ? ["to", "from"] : ["from", "to"];
    byId(moved).value = byId(kept).value;
  }
  const [wanted, request] = [choice(), ++drawCount];
  byId("years").hidden = !["loss_year", "probability"].includes(wanted.layer);
  byId("year").parentElement.hidden = wanted.layer !== "cover";
  toggle(map, basemap, byId("basemap").checked);
  showError(null);
  saveView();
  updatePanel();
  results.clearLayers();
  shapes.draw();
  if (imagery.draw()) return byId("legend").replaceChildren();
  byId("legend").style.visibility = "hidden";
  const requests = [get(address("legend.json", wanted)), run.points && get(address("points.json", wanted))];
  const [legend, points] = (await Promise.all(requests).catch(showError)) ?? [];
  if (!legend || request !== drawCount) return;
  drawLegend(legend);
  byId("legend").style.visibility = "";
  points ? drawPoints(points) : drawTiles(wanted);
}

function show({ place = "", reading, colour, verdict, events = [], shapes = [] }) {
  byId("place").textContent = place;
  byId("shapes").replaceChildren(...shapes.map((line) => make("p", line)));
  byId("reading").replaceChildren(reading ? swatch(reading, colour) : "");
  byId("verdict").textContent = verdict;
  byId("events").replaceChildren(...events.map((line) => make("li", line)));
}

async function updatePanel() {
  const [query, request] = [{ ...picked, ...choice() }, ++panelCount];
  byId("figure").hidden = true;
  byId("figure").removeAttribute("src");
  picked ? marker.setLatLng([picked.lat, picked.lon]).addTo(map) : marker.remove();
  const hint = `Click ${run.points ? "a point" : "the map"} to see what happened there. Or move the map with the arrow keys, and press Enter.`;
  document.body.classList.toggle("answered", !!picked);
  show({ verdict: picked ? "Reading…" : hint });
  if (!picked) return;
  const story = await get(address("pixel.json", query)).catch(({ message }) => ({ verdict: message }));
  if (request !== panelCount) return;
  show(story);
  if (story.figure) byId("figure").src = address("pixel.svg", query);
}

async function pick(place) {
  picked = place;
  saveView();
  await updatePanel();
  if (place) byId("panel").scrollIntoView({ block: innerWidth > 700 ? "nearest" : "start" });
}

// Go to something from a list or a search, with the imagery set to the years around it.
function go({ lat, lon, bounds, point, kind, number, seen, cutoff }) {
  if (bounds) map.fitBounds(bounds, { padding: [40, 40], maxZoom: run.zoom, animate: false });
  else map.setView([lat, lon], Math.max(map.getZoom(), run.zoom - 1), { animate: false });
  if (seen || cutoff) imagery.show(cutoff, seen);
  pick({ lat, lon, ...(point && { point }), ...(kind === "plot" && { plot: number }) });
}

function pickTheMiddle() {
  const middle = map.getCenter();
  if (!run.points) return pick({ lat: middle.lat.toFixed(6), lon: middle.lng.toFixed(6) });
  const away = (dot) => middle.distanceTo(dot.getLatLng());
  const [nearest] = results.getLayers().sort((a, b) => away(a) - away(b));
  if (nearest) pick(nearest.place);
}

async function search(event) {
  event.preventDefault();
  const text = byId("text").value;
  const found = await get(address("find.json", { text })).catch(showError);
  if (!found) return;
  byId("status").textContent = found.length ? "" : `Nothing is called “${text}”. Coordinates are like -11.7, -55.5.`;
  listPlaces(byId("found"), found.length > 1 ? found : [], go);
  if (found.length === 1) go(found[0]);
}

function restoreView() {
  const view = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const last = run.years.at(-1);
  const usual = { layer: "loss_year", from: run.years[1], to: last, year: last, before: run.years[0], after: run.imagery?.year };
  for (const [id, fallback] of Object.entries(usual)) {
    byId(id).value = view[id] ?? (id === "year" ? view.to : "");
    byId(id).value ||= fallback;
  }
  for (const id of BOXES) byId(id).checked = view[id] !== "0";
  const { point, plot, lat, lon } = view;
  picked = isFinite(lat) && isFinite(lon) ? { ...(point && { point }), ...(plot && { plot }), lat, lon } : null;
  const [zoom, ...centre] = (view.at ?? "").split("_").map(Number);
  if (centre.length === 2 && [zoom, ...centre].every(isFinite)) map.setView(centre, zoom, { animate: false });
  else map.fitBounds(region, { padding: [30, 30], maxZoom: run.points ? 14 : 16, animate: false });
  draw();
}

document.title = byId("name").textContent = run.name;
byId("headline").textContent = run.headline;
for (const [name, title] of Object.entries(run.layers)) byId("layer").add(new Option(title, name));
if (run.imagery) byId("layer").add(new Option("Imagery, before and after", "imagery"));
for (const id of SELECTS.slice(1)) {
  for (const year of run.years.slice(["from", "to"].includes(id) ? 1 : 0)) byId(id).add(new Option(year));
}
byId("after").add(new Option("latest"));
L.control.scale({ imperial: false }).addTo(map);
map.on("moveend", saveView).on("moveend", updateRing);
restoreView();

byId("choice").addEventListener("change", draw);
byId("figure").addEventListener("load", () => (byId("figure").hidden = false));
byId("figure").addEventListener("error", ({ target }) => target.src && showImageError(target.src));
addEventListener("hashchange", restoreView);
if (!run.points) map.on("click", ({ latlng }) => pick({ lat: latlng.lat.toFixed(6), lon: latlng.lng.toFixed(6) }));
byId("search").addEventListener("submit", search);
byId("map").addEventListener("keydown", ({ key, target }) => key === "Enter" && target.id === "map" && pickTheMiddle());
byId("close").addEventListener("click", () => pick(null));
addEventListener("keydown", (event) => {
  if (event.key === "Escape") pick(null);
  if (event.key !== "/" || event.target.id === "text") return;
  event.preventDefault();
  byId("text").focus();
});
