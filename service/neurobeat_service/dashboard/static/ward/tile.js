// One bed of the ward. A tile belongs to one stay, and the next stay gets a new one.

import { fillOnChange, h, setAttributes } from "../base/dom.js";
import { alertClasses } from "../shell/alerts.js";
import { bedAddress } from "../shell/routes.js";
import { bedName, button, note, stayTags } from "../shell/widgets.js";
import { Vitals } from "./vitals.js";

const heading = (bed) => h("h2", h("a", { href: bedAddress(bed) }, bedName(bed)));

export class Tile {
  constructor(bed, app) {
    this.stay = bed.stay.id;
    this.vitals = new Vitals(app, { hasSparks: true });
    this.about = h("p.about");
    const header = h("header", heading(bed.bed), this.about, this.vitals.quality);
    this.root = h("article.tile", { "data-bed": bed.bed }, h("div.face", header, this.vitals.nodes));
  }

  show(bed) {
    const { label, simulated, provisional } = bed.stay;
    const first = this.vitals.show(bed);
    setAttributes(this.root, { class: first ? `tile ${alertClasses(first)}` : "tile" });
    fillOnChange(this.about, [label, simulated, provisional], () => [
      h("span.label", { title: label }, label),
      stayTags(bed.stay),
    ]);
  }
}

/** Holds the place of a bed whose patient has left. */
export class EmptyTile {
  constructor(bed, remove) {
    const removal = button("Remove tile", remove, { "aria-label": `Remove tile of ${bedName(bed)}` });
    this.root = h(
      "article.tile.empty",
      { "data-bed": bed },
      h("div.face", h("header", heading(bed)), note("Empty"), removal),
    );
  }

  show() {}
}
