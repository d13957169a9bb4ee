// What the page's parts share. Data from the lake is always set as text, never as HTML.
export const byId = (id) => document.getElementById(id);
export const make = (tag, text = "", background = "") => {
  const element = document.createElement(tag);
  element.textContent = text;
  element.style.background = background;
  return element;
};
export const swatch = (label, colour) => {
  const item = make("span", label);
  item.prepend(make("i", "", colour));
  return item;
};
export const address = (path, query) => `${path}?${new URLSearchParams(query)}`;

export async function get(url) {
  const answer = await fetch(url).catch(() => {
    throw Error("The server does not answer. Start cpd view again, and reload this page.");
  });
  if (answer.ok) return answer.json();
  const { error } = await answer.json().catch(() => ({}));
  throw Error(error ?? `The server answered with error ${answer.status}.`);
}

export function showError(error) {
  byId("problem").textContent = error?.message ?? "";
  byId("problem").hidden = !error;
}

// An image does not say why it failed, so ask for it again.
export const showImageError = (url) =>
  get(url).catch((error) =>
    showError(error instanceof SyntaxError ? Error("A picture did not load. Reload this page.") : error),
  );

export const toggle = (map, layer, shown) => (shown ? layer.addTo(map) : layer.remove());
export const world = { noWrap: true, bounds: [[-90, -180], [90, 180]], maxZoom: 19 };

// A list of buttons, one for each place.
export function listPlaces(list, places, go) {
  const items = places.map((place) => {
    const [item, button] = [make("li"), make("button", place.text)];
    button.type = "button";
    button.addEventListener("click", () => go(place));
    item.append(button);
    return item;
  });
  list.replaceChildren(...items);
}
