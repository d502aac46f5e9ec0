// The tiles of the ward view. Each shows one bed.

import { h, renderOnChange, setAttributes } from "../base/dom.js";
import { alertClasses } from "../shell/alerts.js";
import { bedUrl } from "../shell/routes.js";
import { bedLabel, button, note, stayTags } from "../shell/widgets.js";
import { Vitals } from "./vitals.js";

const tileTitle = (bedName) => h("h2", h("a", { href: bedUrl(bedName) }, bedLabel(bedName)));

/** The tile of an occupied bed. It belongs to one stay, and the next stay gets a new tile. */
export class Tile {
  constructor(bed, app) {
    this.stayId = bed.stay.id;
    this.vitals = new Vitals(app, { hasSparklines: true });
    this.stayInfo = h("p.stay-info");
    const header = h("header", tileTitle(bed.bed), this.stayInfo, this.vitals.quality);
    this.root = h("article.tile", { "data-bed": bed.bed }, h("div.tile-body", header, this.vitals.nodes));
  }

  update(bed) {
    const { label, simulated, provisional } = bed.stay;
    const topAlert = this.vitals.update(bed);
    setAttributes(this.root, { class: topAlert ? `tile ${alertClasses(topAlert)}` : "tile" });
    const renderStayInfo = () => [h("span.label", { title: label }, label), stayTags(bed.stay)];
    renderOnChange(this.stayInfo, [label, simulated, provisional], renderStayInfo);
  }
}

/** The tile of a bed whose patient has left. It keeps the other tiles from moving. */
export class EmptyTile {
  constructor(bedName, onRemove) {
    const removeButton = button("Remove tile", onRemove, { "aria-label": `Remove tile of ${bedLabel(bedName)}` });
    const body = h("div.tile-body", h("header", tileTitle(bedName)), note("Empty"), removeButton);
    this.root = h("article.tile.empty", { "data-bed": bedName }, body);
  }

  update() {}
}
