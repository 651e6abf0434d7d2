// Traffic over time and space: the time slider, counts by date, and density per area searched.

const per1000 = (ships, km2) => (km2 ? (1000 * ships) / km2 : null);

const DATE_COLUMNS = [
  textColumn("Date (UTC)", 130, (day) => day.date),
  ...Object.entries({ Scenes: "scenes", "Searched, km²": "km2", Ships: "ships", "With a wake": "wakes", Dark: "dark" })
    .map(([title, key]) => numberColumn(title, 110, (day) => day[key])),
  numberColumn("Ships per 1,000 km²", 160, (day) => day.density, 1),
  textColumn("", null, () => ""),
];

// A ship goes by its scene's date, so that it is counted with the area in which it was found.
function tally(ships, scenes) {
  const measured = scenes.filter((scene) => known(scene.km2));
  const km2 = measured.length ? measured.reduce((sum, scene) => sum + scene.km2, 0) : null;
  return {
    km2,
    scenes: scenes.length,
    ships: ships.length,
    wakes: countOf(ships, (ship) => ship.wake_found),
    dark: countDark(ships, scenes),
    density: per1000(countOf(ships, (ship) => known(ship.scene.km2)), km2),
  };
}

function cellKey(lat, lon) {
  const { west, south, lon_step: lonStep, lat_step: latStep } = data.map.grid;
  return `${Math.floor((lat - south) / latStep)} ${Math.floor((lon - west) / lonStep)}`;
}

// Each pass over a cell adds to its area, so a place that is imaged often does not look busier.
function densityOf(ships, scenes) {
  const { west, south, lon_step: lonStep, lat_step: latStep } = data.map.grid;
  const cells = new Map();
  for (const { row, col, km2, shares } of scenes.flatMap((scene) => scene.searched ?? [])) {
    shares.forEach((line, i) => line.forEach((share, j) => {
      if (!share) return;
      const key = `${row + i} ${col + j}`;
      if (!cells.has(key)) {
        const corners = [0, 1].map((edge) => [south + (row + i + edge) * latStep, west + (col + j + edge) * lonStep]);
        cells.set(key, { corners, km2: 0, ships: 0 });
      }
      cells.get(key).km2 += share * km2;
    }));
  }
  for (const ship of ships) {
    const cell = ship.scene.searched && cells.get(cellKey(ship.lat, ship.lon));
    if (cell) cell.ships += 1;
  }
  for (const cell of cells.values()) cell.density = per1000(cell.ships, cell.km2);
  const busy = [...cells.values()].map((cell) => cell.density).filter(Boolean).sort((a, b) => a - b);
  const high = busy[Math.floor(0.9 * busy.length)] ?? 4;
  return { cells, step: Number((high / 4).toPrecision(1)) };
}

// One bar for each date that was searched: a date without a scene is not a date without ships.
class Timeline {
  constructor(onChange) {
    this.dates = [...new Set(data.scenes.map((scene) => scene.date).filter(Boolean))].sort();
    const last = this.dates.length - 1;
    byId("timeline").hidden = last < 1;
    byId("by-date-label").hidden = last < 0;
    this.onChange = onChange;
    // The handles stand between the bars.
    [this.from, this.to] = [byId("from"), byId("to")];
    for (const handle of [this.from, this.to]) handle.max = last + 1;
    this.choose(0, last);
    this.from.oninput = () => this.change(Math.min(this.first, last), Math.max(this.last, Math.min(this.first, last)));
    this.to.oninput = () => this.change(Math.min(this.first, Math.max(this.last, 0)), Math.max(this.last, 0));
    byId("bars").onclick = (event) => {
      const box = byId("bars").getBoundingClientRect();
      this.toggle(this.dates[Math.floor(((event.clientX - box.left) / box.width) * this.dates.length)]);
    };
  }

  get first() { return this.from.valueAsNumber; }
  get last() { return this.to.valueAsNumber - 1; }
  get isWhole() { return this.first === 0 && this.last === this.dates.length - 1; }

  choose(first = 0, last = this.dates.length - 1) {
    [this.from.value, this.to.value] = [first, last + 1];
  }

  change(first, last) {
    this.choose(first, last);
    this.onChange();
  }

  toggle(date) {
    const index = this.dates.indexOf(date);
    if (this.first === index && this.last === index) this.change();
    else if (index >= 0) this.change(index, index);
  }

  shift(step) {
    if (this.isWhole) this.toggle(this.dates.at(step > 0 ? 0 : -1));
    else if (this.dates[this.first + step] && this.dates[this.last + step]) this.change(this.first + step, this.last + step);
  }

  chosen(scenes) {
    const [first, last] = [this.dates[this.first], this.dates[this.last]];
    return this.isWhole ? scenes : scenes.filter(({ date }) => date >= first && date <= last);
  }

  // Returns each date's counts.
  show(ships) {
    const groups = new Map(this.dates.map((date) => [date, { ships: [], scenes: [] }]));
    for (const ship of ships) groups.get(ship.scene.date)?.ships.push(ship);
    for (const scene of data.scenes) groups.get(scene.date)?.scenes.push(scene);
    const days = [...groups].map(([date, group]) => ({ date, ...tally(group.ships, group.scenes) }));
    const top = Math.max(1, ...days.map((day) => day.ships));
    const bars = (key) =>
      svgElement("path", { class: key, d: days.map((day, x) => `M${x + 0.08} ${top}v${-(day[key] ?? 0)}h.84V${top}z`).join("") });
    const veil = (x, width) => svgElement("rect", { x, width, height: top });
    byId("bars").setAttribute("viewBox", `0 0 ${days.length || 1} ${top}`);
    byId("bars").replaceChildren(bars("ships"), bars("dark"), veil(0, this.first), veil(this.last + 1, days.length));

    const scenes = this.chosen(data.scenes);
    const inPeriod = new Set(scenes);
    const total = tally(ships.filter((ship) => inPeriod.has(ship.scene)), scenes);
    byId("period-text").replaceChildren(
      element("strong", {}, [...new Set([this.dates[this.first], this.dates[this.last]])].join(" to ")),
      list(`${whole(total.ships)} ships`, known(total.dark) && `${whole(total.dark)} dark`, measure(total.density, 1, " per 1,000 km²")));
    return days;
  }
}
