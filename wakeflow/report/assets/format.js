// Everything reaches the page as text nodes, never as markup.

const byId = (id) => document.getElementById(id);

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function term(name, value) {
  return element("div", {}, element("dt", {}, name), element("dd", {}, value));
}

const known = (value) => value !== undefined && value !== null;

// Empty for what was not measured.
function measure(value, digits, unit = "", sigma) {
  if (!known(value)) return "";
  return value.toFixed(digits) + (known(sigma) ? ` ± ${sigma.toFixed(digits)}` : "") + unit;
}

function position(lat, lon) {
  if (!known(lat)) return "";
  const east = lon > 180 ? lon - 360 : lon;
  return `${Math.abs(lat).toFixed(4)}° ${lat < 0 ? "S" : "N"}, ${Math.abs(east).toFixed(4)}° ${east < 0 ? "W" : "E"}`;
}

const shipName = (ship) => ship.name ?? ship.ais_name ?? ship.ship_id;

// Long ids differ at their ends.
function shortName(ship) {
  const name = shipName(ship);
  return name === ship.ship_id && name.length > 42 ? `…${name.slice(-24)}` : name;
}

const wakeWord = (ship) => (known(ship.wake_found) ? (ship.wake_found ? "yes" : "no") : "");
