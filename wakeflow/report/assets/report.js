// Joins the map, the table and the detail panel.

const data = JSON.parse(byId("data").textContent);
const HEADLINES = ["Scenes", "Ships", "Time", "Sea searched"];

byId("title").textContent = data.title;
document.title = `${data.title} · wakeflow report`;
for (const name of HEADLINES.filter((name) => data.summary[name])) {
  byId("summary").append(term(name, data.summary[name]));
}
if (data.errors.length) {
  const link = element("a", { href: "#errors" }, `${data.errors.length.toLocaleString("en")}: see the causes`);
  byId("summary").append(term("Errors", link));
  byId("errors").hidden = false;
  for (const scene of data.errors) {
    const heading = element("strong", {}, `${scene.scene_id} (${scene.status})`);
    byId("errors").querySelector("ul").append(element("li", {}, heading, scene.error));
  }
}
for (const ship of data.ships) {
  const words = [ship.ship_id, ship.scene_id, ship.name, ship.ais_name, ship.mmsi, ship.ais_status, ship.time, ship.flags];
  ship.words = words.join(" ").toLowerCase();
}

document.querySelector("main").classList.toggle("no-map", !data.map);
const chart = data.map && new ShipMap(data, (ship) => select(ship, false), () => byId("in-view").checked && filter());
const table = new ShipTable(data, (ship) => select(ship, true));
const detail = new ShipDetail(data, (kinds) => chart?.hideArms(kinds));

function select(ship, pan) {
  table.select(ship);
  detail.show(ship);
  chart?.select(ship, pan && !byId("in-view").checked);
}

function filter() {
  const words = byId("search").value.toLowerCase().split(/\s+/).filter(Boolean);
  const [wake, speed] = [byId("wake").value, byId("speed").valueAsNumber];
  const matching = data.ships.filter((ship) =>
    words.every((word) => ship.words.includes(word)) &&
    (!wake || String(ship.wake_found) === wake) &&
    (Number.isNaN(speed) || ship.speed_ms >= speed));
  chart?.show(matching);
  const listed = byId("in-view").checked ? chart.inView(matching) : matching;
  table.show(listed);
  byId("count").value = `${listed.length.toLocaleString("en")} of ${data.ships.length.toLocaleString("en")} ships`;
}

byId("filters").addEventListener("input", filter);
byId("filters").addEventListener("submit", (event) => event.preventDefault());
filter();
select(data.ships.find((ship) => ship.wake_found) ?? data.ships[0], false);
