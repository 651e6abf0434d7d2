// The selected ship: its tile with the arms over it, and what was measured.

function svgElement(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

class ShipDetail {
  constructor(data, onSwitch) {
    this.armKinds = data.armKinds;
    this.hiddenKinds = new Set();
    for (const [kind, { name, colour }] of Object.entries(data.armKinds)) {
      const box = element("input", { type: "checkbox", checked: true, name: kind });
      box.addEventListener("change", () => {
        this.hiddenKinds[box.checked ? "delete" : "add"](kind);
        this.drawPicture();
        onSwitch(this.hiddenKinds);
      });
      byId("switches").append(element("label", {}, box, element("i", { style: `background: ${colour}` }), name));
    }
  }

  show(ship) {
    this.ship = ship;
    byId("ship-title").textContent = ship ? shortName(ship) : "No ships";
    byId("picture").hidden = byId("switches").hidden = !ship;
    if (!ship) return;
    this.drawPicture();
    byId("flags").replaceChildren(...ship.flags.split(",").filter(Boolean).map((flag) => element("span", {}, flag)));
    const facts = Object.entries(this.facts(ship)).filter(([, value]) => value);
    byId("facts").replaceChildren(...facts.map(([name, value]) => term(name, value)));
  }

  facts(ship) {
    const list = (...parts) => parts.filter(Boolean).join(", ");
    const arms = ship.arms.map((arm) => `${this.armKinds[arm.kind].name} ${measure(arm.f_index, 2)}`);
    return {
      "Wake": list(wakeWord(ship), known(ship.wake_score) && `score ${measure(ship.wake_score, 1)}`),
      "Heading": measure(ship.heading_deg, 1, "°", ship.heading_sigma_deg),
      "Speed": list(measure(ship.speed_ms, 1, " m/s", ship.speed_sigma_ms),
        known(ship.speed_ms) && measure(ship.speed_ms * 3600 / 1852, 1, " knots")),
      "Kelvin speed": measure(ship.kelvin_speed_ms, 1, " m/s"),
      "Hull": list(measure(ship.length_m, 0, " m long"), measure(ship.width_m, 0, " m wide")),
      "Time": ship.time && `${ship.time} UTC`,
      "Imaged at": position(ship.lat, ship.lon),
      "True position": position(ship.true_lat, ship.true_lon),
      "Azimuth offset": measure(ship.azimuth_offset_m, 0, " m"),
      "Wake direction": measure(ship.direction_deg, 1, "° from image up"),
      "F-index": list(...arms),
      "AIS": list(ship.ais_status?.replaceAll("_", " "), ship.mmsi && `MMSI ${ship.mmsi}`, ship.ais_name,
        measure(ship.ais_distance_m, 0, " m away")),
      "AIS motion": list(measure(ship.ais_course_deg, 1, "°"), measure(ship.ais_speed_ms, 1, " m/s")),
      "Pixel": `row ${measure(ship.row, 1)}, column ${measure(ship.col, 1)}`,
      "Scene": ship.scene_id,
      "Id": ship.ship_id,
    };
  }

  drawPicture() {
    const { tile, arms, row, col } = this.ship;
    if (!tile) {
      byId("picture").replaceChildren("No tile was stored");
      return;
    }
    const lines = arms.filter((arm) => !this.hiddenKinds.has(arm.kind)).map(({ kind, ends: [[y1, x1], [y2, x2]] }) =>
      svgElement("line", { x1, y1, x2, y2, class: kind, stroke: this.armKinds[kind].colour }));
    const ring = svgElement("circle", { cx: col, cy: row, r: tile.box[2] / 22, stroke: "#22d3ee" });
    byId("picture").replaceChildren(
      element("img", { src: tile.url, alt: "The radar image around the ship" }),
      svgElement("svg", { viewBox: tile.box.join(" ") }, ...lines, ring));
  }
}
