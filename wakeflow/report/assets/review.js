// Verdicts and notes. The browser keeps each as it is made, and a file carries them to the catalogue.

class Review {
  constructor(onChange) {
    this.onChange = onChange;
    this.prefix = `wakeflow ${data.catalogueKey} `;
    this.made = new Map();
    this.load();
    // Another tab on the same catalogue.
    addEventListener("storage", () => {
      this.load();
      onChange();
    });
    addEventListener("beforeunload", (event) => this.isForgetful && this.unsaved && event.preventDefault());
  }

  // With the position, because a scene that is reprocessed may give an id to another ship.
  key({ ship_id, row, col }) {
    return `${this.prefix}${Math.round(row)} ${Math.round(col)} ${ship_id}`;
  }

  load() {
    this.tryStorage(() => {
      for (const key of Object.keys(localStorage).filter((key) => key.startsWith(this.prefix))) {
        this.made.set(key, JSON.parse(localStorage.getItem(key)));
      }
    });
    for (const ship of data.ships) this.apply(ship);
  }

  tryStorage(action) {
    try {
      action();
    } catch {
      this.isForgetful = true;
      byId("storage-warning").hidden = false;
    }
  }

  // The later of the browser's and the catalogue's.
  apply(ship) {
    const made = this.made.size ? this.made.get(this.key(ship))?.entry : null;
    ship.verdict = made && !(ship.imported?.time >= made.time) ? made : ship.imported;
    const review = ship.verdict?.review;
    ship.standing = review === "not_a_ship" ? "aside" : review ? ship.standing_if_ship : ship.standing_unreviewed;
  }

  keep(key, record) {
    this.made.set(key, record);
    this.tryStorage(() => localStorage.setItem(key, JSON.stringify(record)));
  }

  set(ship, changes) {
    const { ship_id, scene_id, row, col, lat, lon } = ship;
    const place = { ship_id, scene_id, row, col, lon: lon > 180 ? lon - 360 : lon, lat };
    const entry = { review: null, note: "", ...ship.verdict, ...place, ...changes, time: new Date().toISOString() };
    this.keep(this.key(ship), { entry, isSaved: false });
    this.apply(ship);
    this.onChange();
  }

  judge(ship, review, wake = review === "confirmed" && ship.wake_found ? ship : {}) {
    const { direction_deg, apex_row, apex_col, heading_deg } = wake;
    this.set(ship, { review, direction_deg, apex_row, apex_col, heading_deg });
  }

  // Those of this report's scenes, also where reprocessing has moved the ship.
  get records() {
    return [...this.made].filter(([, { entry }]) => sceneById.has(entry.scene_id));
  }

  get unsaved() {
    return countOf(this.records, ([, record]) => !record.isSaved);
  }

  save() {
    const reviews = this.records.map(([, { entry }]) => entry).sort((a, b) => a.time.localeCompare(b.time));
    const text = JSON.stringify({ wakeflow_review: 1, catalogue: data.title, reviews }, null, 1);
    const href = URL.createObjectURL(new Blob([text], { type: "application/json" }));
    element("a", { href, download: "review.json" }).click();
    for (const [key, { entry }] of this.records) this.keep(key, { entry, isSaved: true });
    this.onChange();
  }
}
