// A tile for each bed, in a place that it keeps.

import { fill, h, setText } from "../base/dom.js";
import { admit } from "../bed/moves.js";
import { upload } from "../bed/upload.js";
import { request } from "../shell/api.js";
import { recall, remember } from "../shell/memory.js";
import { onAbort, repeat } from "../shell/pacing.js";
import { button, unlessRefused } from "../shell/widgets.js";
import { fitGrid } from "./layout.js";
import { EmptyTile, Tile } from "./tile.js";
import { welcome } from "./welcome.js";

const SPARK_H = 3;
const SPARK_POINTS = 90;
const SPARK_PAUSE_S = 30;
const naturally = new Intl.Collator("en", { numeric: true }).compare;

class Ward {
  tiles = new Map();

  constructor(app, signal) {
    Object.assign(this, { app, signal, grid: h("div.tiles"), guide: welcome(), count: h("p.note") });
    // The demo's beds must not hold places in a real ward that is later served from the same address.
    this.placesKey = app.session.demo ? "demo-beds" : "beds";
    this.places = new Set(recall(this.placesKey));
  }

  show() {
    const { beds } = this.app.watch;
    for (const bed of beds) this.places.add(bed.bed);
    [this.guide.hidden, this.grid.hidden] = [beds.length > 0, !beds.length];
    const changed = [...this.places].filter((name) => this.renew(name));
    if (changed.length) this.arrange();
    for (const bed of beds) this.tiles.get(bed.bed).show(bed);
    const counted = `${beds.length} ${beds.length === 1 ? "bed" : "beds"}. Small trends show the last ${SPARK_H} h.`;
    setText(this.count, beds.length ? counted : "");
  }

  renew(name) {
    const [bed, tile] = [this.app.watch.bed(name), this.tiles.get(name)];
    if (tile && tile.stay === bed?.stay.id) return false;
    tile?.root.remove();
    this.tiles.set(name, bed ? new Tile(bed, this.app) : new EmptyTile(name, () => this.remove(name)));
    return true;
  }

  remove(name) {
    this.tiles.get(name).root.remove();
    this.tiles.delete(name);
    this.places.delete(name);
    this.arrange();
  }

  arrange() {
    // First, so that new tiles are laid out once.
    this.fit();
    for (const [place, name] of [...this.places].sort(naturally).entries()) {
      const [present, { root }] = [this.grid.children[place] ?? null, this.tiles.get(name)];
      if (present !== root) this.grid.insertBefore(root, present);
    }
    remember(this.placesKey, [...this.places]);
    this.refreshSparks?.();
  }

  fit() {
    if (this.grid.clientWidth) fitGrid(this.grid, this.places.size);
  }

  async drawSparks() {
    const query = { seconds: SPARK_H * 3600, points: SPARK_POINTS };
    for (const item of (await request("ward/trends", { query, signal: this.signal })).items) {
      const tile = this.tiles.get(item.bed);
      if (tile?.stay === item.stay) tile.vitals.drawSparks(item);
    }
  }
}

export function showWard(root, app, signal) {
  const ward = new Ward(app, signal);
  document.title = "Ward · neurobeat";
  const buttons = [
    button("Admit a patient", () => admit(app, null, signal)),
    button("Upload a recording", () => upload(app)),
  ];
  fill(
    root,
    h("div.heading", h("h1", "Ward"), ward.count, app.mayAct && h("div.buttons", buttons)),
    ward.grid,
    ward.guide,
  );
  // A history that is still being loaded fills in sooner.
  const pauseS = () =>
    app.watch.beds.some((bed) => bed.age_s > 60 && bed.age_s < SPARK_H * 3600 && !bed.technical_alerts.length)
      ? 5
      : SPARK_PAUSE_S;
  // Asked for first, so that the service works on them while the tiles are built.
  const refreshSparks = repeat(() => ward.drawSparks().catch(unlessRefused), pauseS, signal);
  app.watch.follow(() => ward.show(), signal);
  ward.refreshSparks = refreshSparks;
  app.watch.addEventListener("back", refreshSparks, { signal });
  const observer = new ResizeObserver(() => ward.fit());
  observer.observe(ward.grid);
  onAbort(signal, () => observer.disconnect());
}
