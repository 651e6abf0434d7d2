// The map: coast, radar pictures, density, and the ships on one canvas, which stays quick where layers would not.

const SPEED_COLOURS = ["#2563eb", "#7c3aed", "#c026d3", "#f97316", "#facc15"];
const DENSITY_COLOURS = ["#ffffe5", "#fee391", "#fe9929", "#cc4c02", "#662506"];
const [UNKNOWN_COLOUR, DARK_COLOUR] = ["#64748b", "#ef233c"];
const MAX_SHIPS_WITH_ARMS = 300;
const MAX_RADAR_PICTURES = 12;
const CLICK_PX = 12;

const speedStep = () => (speedUnit.name === "kn" ? 5 : 3);
const stepColour = (colours, steps) => colours[Math.max(0, Math.min(Math.floor(steps), colours.length - 1))];
const speedColour = (ms) => (known(ms) ? stepColour(SPEED_COLOURS, inUnit(ms) / speedStep()) : UNKNOWN_COLOUR);

function ramp(title, colours, step) {
  const cells = colours.map((colour, i) =>
    element("span", { style: `border-color: ${colour}` }, `${Number((i * step).toPrecision(3))}${i === colours.length - 1 ? "+" : ""}`));
  return element("div", {}, title, element("div", { className: "ramp" }, ...cells));
}

class ShipMap {
  constructor(onSelect, onMove) {
    const options = { zoomSnap: 0.25, maxZoom: 16, attributionControl: false, zoomAnimation: false, keyboard: false };
    const map = (this.map = L.map("map", options));
    map.fitBounds(data.map.bounds, { padding: [16, 16], maxZoom: 14 });
    // The coastline ends some way beyond the scenes, and past its edge land would look like sea.
    map.setMinZoom(Math.max(map.getZoom() - 2, 0));
    ["land", "radar", "outlines", "ships"].forEach((name, i) => (map.createPane(name).style.zIndex = 300 + i));
    const land = { renderer: L.canvas({ pane: "land" }), fillColor: "#f0ebdd", fillOpacity: 1, color: "#b5ac94" };
    L.polygon(data.map.land, { ...land, weight: 0.8, interactive: false }).addTo(map);
    this.outlineStyle = { renderer: L.canvas({ pane: "outlines" }), interactive: false };
    this.footprints = L.polyline([], { ...this.outlineStyle, color: "#3b82f6", weight: 1, opacity: 0.55 }).addTo(map);
    this.track = L.polyline([], { ...this.outlineStyle, color: "#0ea5e9", weight: 2, dashArray: "5 5" }).addTo(map);
    this.canvas = map.getPane("ships").appendChild(element("canvas"));
    this.ring = L.circleMarker([0, 0], { radius: 17, color: "#06b6d4", weight: 2.5, fill: false, interactive: false });
    this.pictures = new Map();
    this.addLegend();
    if (data.map.isOsm) L.control.attribution({ prefix: "Coastline © OpenStreetMap contributors" }).addTo(map);
    L.control.scale({ imperial: false }).addTo(map);

    // Positions at zoom 0, which only need scaling.
    for (const ship of data.ships) ship.point = known(ship.lat) ? map.project([ship.lat, ship.lon], 0) : null;
    Object.assign(this, { ships: [], scenes: [], drawn: [], hiddenKinds: new Set(), tooltip: L.tooltip({ offset: [10, 0] }) });
    map.on("zoom", () => this.draw());
    map.on("moveend", () => {
      this.draw();
      this.showPictures();
      onMove();
    });
    map.on("click", (event) => {
      const ship = this.shipAt(event.containerPoint);
      if (ship) onSelect(ship);
    });
    map.on("mousemove", (event) => this.hover(event));
    map.on("mouseout", () => this.tooltip.remove());
    new ResizeObserver(() => map.invalidateSize()).observe(byId("map"));
  }

  addLegend() {
    const toggle = (id, text, checked, key) => element("label", { hidden: !data.scenes.some((scene) => scene[key]) },
      element("input", { id, type: "checkbox", checked, onchange: () => this.show(this.ships, this.scenes) }), text);
    this.key = element("div");
    const legend = element("details", { className: "legend", open: innerWidth > 700 },
      element("summary", {}, "Key and layers"), this.key,
      toggle("radar", "Radar image", true, "picture"), toggle("density", "Density", false, "searched"));
    L.DomEvent.disableClickPropagation(legend);
    Object.assign(L.control({ position: "topright" }), { onAdd: () => legend }).addTo(this.map);
  }

  show(ships, scenes) {
    [this.ships, this.scenes] = [ships, scenes];
    this.footprints.setLatLngs(scenes.flatMap((scene) => scene.outline ?? []));
    this.density = byId("density").checked ? densityOf(ships, scenes) : null;
    const unmapped = this.density && countOf(scenes, (scene) => scene.outline && !scene.searched);
    this.key.replaceChildren(...(this.density
      ? [ramp("Ships per 1,000 km² searched", DENSITY_COLOURS, this.density.step), "Unshaded: not searched.",
        unmapped ? ` Without ${whole(unmapped)} of the scenes: their searched area is unknown.` : ""]
      : [ramp(`Speed, ${speedUnit.name}`, SPEED_COLOURS, speedStep()), "Arrow: heading. Grey: no speed.",
        element("div", { className: "dark" }, "◯ Dark: no AIS")]));
    this.draw();
    this.showPictures();
  }

  // The latest few in view, with the selected ship's on top.
  showPictures() {
    const view = this.map.getBounds();
    const seen = this.scenes.filter(({ picture }) => byId("radar").checked && picture && view.intersects(picture.bounds));
    const own = seen.filter((scene) => scene === this.selected?.scene);
    const wanted = [...seen.filter((scene) => scene !== own[0]), ...own].slice(-MAX_RADAR_PICTURES);
    for (const [scene, layer] of this.pictures) if (!wanted.includes(scene)) layer.remove();
    wanted.forEach((scene, order) => {
      const { url, bounds } = scene.picture;
      if (!this.pictures.has(scene)) this.pictures.set(scene, L.imageOverlay(url, bounds, { pane: "radar" }));
      this.pictures.get(scene).addTo(this.map).setZIndex(order);
    });
  }

  select(ship, pan) {
    this.selected = ship;
    this.showPictures();
    if (!ship?.point) return this.ring.remove();
    this.ring.setLatLng([ship.lat, ship.lon]).addTo(this.map);
    if (pan) this.map.panInside([ship.lat, ship.lon], { padding: [30, 30], animate: false });
  }

  joinInOrder(ships) {
    const points = ships.filter((ship) => ship.point).map((ship) => [ship.lat, ship.lon]);
    this.track.setLatLngs(points);
    if (points.length) this.map.fitBounds(points, { padding: [40, 40], maxZoom: this.map.getZoom(), animate: false });
  }

  inView(ships) {
    const bounds = this.map.getBounds();
    return ships.filter((ship) => ship.point && bounds.contains([ship.lat, ship.lon]));
  }

  shipAt({ x, y }) {
    let [nearest, least] = [null, CLICK_PX];
    for (const mark of this.drawn) {
      const distance = Math.hypot(mark.x - x, mark.y - y);
      if (distance <= least) [nearest, least] = [mark.ship, distance];
    }
    return nearest;
  }

  hover({ containerPoint, latlng }) {
    const ship = this.shipAt(containerPoint);
    const cell = this.density?.cells.get(cellKey(latlng.lat, latlng.lng));
    const text = ship ? list(shortName(ship), ship.standing === "dark" && "dark", speed(ship.speed_ms))
      : cell && `${whole(cell.ships)} in ${whole(cell.km2)} km² searched`;
    byId("map").style.cursor = ship ? "pointer" : "";
    if (text) this.tooltip.setLatLng(latlng).setContent(element("span", {}, text)).addTo(this.map);
    else this.tooltip.remove();
  }

  draw() {
    const { map, canvas } = this;
    const [size, scale] = [map.getSize(), 2 ** map.getZoom()];
    const corner = map.containerPointToLayerPoint([0, 0]);
    const origin = corner.add(map.getPixelOrigin());
    L.DomUtil.setPosition(canvas, corner);
    Object.assign(canvas, { width: size.x * devicePixelRatio, height: size.y * devicePixelRatio });
    canvas.style.width = `${size.x}px`;
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    this.drawn = this.ships.filter((ship) => ship.point)
      .map((ship) => ({ ship, x: ship.point.x * scale - origin.x, y: ship.point.y * scale - origin.y }))
      .filter(({ x, y }) => x > -20 && y > -20 && x < size.x + 20 && y < size.y + 20);
    const crowded = this.drawn.length > MAX_SHIPS_WITH_ARMS;
    if (this.density) {
      this.drawDensity(pen);
      if (crowded) return (this.drawn = []);
    }
    if (!crowded) this.drawArms(pen);
    this.drawShips(pen, crowded);
  }

  drawDensity(pen) {
    pen.globalAlpha = 0.75;
    for (const cell of this.density.cells.values()) {
      const [a, b] = cell.corners.map((corner) => this.map.latLngToContainerPoint(corner));
      pen.fillStyle = stepColour(DENSITY_COLOURS, cell.density / this.density.step);
      pen.fillRect(a.x, a.y, b.x - a.x, b.y - a.y);
    }
    pen.globalAlpha = 1;
  }

  drawArms(pen) {
    pen.lineWidth = 1.5;
    for (const { line, kind } of this.drawn.flatMap(({ ship }) => ship.arms)) {
      if (!line || this.hiddenKinds.has(kind)) continue;
      pen.beginPath();
      for (const { x, y } of line.map((end) => this.map.latLngToContainerPoint(end))) pen.lineTo(x, y);
      pen.strokeStyle = data.armKinds[kind].colour;
      pen.stroke();
    }
  }

  drawShips(pen, crowded) {
    const radius = crowded ? 5 : 10;
    Object.assign(pen, { lineWidth: 2, lineJoin: "round", strokeStyle: "#fff" });
    for (const { ship, x, y } of this.drawn) {
      pen.beginPath();
      if (known(ship.heading_deg)) {
        const angle = (ship.heading_deg * Math.PI) / 180;
        const [sin, cos] = [Math.sin(angle) * radius, Math.cos(angle) * radius];
        for (const [right, ahead] of [[0, 1], [0.58, -0.8], [0, -0.4], [-0.58, -0.8]]) {
          pen.lineTo(x + right * cos + ahead * sin, y + right * sin - ahead * cos);
        }
        pen.closePath();
      } else pen.arc(x, y, 0.4 * radius, 0, 2 * Math.PI);
      pen.globalAlpha = ship.standing === "aside" ? 0.45 : 1;
      pen.fillStyle = speedColour(ship.speed_ms);
      if (!crowded) pen.stroke();
      pen.fill();
    }
    Object.assign(pen, { lineWidth: crowded ? 1 : 2, strokeStyle: DARK_COLOUR, globalAlpha: 1 });
    for (const { x, y } of this.drawn.filter(({ ship }) => ship.standing === "dark")) {
      pen.beginPath();
      pen.arc(x, y, 1.3 * radius, 0, 2 * Math.PI);
      pen.stroke();
    }
  }
}
