// The ward view: a grid with one tile for each bed.

import { h, remPx, setChildren, setText } from "../base/dom.js";
import { openAdmitDialog } from "../bed/admissions.js";
import { openUploadDialog } from "../bed/upload.js";
import { ignoreRequestError, request } from "../shell/api.js";
import { loadSetting, saveSetting } from "../shell/storage.js";
import { onAbort, poll } from "../shell/timers.js";
import { button } from "../shell/widgets.js";
import { EmptyTile, Tile } from "./tile.js";
import { welcomeCard } from "./welcome.js";

const SPARKLINE_HOURS = 3;
const SPARKLINE_POINTS = 90;
const SPARKLINE_POLL_S = 30;
const BACKFILL_POLL_S = 5;
// Aspect ratios are width over height.
const TILE_ASPECT_RATIO = 1.3;
const MIN_TILE_ASPECT_RATIO = 1.1;
const MIN_TILE_WIDTH_REM = 14;
const MAX_TILE_WIDTH_REM = 48;

const compareBedNames = new Intl.Collator("en", { numeric: true }).compare;

/** Sizes the grid for the largest tiles that all fit on the screen. If they would be too small to read, it scrolls. */
function fitGrid(grid, tileCount) {
  const { clientWidth: width, clientHeight: height } = grid;
  const rem = remPx();
  const availableHeight = (columns) => height / Math.ceil(tileCount / columns);
  const tileWidth = (columns) =>
    Math.min(width / columns, availableHeight(columns) * TILE_ASPECT_RATIO, MAX_TILE_WIDTH_REM * rem);

  const maxColumns = Math.max(tileCount, Math.ceil(width / rem / MAX_TILE_WIDTH_REM));
  const candidates = Array.from({ length: maxColumns }, (_, i) => i + 1);
  let columns = candidates.reduce((best, next) => (tileWidth(next) >= tileWidth(best) ? next : best));
  let rowHeight = Math.min(availableHeight(columns), width / columns / MIN_TILE_ASPECT_RATIO);
  if (tileWidth(columns) < MIN_TILE_WIDTH_REM * rem) {
    columns = Math.max(Math.floor(width / rem / MIN_TILE_WIDTH_REM), 1);
    rowHeight = width / columns / TILE_ASPECT_RATIO;
  }
  grid.style.setProperty("--columns", columns);
  grid.style.setProperty("--row", `${Math.floor(rowHeight)}px`);
}

/** The tiles, sorted by bed name. The browser remembers the beds, so that an empty bed keeps its position. */
class TileGrid {
  tiles = new Map();
  root = h("div.tiles");
  welcome = welcomeCard();
  summary = h("p.note");
  onRearrange = null;

  constructor(app, signal) {
    this.app = app;
    this.signal = signal;
    // The demo's beds must not appear in a real ward that is later served from the same URL.
    this.storageKey = app.session.demo ? "demo-beds" : "beds";
    this.bedNames = new Set(loadSetting(this.storageKey));
  }

  update() {
    const { beds } = this.app.ward;
    for (const bed of beds) this.bedNames.add(bed.bed);
    this.welcome.hidden = beds.length > 0;
    this.root.hidden = !beds.length;
    const outdated = [...this.bedNames].filter((name) => this.needsNewTile(name));
    for (const name of outdated) this.replaceTile(name);
    if (outdated.length) this.arrange();
    for (const bed of beds) this.tiles.get(bed.bed).update(bed);
    const bedCount = `${beds.length} ${beds.length === 1 ? "bed" : "beds"}`;
    setText(this.summary, beds.length ? `${bedCount}. The small charts show the last ${SPARKLINE_HOURS} h.` : "");
  }

  needsNewTile(name) {
    const tile = this.tiles.get(name);
    return !tile || tile.stayId !== this.app.ward.bed(name)?.stay.id;
  }

  replaceTile(name) {
    const bed = this.app.ward.bed(name);
    this.tiles.get(name)?.root.remove();
    this.tiles.set(name, bed ? new Tile(bed, this.app) : new EmptyTile(name, () => this.removeTile(name)));
  }

  removeTile(name) {
    this.tiles.get(name).root.remove();
    this.tiles.delete(name);
    this.bedNames.delete(name);
    this.arrange();
  }

  arrange() {
    // Resize first, so that new tiles are laid out only once.
    this.resize();
    for (const [index, name] of [...this.bedNames].sort(compareBedNames).entries()) {
      const current = this.root.children[index] ?? null;
      const wanted = this.tiles.get(name).root;
      if (current !== wanted) this.root.insertBefore(wanted, current);
    }
    saveSetting(this.storageKey, [...this.bedNames]);
    this.onRearrange?.();
  }

  resize() {
    if (this.root.clientWidth) fitGrid(this.root, this.bedNames.size);
  }

  async drawSparklines() {
    const query = { seconds: SPARKLINE_HOURS * 3600, points: SPARKLINE_POINTS };
    const { items } = await request("ward/trends", { query, signal: this.signal });
    for (const trends of items) {
      const tile = this.tiles.get(trends.bed);
      if (tile?.stayId === trends.stay) tile.vitals.drawSparklines(trends);
    }
  }
}

/** Whether a bed seems to be receiving old data, which changes its sparklines quickly. */
const isBackfilling = (bed) => bed.age_s > 60 && bed.age_s < SPARKLINE_HOURS * 3600 && !bed.technical_alerts.length;

/** Renders the ward view and keeps it up to date until `signal` aborts. */
export function renderWardView(root, app, signal) {
  const grid = new TileGrid(app, signal);
  document.title = "Ward · neurobeat";
  const buttons = [
    button("Admit a patient", () => openAdmitDialog(app, null, signal)),
    button("Upload a recording", () => openUploadDialog(app)),
  ];
  const heading = h("div.heading", h("h1", "Ward"), grid.summary, app.canEdit && h("div.buttons", buttons));
  setChildren(root, heading, grid.root, grid.welcome);

  const intervalS = () => (app.ward.beds.some(isBackfilling) ? BACKFILL_POLL_S : SPARKLINE_POLL_S);
  // Request the sparklines first, so that the service computes them while the tiles are built.
  const refreshSparklines = poll(() => grid.drawSparklines().catch(ignoreRequestError), intervalS, signal);
  app.ward.subscribe(() => grid.update(), signal);
  grid.onRearrange = refreshSparklines;
  app.ward.addEventListener("reconnect", refreshSparklines, { signal });
  const observer = new ResizeObserver(() => grid.resize());
  observer.observe(grid.root);
  onAbort(signal, () => observer.disconnect());
}
