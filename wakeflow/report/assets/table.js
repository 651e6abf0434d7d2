// Only the rows in view exist; two spacers stand for the rest.

const ROW_HEIGHT_PX = 30;
const SPARE_ROWS = 12;
const FLAGS_WIDTH_PX = 110;

const numeric = (title, key, digits, width) =>
  ({ title, width, numeric: true, value: (ship) => ship[key], text: (ship) => measure(ship[key], digits) });

const COLUMNS = [
  { title: "Ship", width: 150, value: shipName, text: shortName, always: true },
  { title: "Time (UTC)", width: 145, value: (ship) => ship.time, text: (ship) => ship.time?.slice(0, 16) },
  numeric("Length, m", "length_m", 0, 98),
  { title: "Wake", width: 68, value: (ship) => ship.wake_found, text: wakeWord },
  numeric("Score", "wake_score", 1, 70),
  numeric("Heading, °", "heading_deg", 0, 100),
  { ...numeric("Direction, °", "direction_deg", 0, 108), withoutMap: true },
  numeric("Speed, m/s", "speed_ms", 1, 106),
  { title: "MMSI", width: 96, value: (ship) => ship.mmsi, text: (ship) => ship.mmsi },
  { title: "Flags", value: (ship) => ship.flags, text: (ship) => ship.flags, always: true },
];

class ShipTable {
  constructor(data, onSelect) {
    this.onSelect = onSelect;
    this.columns = COLUMNS.filter((column) => column.always ||
      (!(column.withoutMap && data.map) && data.ships.some((ship) => known(column.value(ship)))));
    const longest = data.ships.reduce((most, ship) => Math.max(most, shortName(ship).length), 0);
    this.columns[0].width = Math.min(Math.max(32 + 8.5 * longest, this.columns[0].width), 360);
    const fixedWidth = this.columns.reduce((sum, column) => sum + (column.width ?? 0), 0);
    byId("ships").style.minWidth = `${fixedWidth + FLAGS_WIDTH_PX}px`;
    this.rows = [];
    this.scroller = byId("scroller");
    this.headers = this.columns.map((column) => {
      const button = element("button", { onclick: () => this.sortBy(column) }, column.title);
      const header = element("th", { className: column.numeric ? "number" : "", scope: "col" }, button);
      if (column.width) header.style.width = `${column.width}px`;
      return header;
    });
    byId("ships").tHead.rows[0].append(...this.headers);
    this.scroller.addEventListener("scroll", () => this.draw());
    this.scroller.addEventListener("keydown", (event) => this.step(event));
    new ResizeObserver(() => this.draw()).observe(this.scroller);
  }

  sortBy(column) {
    this.sign = column === this.sorted ? -this.sign : 1;
    this.sorted = column;
    this.headers.forEach((header, i) => {
      header.ariaSort = this.columns[i] !== column ? null : this.sign > 0 ? "ascending" : "descending";
    });
    this.show(this.rows);
  }

  show(ships) {
    this.rows = [...ships];
    if (this.sorted) {
      const { value } = this.sorted;
      const { compare } = new Intl.Collator("en", { numeric: true });
      // What was not measured comes last, whichever way the rest runs.
      this.rows.sort((first, second) => {
        const [a, b] = [value(first), value(second)];
        if (!known(a) || !known(b)) return known(b) - known(a);
        return this.sign * (typeof a === "string" ? compare(a, b) : a - b);
      });
    }
    this.scroller.scrollTop = 0;
    this.draw();
  }

  select(ship) {
    this.selected = ship;
    const top = this.rows.indexOf(ship) * ROW_HEIGHT_PX;
    const lowest = top + 2 * ROW_HEIGHT_PX - this.scroller.clientHeight;
    if (top >= 0) this.scroller.scrollTop = Math.min(Math.max(this.scroller.scrollTop, lowest), top);
    this.draw();
  }

  step(event) {
    const move = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!move) return;
    event.preventDefault();
    const next = this.rows[this.rows.indexOf(this.selected) + move];
    if (next) this.onSelect(next);
  }

  draw() {
    const first = Math.max(Math.floor(this.scroller.scrollTop / ROW_HEIGHT_PX) - SPARE_ROWS, 0);
    const count = Math.ceil(this.scroller.clientHeight / ROW_HEIGHT_PX) + 2 * SPARE_ROWS;
    const ships = this.rows.slice(first, first + count);
    const spacer = (rows) => element("tr", { style: `height: ${Math.max(rows, 0) * ROW_HEIGHT_PX}px` });
    byId("ships").tBodies[0].replaceChildren(
      spacer(first), ...ships.map((ship) => this.row(ship)), spacer(this.rows.length - first - ships.length));
  }

  row(ship) {
    const cells = this.columns.map((column) =>
      element("td", { className: column.numeric ? "number" : "" }, String(column.text(ship) ?? "")));
    const className = ship === this.selected ? "ship selected" : "ship";
    return element("tr", { className, title: ship.ship_id, onclick: () => this.onSelect(ship) }, ...cells);
  }
}
