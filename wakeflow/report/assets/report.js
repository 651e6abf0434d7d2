// Joins the map, the tables, the tile and the review.

const sceneById = new Map(data.scenes.map((scene) => [scene.scene_id, scene]));
for (const ship of data.ships) {
  ship.scene = data.scenes[ship.scene];
  ship.scene_id = ship.scene.scene_id;
  ship.scene.hasAis ||= isCovered(ship);
  const words = [ship.ship_id, ship.scene_id, ship.name, ship.ais_name, ship.mmsi, ship.ais_status, ship.time];
  ship.words = [...words, ...ship.flags, ...ship.flags.map(spaced)].join(" ").toLowerCase();
}
const KINDS = {
  "": (ship) => ship.standing !== "aside",
  dark: (ship) => ship.standing === "dark",
  conflict: (ship) => ship.standing !== "aside" && ship.flags.some((flag) => flag.endsWith("_conflict")),
  aside: (ship) => ship.standing === "aside",
  all: () => true,
};
let selected = null;
let vessel = null;

byId("title").textContent = data.isDarkOnly ? `${data.title}, dark ships only` : data.title;
document.title = `${data.title} · wakeflow report`;
document.querySelector("main").classList.toggle("no-map", !data.map);
byId("errors").hidden = !data.errors.length;
for (const scene of data.errors) {
  const heading = element("strong", {}, `${scene.scene_id} (${scene.status})`);
  byId("errors").querySelector("ul").append(element("li", {}, heading, scene.error));
}

// A verdict does not filter the list again, so that the reviewer can step back to the ship.
const review = new Review(() => {
  showSummary();
  showVerdict();
  table.draw();
  chart?.draw();
});
const timeline = new Timeline(filter);
const chart = data.map && new ShipMap((ship) => select(ship), () => byId("in-view").checked && filter());
const tile = new TileView((kinds) => chart && Object.assign(chart, { hiddenKinds: kinds }).draw());
const table = new Table(byId("ships"), SHIP_COLUMNS, {
  className: (ship) => `ship ${ship.standing ?? ""}`,
  bulk: (ship) => 5 * ship.flags.join().length + 60 * known(ship.heading_deg) + 60 * known(ship.speed_ms),
  onSelect(ship) {
    select(ship, true);
    // On a phone the tile is below the table.
    byId("frame").scrollIntoView({ block: "nearest" });
  },
});
const dateTable = new Table(byId("dates"), DATE_COLUMNS, {
  className: ({ date }) => (!timeline.isWhole && timeline.chosen([{ date }]).length ? "selected" : ""),
  onSelect: (day) => timeline.toggle(day.date),
});

function showSummary() {
  const ships = data.ships.filter(KINDS[""]);
  const [dark, aside] = [countDark(ships, data.scenes), data.ships.length - ships.length];
  const unknown = countOf(ships, (ship) => !isCovered(ship));
  const untried = countOf(ships, (ship) => !known(ship.wake_found));
  const link = (kind, text) => element("button", { type: "button", className: kind, onclick: () => reset(kind) }, text);
  const terms = {
    "Scenes": data.errors.length ? element("a", { href: "#errors" }, `${data.summary.Scenes}: see the errors`) : data.summary.Scenes,
    "Not searched": data.summary["Not searched"],
    "Parts missing": data.summary["Parts missing"],
    "Ships": data.ships.length ? list(whole(ships.length), `of which ${whole(countOf(ships, (ship) => ship.wake_found))} with a wake`,
      untried && `and ${whole(untried)} where that is not known`) : data.summary.Ships,
    "Dark": known(dark) ? link("dark", list(whole(dark), unknown && `and ${whole(unknown)} without AIS coverage`))
      : ships.length && `unknown: ${ships.some((ship) => ship.ais_status) ? "no AIS coverage" : "AIS not matched"}`,
    "Set aside": aside && link("aside", whole(aside)),
    "Time": data.summary.Time,
    "Sea searched": data.summary["Sea searched"],
    "Reviewed": list(whole(countOf(data.ships, (ship) => ship.verdict?.review)), review.unsaved && `${whole(review.unsaved)} unsaved`),
  };
  byId("summary").replaceChildren(...Object.entries(terms).filter(([, value]) => value).map((pair) => term(...pair)));
  byId("save").disabled = !review.records.length;
}

function filter() {
  const unit = byId("unit").value;
  Object.assign(speedUnit, { name: unit, ms: unit === "kn" ? data.knotMs : 1 });
  const words = byId("search").value.toLowerCase().split(/\s+/).filter(Boolean);
  const [wake, reviewed, least] = [byId("wake").value, byId("reviewed").value, byId("speed").valueAsNumber];
  const matching = data.ships.filter(KINDS[byId("kind").value]).filter((ship) =>
    (!vessel || ship.mmsi === vessel) &&
    words.every((word) => ship.words.includes(word) || ship.verdict?.note?.toLowerCase().includes(word)) &&
    (!wake || String(ship.wake_found) === wake) &&
    (!reviewed || String(Boolean(ship.verdict?.review)) === reviewed) &&
    (Number.isNaN(least) || (known(ship.speed_ms) && inUnit(ship.speed_ms) >= least)));
  const scenes = timeline.chosen(data.scenes);
  const inPeriod = new Set(scenes);
  const current = matching.filter((ship) => inPeriod.has(ship.scene));
  chart?.show(current, scenes);
  const listed = byId("in-view").checked ? chart.inView(current) : current;
  byId("scroller").hidden = byId("by-date").checked;
  byId("date-scroller").hidden = !byId("by-date").checked;
  dateTable.show(timeline.show(matching));
  table.show(listed);
  const total = byId("kind").value in { aside: 1, all: 1 } ? `${whole(data.ships.length)} detections`
    : `${whole(countOf(data.ships, KINDS[""]))} ships`;
  byId("count").value = `${whole(listed.length)} of ${total}`;
  select(listed.includes(selected) ? selected : table.rows[0]);
}

// Clears every filter but the kind of detection, or one vessel.
function reset(kind, mmsi = null) {
  const unit = byId("unit").value;
  byId("filters").reset();
  [byId("unit").value, byId("kind").value, vessel] = [unit, kind, mmsi];
  Object.assign(byId("vessel"), { hidden: !mmsi, textContent: `MMSI ${mmsi} ✕` });
  timeline.change();
  if (mmsi) table.sortBy(SHIP_COLUMNS.find((column) => column.title === "Time (UTC)"), 1);
  chart?.joinInOrder(mmsi ? table.rows : []);
}

function select(ship, pan = false) {
  const isNew = ship !== selected;
  selected = ship;
  table.select(ship);
  chart?.select(ship, pan && !byId("in-view").checked);
  byId("ship-title").textContent = ship ? shortName(ship) : data.ships.length ? "No ship passes the filters" : "No ships";
  byId("detail").hidden = !ship;
  byId("previous").disabled = !ship || !table.neighbour(-1);
  byId("next").disabled = !ship || !table.neighbour(1);
  if (!ship) return tile.stopCorrecting();
  if (isNew) tile.show(ship);
  const sightings = ship.mmsi ? countOf(data.ships, (other) => other.mmsi === ship.mmsi && KINDS[""](other)) : 0;
  byId("history").hidden = sightings < 2;
  byId("history").replaceChildren(`This vessel's ${whole(sightings)} sightings `, element("kbd", {}, "H"));
  showVerdict();
}

function showVerdict() {
  const ship = selected;
  if (!ship) return;
  for (const name in VERDICT_WORDS) byId(name).ariaPressed = ship.verdict?.review === name;
  byId("withdraw").disabled = !ship.verdict?.review;
  const note = ship.verdict?.note ?? "";
  if (byId("note").value !== note) byId("note").value = note;
  const item = (className, name, meaning) => element("li", { className }, element("b", {}, name), ` ${meaning ?? ""}`);
  byId("flags").replaceChildren(
    ...(ship.standing === "dark" ? [item("dark", "dark", "AIS covers this place and time, and no vessel in it fits.")] : []),
    ...(ship.standing === "aside" ? [item("", "set aside", "It is left out of the counts.")] : []),
    ...ship.flags.map((flag) => item("", spaced(flag), Object.hasOwn(data.flagMeanings, flag) ? data.flagMeanings[flag] : "")));
  byId("facts").replaceChildren(...Object.entries(facts(ship)).filter(([, value]) => value).map((pair) => term(...pair)));
  tile.drawMarks();
}

function facts(ship) {
  const drawn = ship.verdict?.review === "corrected" ? ship.verdict : {};
  return {
    "Wake": list(wakeWord(ship), known(ship.wake_score) && `score ${measure(ship.wake_score, 1)}`),
    "Heading": measure(ship.heading_deg, 1, "°", ship.heading_sigma_deg),
    "Corrected to": measure(drawn.heading_deg, 1, "° heading") || measure(drawn.direction_deg, 1, "° from image up"),
    "Speed": speed(ship.speed_ms, ship.speed_sigma_ms),
    "Kelvin speed": speed(ship.kelvin_speed_ms),
    "AIS": list(spaced(ship.ais_status), ship.mmsi && `MMSI ${ship.mmsi}`, ship.ais_name, measure(ship.ais_distance_m, 0, " m away")),
    "AIS motion": list(measure(ship.ais_course_deg, 1, "°"), speed(ship.ais_speed_ms)),
    "Hull": list(measure(ship.length_m, 0, " m long"), measure(ship.width_m, 0, " m wide")),
    "Ship score": measure(ship.ship_score, 2),
    "Time": ship.time && `${ship.time} UTC`,
    "Imaged at": position(ship.lat, ship.lon),
    "True position": position(ship.true_lat, ship.true_lon),
    "Azimuth offset": measure(ship.azimuth_offset_m, 0, " m"),
    "Wake direction": measure(ship.direction_deg, 1, "° from up in the radar image"),
    "F-index": list(...ship.arms.map((arm) => `${data.armKinds[arm.kind].name} ${measure(arm.f_index, 2)}`)),
    "Pixel": `row ${measure(ship.row, 1)}, column ${measure(ship.col, 1)}`,
    "Scene": ship.scene_id,
    "Id": ship.ship_id,
  };
}

function step(move) {
  const next = table.neighbour(move);
  if (next) select(next, true);
}

function onKey(event) {
  const { key, target } = event;
  if ((event.ctrlKey || event.metaKey) && key === "s") return byId("save").click();
  if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing) return false;
  if (target.matches("textarea, [type=search], [type=number]")) {
    return key === "Escape" || (key === "Enter" && !event.shiftKey) ? target.blur() : false;
  }
  // Sliders and menus keep their own keys.
  if (target.matches("select") || (target.matches("[type=range]") && key.startsWith("Arrow"))) return false;
  const turn = event.shiftKey ? 10 : 1;
  const action = {
    ArrowDown: () => step(1),
    ArrowUp: () => step(-1),
    "[": () => timeline.shift(-1),
    "]": () => timeline.shift(1),
    "+": () => tile.map.zoomIn(0.5),
    "=": () => tile.map.zoomIn(0.5),
    "-": () => tile.map.zoomOut(0.5),
    0: () => tile.fit(),
    ...(tile.draft && {
      ArrowLeft: () => tile.rotate(-turn),
      ArrowRight: () => tile.rotate(turn),
      Enter: () => tile.accept(),
      Escape: () => byId("corrected").click(),
    }),
  }[key];
  if (action) return action();
  const control = [...document.querySelectorAll("[data-key]")].find((node) => node.dataset.key === key.toLowerCase());
  // A key that is held down must not pass judgement on ship after ship.
  if (!control?.offsetParent || (event.repeat && control.closest("#verdicts"))) return false;
  return control.matches("textarea") ? control.focus() : control.click();
}

addEventListener("keydown", (event) => onKey(event) === false || event.preventDefault());
byId("filters").oninput = filter;
byId("filters").onsubmit = (event) => event.preventDefault();
// After a choice with the mouse, the next key is meant for the ships.
for (const menu of document.querySelectorAll("select")) {
  menu.onpointerdown = () => (menu.onchange = () => menu.blur());
  menu.onblur = () => (menu.onchange = null);
}
byId("previous").onclick = () => step(-1);
byId("next").onclick = () => step(1);
byId("history").onclick = () => reset("", selected.mmsi);
byId("vessel").onclick = () => reset("");
byId("save").onclick = () => review.save();
byId("note").oninput = () => review.set(selected, { note: byId("note").value });
byId("withdraw").onclick = () => review.judge(selected, null);
for (const name of ["confirmed", "rejected", "not_a_ship"]) {
  byId(name).onclick = () => {
    tile.stopCorrecting();
    review.judge(selected, name);
    step(1);
  };
}
byId("corrected").onclick = () => {
  if (!tile.draft) return tile.correct((wake) => review.judge(selected, "corrected", wake));
  tile.stopCorrecting();
  tile.drawMarks();
};

byId("unit").value = data.knots ? "kn" : "m/s";
showSummary();
filter();
