// Everything is drawn on one canvas, which stays quick where thousands of elements would not.

const SPEED_COLOURS = ["#0d0887", "#6a00a8", "#b12a90", "#e16462", "#f89540"];
const SPEED_STEP_MS = 3;
const UNKNOWN_COLOUR = "#64748b";
const MAX_SHIPS_WITH_ARMS = 300;

function speedColour(speed) {
  if (!known(speed)) return UNKNOWN_COLOUR;
  return SPEED_COLOURS[Math.max(0, Math.min(Math.floor(speed / SPEED_STEP_MS), SPEED_COLOURS.length - 1))];
}

// Leaflet has no rotated canvas marker, so this replaces the circle's outline and keeps the rest.
const Arrow = L.CircleMarker.extend({
  _updatePath() {
    const renderer = this._renderer;
    if (!renderer._drawing || this._empty()) return;
    const angle = (this.options.heading * Math.PI) / 180;
    const [sin, cos] = [Math.sin(angle) * this._radius, Math.cos(angle) * this._radius];
    renderer._ctx.beginPath();
    for (const [right, ahead] of [[0, 1], [0.58, -0.8], [0, -0.4], [-0.58, -0.8]]) {
      renderer._ctx.lineTo(this._point.x + right * cos + ahead * sin, this._point.y + right * sin - ahead * cos);
    }
    renderer._ctx.closePath();
    renderer._fillStroke(renderer._ctx, this);
  },
});

function speedLegend() {
  const share = 100 / SPEED_COLOURS.length;
  const ramp = element("div", { className: "ramp" });
  const stops = SPEED_COLOURS.map((colour, i) => `${colour} ${i * share}% ${(i + 1) * share}%`);
  ramp.style.background = `linear-gradient(to right, ${stops})`;
  const ticks = [...SPEED_COLOURS.map((_, i) => String(i * SPEED_STEP_MS)), "+"];
  const control = L.control({ position: "topright" });
  control.onAdd = () =>
    element("div", { className: "legend" },
      "Speed, m/s", ramp,
      element("div", { className: "ticks" }, ...ticks.map((tick) => element("span", {}, tick))),
      element("div", {}, "Arrow: heading. Grey: no speed."));
  return control;
}

class ShipMap {
  constructor(data, onSelect, onMove) {
    this.armKinds = data.armKinds;
    this.map = L.map("map", { preferCanvas: true, zoomSnap: 0.25, maxZoom: 16, attributionControl: false });
    this.map.fitBounds(data.map.bounds, { padding: [24, 24], maxZoom: 14 });
    // The coastline ends some way beyond the scenes, and past its edge land would look like sea.
    this.map.setMinZoom(Math.max(this.map.getZoom() - 2, 0));
    this.map.createPane("ground").style.zIndex = 300;
    const ground = { renderer: L.canvas({ pane: "ground" }), interactive: false };
    L.polygon(data.map.land, { ...ground, fillColor: "#f0ebdd", fillOpacity: 1, color: "#b5ac94", weight: 0.8 })
      .addTo(this.map);
    for (const rings of data.map.footprints) {
      L.polyline(rings, { ...ground, color: "#3b82f6", weight: 1, opacity: 0.55 }).addTo(this.map);
    }
    L.control.scale({ imperial: false }).addTo(this.map);
    speedLegend().addTo(this.map);

    const crowded = data.ships.length > 1000;
    const radius = crowded ? 6 : 10;
    const outline = { stroke: !crowded, color: "#fff", weight: 0.7 };
    this.markers = new Map();
    for (const ship of data.ships.filter((ship) => known(ship.lat))) {
      const style = { ...outline, fillColor: speedColour(ship.speed_ms), fillOpacity: 1, ship };
      this.markers.set(ship, known(ship.heading_deg)
        ? new Arrow([ship.lat, ship.lon], { ...style, radius, heading: ship.heading_deg })
        : L.circleMarker([ship.lat, ship.lon], { ...style, radius: radius * 0.4 }));
    }
    this.ships = L.featureGroup().addTo(this.map);
    this.ships.on("click", (event) => onSelect(event.propagatedFrom.options.ship));
    this.ships.bindTooltip((marker) => element("span", {}, shortName(marker.options.ship)));
    this.arms = L.layerGroup().addTo(this.map);
    this.ring = L.circleMarker([0, 0], { radius: 15, color: "#0369a1", weight: 2, fill: false, interactive: false });
    this.shown = [];
    this.hiddenKinds = new Set();
    this.map.on("moveend", () => {
      this.drawArms();
      onMove();
    });
  }

  show(ships) {
    this.shown = ships;
    const wanted = new Set(ships);
    for (const [ship, marker] of this.markers) {
      if (wanted.has(ship)) this.ships.addLayer(marker);
      else if (this.ships.hasLayer(marker)) this.ships.removeLayer(marker);
    }
    this.drawArms();
  }

  select(ship, pan) {
    if (!known(ship?.lat)) {
      this.ring.remove();
      return;
    }
    this.ring.setLatLng([ship.lat, ship.lon]).addTo(this.map);
    if (pan) this.map.panInside([ship.lat, ship.lon], { padding: [30, 30] });
  }

  inView(ships) {
    const bounds = this.map.getBounds();
    return ships.filter((ship) => known(ship.lat) && bounds.contains([ship.lat, ship.lon]));
  }

  hideArms(kinds) {
    this.hiddenKinds = kinds;
    this.drawArms();
  }

  drawArms() {
    this.arms.clearLayers();
    const ships = this.inView(this.shown);
    if (ships.length > MAX_SHIPS_WITH_ARMS) return;
    for (const arm of ships.flatMap((ship) => ship.arms)) {
      if (!arm.line || this.hiddenKinds.has(arm.kind)) continue;
      L.polyline(arm.line, { color: this.armKinds[arm.kind].colour, weight: 2, interactive: false })
        .addTo(this.arms).bringToBack();
    }
  }
}
