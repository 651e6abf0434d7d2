// The selected ship's tile: north-up where north is known, with zoom, stretch, arms, and a line to correct the wake.

const REVIEW_COLOUR = "#f0abfc";
// Black and white levels, as shares of the sea's range. The hulls lie above it.
const STRETCHES = { "Sea": [0, 1], "Faint wakes": [0.2, 0.62], "Hull": [0.3, 1 / data.seaWhite] };

const radians = (degrees) => (degrees * Math.PI) / 180;
const fromUp = (right, down) => ((Math.atan2(right, -down) * 180) / Math.PI + 360) % 360;

class TileView {
  constructor(onSwitch) {
    // Its units are metres from the ship, or pixels in an image without georeferencing.
    const options = { crs: L.CRS.Simple, zoomSnap: 0, minZoom: -12, attributionControl: false, keyboard: false };
    this.map = L.map("picture", { ...options, zoomAnimation: false, doubleClickZoom: false }).setView([0, 0], 0);
    this.scale = L.control.scale({ imperial: false });
    this.svg = svgElement("svg", {});
    this.overlay = L.svgOverlay(this.svg, [[0, 0], [1, 1]]).addTo(this.map);
    this.map.on("click", ({ latlng }) => this.draft && this.point(latlng, true));
    this.map.on("mousemove", ({ latlng }) => this.draft?.hasApex && this.point(latlng, false));
    new ResizeObserver(() => this.fit()).observe(byId("picture"));

    this.hiddenKinds = new Set();
    const boxes = Object.entries(data.armKinds).map(([kind, { name, colour }]) => {
      const box = element("input", { type: "checkbox", checked: true, name: kind });
      byId("arms").before(element("label", {}, box, element("i", { style: `background: ${colour}` }), name));
      return box;
    });
    byId("switches").onchange = () => {
      this.hiddenKinds = new Set(boxes.filter((box) => !box.checked).map((box) => box.name));
      this.isBare = this.hiddenKinds.size === boxes.length;
      byId("arms").firstChild.data = this.isBare ? "Show " : "Hide ";
      this.drawMarks();
      onSwitch(this.hiddenKinds);
    };
    byId("arms").onclick = () => {
      for (const box of boxes) box.checked = this.isBare;
      byId("switches").onchange();
    };
    byId("stretch").oninput = () => this.stretch();
    byId("preset").onclick = () => this.nextPreset();
    this.preset = -1;
    this.nextPreset();
  }

  nextPreset() {
    const presets = Object.entries(STRETCHES);
    const [name, levels] = presets[++this.preset % presets.length];
    [byId("black").value, byId("white").value] = levels.map((level) => level * data.seaWhite);
    byId("preset").firstChild.data = `${name} `;
    this.stretch();
  }

  stretch() {
    const black = byId("black").valueAsNumber;
    const gain = 1 / Math.max(byId("white").valueAsNumber - black, 0.01);
    byId("levels").firstChild.setAttribute("values", `${`${gain} 0 0 0 ${-black * gain} `.repeat(3)}0 0 0 1 0`);
  }

  show(ship) {
    const { tile } = (this.ship = ship);
    this.stopCorrecting();
    byId("frame").classList.toggle("empty", !tile);
    byId("corrected").disabled = !tile;
    byId("orientation").textContent = !tile ? "No tile was stored"
      : tile.steps ? "N ↑" : `As in the image, ${whole(tile.box[2])} px wide`;
    this.scale.remove();
    this.svg.replaceChildren();
    if (!tile) return;
    if (tile.steps) this.scale.addTo(this.map);
    // From (col, row) to (east, south).
    const [[colEast, colNorth], [rowEast, rowNorth]] = tile.steps ?? [[1, 0], [0, -1]];
    this.turn = new DOMMatrix([colEast, -colNorth, rowEast, -rowNorth, 0, 0]);
    this.toView = this.turn.translate(-ship.col, -ship.row);
    const [x, y, width, height] = tile.box;
    const corners = [[x, y], [x + width, y], [x, y + height], [x + width, y + height]]
      .map(([x, y]) => this.toView.transformPoint({ x, y }));
    this.bounds = L.latLngBounds(corners.map(({ x, y }) => [-y, x]));
    const [west, north] = [this.bounds.getWest(), this.bounds.getNorth()];
    this.svg.setAttribute("viewBox", [west, -north, this.bounds.getEast() - west, north - this.bounds.getSouth()].join(" "));
    this.marks = svgElement("g", { class: "marks" });
    const image = svgElement("image", { href: tile.url, x, y, width, height, filter: "url(#levels)" });
    this.svg.append(svgElement("g", { transform: this.toView.toString() }, image, this.marks));
    this.overlay.setBounds(this.bounds);
    this.fit();
    this.drawMarks();
  }

  fit() {
    if (!this.ship?.tile || !byId("picture").clientWidth) return;
    this.map.invalidateSize().setMinZoom(-12).setMaxZoom(12).fitBounds(this.bounds, { animate: false });
    this.map.setMinZoom(this.map.getZoom()).setMaxZoom(this.map.getZoom() + 4);
  }

  drawMarks() {
    const { tile, arms, row, col, verdict } = this.ship ?? {};
    if (!tile) return;
    const marks = arms.filter((arm) => !this.hiddenKinds.has(arm.kind)).map(({ kind, ends: [[y1, x1], [y2, x2]] }) =>
      svgElement("line", { x1, y1, x2, y2, class: kind, stroke: data.armKinds[kind].colour }));
    if (!this.isBare) marks.push(svgElement("circle", { cx: col, cy: row, r: tile.box[2] / 22, stroke: "#22d3ee" }));
    const drawn = this.draft ?? (verdict?.review === "corrected" && !this.isBare && verdict);
    if (drawn && known(drawn.apex_row)) {
      const [x1, y1, angle, length] = [drawn.apex_col, drawn.apex_row, radians(drawn.direction_deg), 0.4 * tile.box[2]];
      const [x2, y2] = [x1 + length * Math.sin(angle), y1 - length * Math.cos(angle)];
      marks.push(svgElement("line", { x1, y1, x2, y2, class: "review", stroke: REVIEW_COLOUR }),
        svgElement("circle", { cx: x1, cy: y1, r: tile.box[2] / 120, stroke: REVIEW_COLOUR }));
    }
    this.marks.replaceChildren(...marks);
  }

  // Correcting: one click sets the apex and the next the direction. The keys turn the line instead.
  correct(onDone) {
    const { verdict, row, col } = this.ship;
    const { apex_row = row, apex_col = col, direction_deg = 0 } = verdict?.review === "corrected" ? verdict : this.ship;
    this.draft = { apex_row, apex_col, direction_deg };
    this.onDone = onDone;
    byId("hint").textContent = "Click where the wake starts, then along it.\nOr turn it with ← → and press Enter. Esc cancels.";
    byId("frame").classList.add("correcting");
    this.drawMarks();
  }

  point({ lat, lng }, isClick) {
    const { x, y } = this.toView.inverse().transformPoint({ x: lng, y: -lat });
    const { draft } = this;
    if (!draft.hasApex) Object.assign(draft, { apex_row: y, apex_col: x, hasApex: true });
    else if (Math.hypot(x - draft.apex_col, y - draft.apex_row) > 1) {
      draft.direction_deg = fromUp(x - draft.apex_col, y - draft.apex_row);
      if (isClick) return this.accept();
    }
    this.drawMarks();
  }

  // Clockwise on the screen, which in a mirrored image is anticlockwise.
  rotate(degrees) {
    const { a, b, c, d } = this.turn;
    this.draft.direction_deg = (this.draft.direction_deg + Math.sign(a * d - b * c) * degrees + 360) % 360;
    this.drawMarks();
  }

  accept() {
    const { apex_row, apex_col, direction_deg } = this.draft;
    const ahead = this.turn.transformPoint({ x: -Math.sin(radians(direction_deg)), y: Math.cos(radians(direction_deg)) });
    const heading_deg = this.ship.tile.steps && fromUp(ahead.x, ahead.y);
    this.stopCorrecting();
    this.onDone({ apex_row, apex_col, direction_deg, heading_deg });
  }

  stopCorrecting() {
    this.draft = null;
    byId("hint").textContent = "";
    byId("frame").classList.remove("correcting");
  }
}
