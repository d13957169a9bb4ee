// All that comes from the lake is set as text, never as HTML. The view lives in the address.
const get = async (path, query) => (await fetch(`${path}?${new URLSearchParams(query)}`)).json();
const the = (id) => document.getElementById(id);
const make = (tag, text = "", background = "") => {
  const element = document.createElement(tag);
  element.textContent = text;
  element.style.background = background;
  return element;
};

const run = await get("run.json");
const map = L.map("map", { preferCanvas: true, maxZoom: 17, zoomSnap: 0.25 });
const tiles = L.tileLayer("", { noWrap: true, className: "results", zIndex: 2 });
const basemap = L.tileLayer("https://tile.openstreetmap.org/{z}/{x}/{y}.png", {
  attribution: "© OpenStreetMap contributors",
});
const [zones, dots] = [L.geoJSON(), L.layerGroup().addTo(map)];
const marker = L.circleMarker([0, 0], { radius: 11, color: "#000", fill: false, interactive: false });
let picked = {};

const choice = () => ({ layer: the("layer").value, from: the("from").value, to: the("to").value });

function remember() {
  const { lat, lng } = map.getCenter();
  const at = [map.getZoom(), lat.toFixed(5), lng.toFixed(5)].join("_");
  const view = { ...choice(), zones: +the("zones").checked, at, ...picked };
  history.replaceState(null, "", `#${new URLSearchParams(view)}`);
}

function drawLegend({ swatches, ramp, ends }) {
  const items = swatches.map(([label, colour]) => {
    const item = make("span", label);
    item.prepend(make("i", "", colour));
    return item;
  });
  if (ramp.length) {
    const bar = make("span");
    bar.className = "ramp";
    bar.append(ends[0], make("i", "", `linear-gradient(to right, ${[ramp[0], ...ramp]})`), ends[1]);
    items.unshift(bar);
  }
  the("legend").replaceChildren(...items);
}

async function draw(event) {
  if (the("from").value > the("to").value) {
    the(event?.target.id === "to" ? "from" : "to").value = event?.target.value ?? the("from").value;
  }
  const wanted = choice();
  drawLegend(run.layers[wanted.layer].key);
  the("years").hidden = ["class", "status"].includes(wanted.layer);
  the("from").disabled = wanted.layer === "cover";
  the("zones").checked ? zones.addTo(map) : zones.remove();
  the("basemap").checked ? basemap.addTo(map) : basemap.remove();
  tiles.setOpacity(the("basemap").checked ? 0.7 : 1);
  remember();
  if (!run.points) return tiles.setUrl(`tiles/{z}/{x}/{y}.png?${new URLSearchParams(wanted)}`).addTo(map);
  const points = await get("points.json", wanted);
  if (JSON.stringify(wanted) !== JSON.stringify(choice())) return;
  dots.clearLayers();
  for (const [point, lat, lon, fillColor] of points) {
    const style = { radius: 6, weight: 1, color: "#555", fillColor, fillOpacity: 1 };
    L.circleMarker([lat, lon], { ...style, bubblingMouseEvents: false })
      .bindTooltip(() => make("span", point))
      .on("click", () => pick({ point, lat, lon }))
      .addTo(dots);
  }
}

async function pick(place) {
  picked = place;
  marker.setLatLng([place.lat, place.lon]).addTo(map);
  remember();
  the("verdict").textContent = "Reading…";
  the("events").replaceChildren();
  the("figure").hidden = true;
  const story = await get("pixel.json", place);
  if (picked !== place) return;
  the("verdict").textContent = story.error?.replace(/;.*/, ".") ?? story.verdict;
  if (story.error) return;
  the("events").replaceChildren(...story.events.map((line) => make("li", line)));
  the("figure").src = `pixel.svg?${new URLSearchParams(place)}`;
}

function restore() {
  const view = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const usual = { layer: "loss_year", from: run.years[1], to: run.years.at(-1) };
  for (const [id, value] of Object.entries(usual)) {
    the(id).value = view[id];
    the(id).value ||= value;
  }
  the("zones").checked = view.zones !== "0";
  const [zoom, ...centre] = (view.at ?? "").split("_").map(Number);
  picked = {};
  if (centre.length === 2 && [zoom, ...centre].every(isFinite)) map.setView(centre, zoom, { animate: false });
  else map.fitBounds(run.bounds, { padding: [30, 30], maxZoom: 14, animate: false });
  draw();
  const { point, lat, lon } = view;
  if (isFinite(lat) && isFinite(lon)) pick(point ? { point, lat, lon } : { lat, lon });
}

document.title = the("name").textContent = run.name;
the("headline").textContent = run.headline;
for (const [name, { title }] of Object.entries(run.layers)) the("layer").add(new Option(title, name));
for (const id of ["from", "to"]) for (const year of run.years.slice(1)) the(id).add(new Option(year));
L.control.scale({ imperial: false }).addTo(map);
restore();

the("choice").addEventListener("change", draw);
the("figure").addEventListener("load", () => (the("figure").hidden = false));
addEventListener("hashchange", restore);
map.on("moveend", remember);
if (!run.points) map.on("click", ({ latlng }) => pick({ lat: latlng.lat.toFixed(5), lon: latlng.lng.toFixed(5) }));
if (run.zones) {
  the("zones").parentElement.hidden = false;
  zones.addData(await get("zones.json")).setStyle({ color: "#1f2528", weight: 1.2, fillOpacity: 0 });
  zones.eachLayer((zone) => {
    const { name, lost } = zone.feature.properties;
    const amount = `${Math.round(lost).toLocaleString()} ${run.points ? "points" : "ha"} lost in all years`;
    const text = `${name}: ${lost === null ? "no imagery" : amount}`;
    zone.bindTooltip(() => make("span", text), { sticky: true });
  });
  dots.eachLayer((dot) => dot.bringToFront());
}
