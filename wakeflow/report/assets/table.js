// A sortable table. Only the rows in view exist; two spacers stand for the rest.

const SPARE_ROWS = 8;
const ROWS_MEASURED = 12;

const textColumn = (title, width, value, text = value) => ({ title, width, value, text });
const numberColumn = (title, width, value, digits, unit) =>
  ({ title, width, value, numeric: true, text: (row) => (known(digits) ? measure(value(row), digits, unit) : whole(value(row))) });

const SHIP_COLUMNS = [
  { ...textColumn("Ship", 150, shipName, shortName), always: true },
  textColumn("Time (UTC)", 124, (ship) => ship.time, (ship) => ship.time?.slice(0, 16)),
  numberColumn("Length, m", 66, (ship) => ship.length_m),
  textColumn("Wake", 52, (ship) => ship.wake_found, wakeWord),
  numberColumn("Score", 54, (ship) => ship.wake_score, 1),
  data.map
    ? numberColumn("Heading", 76, (ship) => ship.heading_deg, 0, "°")
    : numberColumn("Direction", 84, (ship) => ship.direction_deg, 0, "°"),
  numberColumn(() => `Speed, ${speedUnit.name}`, 62, (ship) => inUnit(ship.speed_ms), 1),
  { ...textColumn("AIS", 92, (ship) => aisWord(ship)?.toString()), className: "ais" },
  { ...textColumn("Review", 80, (ship) => VERDICT_WORDS[ship.verdict?.review]), always: true },
  { ...textColumn("Flags", null, (ship) => ship.flags.map(spaced).join(", ")), className: "flags", always: true },
].filter((column) => column.always || data.ships.some((ship) => known(column.value(ship))));

class Table {
  // `bulk` ranks rows by how much text they hold: every row is as high as the fullest.
  constructor(table, columns, { onSelect, className, bulk = () => 0 }) {
    Object.assign(this, { table, columns, onSelect, className, bulk, scroller: table.parentElement, rows: [], fullest: [] });
    this.headers = columns.map((column) => {
      const button = element("button", { type: "button", onclick: () => this.sortBy(column) });
      const header = element("th", { className: column.numeric ? "number" : "", scope: "col" }, button);
      if (column.width) header.style.width = `${column.width}px`;
      return header;
    });
    table.createTHead().insertRow().append(...this.headers);
    this.body = table.createTBody();
    this.scroller.addEventListener("scroll", () => this.draw());
    new ResizeObserver(() => this.layOut()).observe(this.scroller);
  }

  sortBy(column, sign = column === this.sorted ? -this.sign : 1) {
    [this.sorted, this.sign] = [column, sign];
    this.headers.forEach((header, i) => {
      header.ariaSort = this.columns[i] !== column ? null : sign > 0 ? "ascending" : "descending";
    });
    this.show(this.rows);
  }

  show(rows) {
    this.titles = this.columns.map(({ title }) => (title.call ? title() : title));
    this.headers.forEach((header, i) => header.firstChild.replaceChildren(this.titles[i]));
    this.rows = [...rows];
    if (this.sorted) {
      const { compare } = new Intl.Collator("en", { numeric: true });
      const keyed = rows.map((row) => [this.sorted.value(row), row]);
      // What was not measured comes last, whichever way the rest runs.
      keyed.sort(([a], [b]) => {
        if (!known(a) || !known(b)) return known(b) - known(a);
        return this.sign * (typeof a === "string" ? compare(a, b) : a - b);
      });
      this.rows = keyed.map(([, row]) => row);
    }
    const bulks = new Map(rows.map((row) => [this.bulk(row), row]));
    this.fullest = [...bulks].sort(([a], [b]) => b - a).slice(0, ROWS_MEASURED).map(([, row]) => row);
    this.scroller.scrollTop = 0;
    this.layOut();
  }

  layOut() {
    this.table.style.removeProperty("--row");
    this.body.replaceChildren(...this.fullest.map((row) => this.row(row)));
    this.rowHeight = Math.max(28, ...[...this.body.rows].map((row) => Math.ceil(row.getBoundingClientRect().height)));
    this.table.style.setProperty("--row", `${this.rowHeight}px`);
    this.draw();
    this.reveal();
  }

  select(row) {
    this.selected = row;
    this.reveal();
    this.draw();
  }

  reveal() {
    const top = this.rows.indexOf(this.selected) * this.rowHeight;
    const lowest = top + this.rowHeight + this.table.tHead.offsetHeight - this.scroller.clientHeight;
    if (top >= 0) this.scroller.scrollTop = Math.min(Math.max(this.scroller.scrollTop, lowest), top);
  }

  neighbour(step) {
    return this.rows[this.rows.indexOf(this.selected) + step];
  }

  draw() {
    const first = Math.max(Math.floor(this.scroller.scrollTop / this.rowHeight) - SPARE_ROWS, 0);
    const count = Math.ceil(this.scroller.clientHeight / this.rowHeight) + 2 * SPARE_ROWS;
    const rows = this.rows.slice(first, first + count);
    const spacer = (size) => element("tr", { style: `height: ${Math.max(size, 0) * this.rowHeight}px` });
    this.body.replaceChildren(
      spacer(first), ...rows.map((row) => this.row(row)), spacer(this.rows.length - first - rows.length));
  }

  row(row) {
    const cells = this.columns.map((column, i) => {
      const cell = element("td", { className: column.className ?? (column.numeric ? "number" : "") }, column.text(row) ?? "");
      cell.dataset.title = this.titles[i];
      return cell;
    });
    const className = `row ${this.className(row)}${row === this.selected ? " selected" : ""}`;
    return element("tr", { className, onclick: () => this.onSelect(row) }, ...cells);
  }
}
