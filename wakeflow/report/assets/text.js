// Values as words. Everything reaches the page as text nodes, never as markup.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function svgElement(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const term = (name, value) => element("div", {}, element("dt", {}, name), element("dd", {}, value));
const known = (value) => value !== undefined && value !== null;
const list = (...parts) => parts.filter(Boolean).join(", ");
const whole = (value) => (known(value) ? Math.round(value).toLocaleString("en") : "");
const countOf = (items, test) => items.reduce((sum, item) => sum + Boolean(test(item)), 0);

// Empty for what was not measured.
function measure(value, digits, unit = "", sigma) {
  if (!known(value)) return "";
  return value.toFixed(digits) + (known(sigma) ? ` ± ${sigma.toFixed(digits)}` : "") + unit;
}

const speedUnit = { name: "m/s", ms: 1 };
const inUnit = (ms) => (known(ms) ? ms / speedUnit.ms : null);
const speed = (ms, sigma) => measure(inUnit(ms), 1, ` ${speedUnit.name}`, inUnit(sigma));

function position(lat, lon) {
  if (!known(lat)) return "";
  const east = lon > 180 ? lon - 360 : lon;
  return `${Math.abs(lat).toFixed(4)}° ${lat < 0 ? "S" : "N"}, ${Math.abs(east).toFixed(4)}° ${east < 0 ? "W" : "E"}`;
}

const shipName = (ship) => ship.name || ship.ais_name || ship.ship_id;

// Long ids differ at their ends.
function shortName(ship) {
  const name = shipName(ship);
  return name === ship.ship_id && name.length > 17 ? `…${name.slice(-14)}` : name;
}

const VERDICT_WORDS = { confirmed: "confirmed", rejected: "no wake", corrected: "corrected", not_a_ship: "no ship" };
const spaced = (name) => name?.replaceAll("_", " ");
const wakeWord = (ship) => (known(ship.wake_found) ? (ship.wake_found ? "yes" : "no") : "");
const aisWord = (ship) => (ship.standing === "dark" ? "dark" : ship.mmsi ?? spaced(ship.ais_status));

const isCovered = (ship) => ship.ais_status === "matched" || ship.ais_status === "unmatched";

// Where AIS covers no ship, the number of dark ones is unknown, not zero.
const countDark = (ships, scenes) =>
  (scenes.some((scene) => scene.hasAis) ? countOf(ships, (ship) => ship.standing === "dark") : null);
