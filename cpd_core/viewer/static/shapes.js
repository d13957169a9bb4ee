// Zones, patches, recent alerts and checked plots. A click passes through their outlines.
import { address, byId, get, listPlaces, make, showError, swatch, toggle } from "./page.js";

const VERDICTS = { loss: "#d7191c", cannot_tell: "#ffc400", no_loss: "#1a9bd7" };
const [MOST_LISTED, MOST_LABELS] = [50, 60];

export function addShapes(map, run, choice, go) {
  const layers = Object.fromEntries(["zones", "patches", "alerts", "plots"].map((id) => [id, L.layerGroup()]));
  const labels = L.layerGroup().addTo(layers.zones);
  const outlines = (features, style) =>
    L.geoJSON(features, { interactive: false, pointToLayer: (_, at) => L.circleMarker(at, { radius: 4, interactive: false }), style });
  const load = (url) => get(url).catch((error) => void showError(error));
  const offer = (id) => (byId(id).parentElement.hidden = false);
  const dot = (place, style) =>
    L.circleMarker([place.lat, place.lon], { weight: 1.5, fillOpacity: 1, bubblingMouseEvents: false, ...style })
      .bindTooltip(() => make("span", place.text))
      .on("click", () => go(place));
  const widthOf = ({ bounds: [a, b] }) => map.project(b).x - map.project(a).x;
  let [zones, dots, request] = [[], [], 0];

  // A zone gets its name if there is room for it. A plot gets a dot while it is too small to see.
  function drawMarks() {
    labels.clearLayers();
    const fits = (zone) => map.getBounds().contains([zone.lat, zone.lon]) && widthOf(zone) > 6 * Math.min(zone.name.length, 20);
    for (const { lat, lon, name } of zones.filter(fits).slice(0, MOST_LABELS)) {
      const icon = L.divIcon({ className: "label", html: make("span", name), iconSize: null });
      L.marker([lat, lon], { icon, interactive: false, keyboard: false }).addTo(labels);
    }
    for (const [plot, mark] of dots) widthOf(plot) < 16 ? layers.plots.addLayer(mark) : layers.plots.removeLayer(mark);
  }

  async function drawPatches() {
    const mine = ++request;
    if (!run.patches || !byId("patches").checked) return (byId("more").hidden = true);
    const found = await load(address("patches.json", { ...choice(), box: map.getBounds().pad(0.2).toBBoxString() }));
    if (!found || mine !== request) return;
    const color = byId("layer").value === "imagery" ? "#fff" : "#3a1d5c";
    layers.patches.clearLayers().addLayer(outlines(found, { color, weight: 1, fill: false }));
    byId("more").hidden = !found.more;
  }

  function draw() {
    for (const [id, layer] of Object.entries(layers)) toggle(map, layer, byId(id).checked);
    drawPatches();
  }

  function list(id, places) {
    offer(id);
    byId(`${id}-list`).hidden = false;
    byId(`${id}-list`).querySelector("summary").append(` (${places.length.toLocaleString("en")})`);
    listPlaces(byId(`${id}-list`).querySelector("ul"), places.slice(0, MOST_LISTED), go);
  }

  async function addZones() {
    const found = run.zones && (await load("zones.json"));
    if (!found) return;
    offer("zones");
    zones = found.features.map(({ properties }) => properties);
    outlines(found, { color: "#fff", weight: 3, opacity: 0.6, fill: false }).addTo(layers.zones);
    outlines(found, { color: "#1f2528", weight: 1.2, dashArray: "6 3", fill: false }).addTo(layers.zones);
    drawMarks();
  }

  async function addPlots() {
    const found = run.plots && (await load("plots.json"));
    if (!found) return;
    const plots = found.features.map(({ properties }) => properties);
    found.features.reverse(); // so that losses are drawn on top
    outlines(found, { color: "#1f2528", weight: 4.5, fill: false }).addTo(layers.plots);
    outlines(found, ({ properties }) => ({ color: VERDICTS[properties.verdict], weight: 2.5, fill: false })).addTo(layers.plots);
    dots = plots.toReversed().map((plot) => [plot, dot(plot, { radius: 7, color: "#1f2528", fillColor: VERDICTS[plot.verdict] })]);
    const counted = (verdict) => plots.filter((plot) => plot.verdict === verdict).length.toLocaleString("en");
    const key = Object.entries(VERDICTS).map(([name, colour]) => swatch(`${counted(name)} ${name.replace("_", " ")}`, colour));
    byId("verdicts").replaceChildren(make("b", `Plots, after ${plots[0].cutoff}`), ...key);
    list("plots", plots);
    drawMarks();
  }

  async function addAlerts() {
    const alerts = await load("alerts.json");
    if (!alerts?.length) return;
    for (const alert of alerts) dot(alert, { radius: 10, weight: 3, color: "#e6007e", fill: false }).addTo(layers.alerts);
    list("alerts", alerts);
  }

  if (run.patches) offer("patches");
  map.on("moveend", drawMarks).on("moveend", drawPatches);
  map.whenReady(() => Promise.all([addZones(), addPlots(), addAlerts()]));
  return { draw };
}
