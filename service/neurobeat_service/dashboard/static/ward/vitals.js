// A bed's seven numbers, with what is amiss and its open alerts below them.

import { fillOnChange, h, setAttributes, setText } from "../base/dom.js";
import { alertName, MEASURES, PRIORITIES } from "../base/words.js";
import { alertChip, openAlerts } from "../shell/alerts.js";
import { meanReading, signalQuality, statusWords, windowReading } from "./readings.js";
import { Spark } from "./spark.js";

const CELLS = [
  { names: ["icp"], range: [0, 30], limit: "icp_high_mmhg", side: 1, kinds: ["plateau_wave", "icp_high"] },
  { names: ["cpp"], range: [50, 100], limit: "cpp_low_mmhg", side: -1, kinds: ["cpp_low"] },
  { names: ["hr"], range: [50, 110] },
  { names: ["prx"], range: [-1, 1], limit: "prx_impaired", kinds: ["autoregulation_impaired"] },
  { names: ["d"], range: [0, 1], isFitted: true, kinds: ["hrv_plateau_pattern", "hrv_shift"] },
  { names: ["u_plus_v"], range: [0, 1], isFitted: true, kinds: ["volatility_loss"] },
  { names: ["lfn", "hfn"], range: [0, 1], isFitted: true },
];

class Cell {
  constructor(spec, hasSpark) {
    const about = spec.names.map((name) => MEASURES[name]);
    Object.assign(this, { spec, value: h("dd.value"), note: h("span"), ago: h("span.rest") });
    this.spark = hasSpark && new Spark(about.length, spec.range);
    const label = h(
      "dt",
      about.map((measure) => measure.label).join("/"),
      about[0].unit && h("small", ` ${about[0].unit}`),
    );
    const attributes = { "data-measure": spec.names[0], title: about.map((measure) => measure.help).join("\n") };
    this.root = h(
      "div",
      attributes,
      label,
      this.value,
      h("dd.under", h("span.why", this.note, this.ago), this.spark?.root),
    );
  }

  show(bed, alerts, watch) {
    const { names, isFitted, kinds, side } = this.spec;
    const { text, state, note } = isFitted ? windowReading(bed, names, watch) : meanReading(bed, names[0], watch);
    const inForce = state === "live" ? alerts.filter((alert) => kinds?.includes(alert.kind) && !alert.ended_at) : [];
    const worst = Object.keys(PRIORITIES).find((priority) => inForce.some((alert) => alert.priority === priority));
    setText(this.value, text);
    const [words, ago = ""] = note.split(/(?= ago$)/);
    setText(this.note, words);
    setText(this.ago, ago);
    // An alert outlasts its cause by minutes, and a number that is back in range should not shout.
    const isPast = inForce.some((alert) => side * (bed.latest[names[0]]?.value - alert.threshold) >= 0);
    setAttributes(this.root, {
      class: [state, worst && `marked ${worst}`, isPast && "past"].filter(Boolean).join(" "),
    });
  }
}

export class Vitals {
  constructor(app, { hasSparks }) {
    this.app = app;
    this.cells = CELLS.map((spec) => new Cell(spec, hasSparks));
    [this.status, this.alerts, this.qualityWords] = [h("p.status"), h("div.open"), h("span")];
    this.quality = h("p.quality", h("i", h("i"), h("i"), h("i")), this.qualityWords);
    this.nodes = [
      h(
        "dl.numbers",
        this.cells.map((cell) => cell.root),
      ),
      h("div.foot", this.alerts, this.status),
    ];
  }

  /** Gives the bed's first alert. */
  show(bed) {
    const { watch } = this.app;
    const [alerts, [bars, words]] = [openAlerts([bed]), signalQuality(bed, watch)];
    for (const cell of this.cells) cell.show(bed, alerts, watch);
    setText(this.status, statusWords(bed, watch));
    setText(this.qualityWords, words);
    setAttributes(this.quality, { "data-bars": bars, title: words });
    const [first, ...others] = alerts;
    const named = [...new Set(others.map(alertName))].join(", ");
    const more = () => others.length > 0 && h("li.more", { title: named }, `+${others.length}`, h("span", ` ${named}`));
    fillOnChange(
      this.alerts,
      alerts,
      () => first && h("ul.alerts", alertChip(first, this.app, alertName(first)), more()),
    );
    return first;
  }

  drawSparks({ series, thresholds }) {
    for (const { spark, spec } of this.cells)
      spark.draw(
        spec.names.map((name) => series[name]),
        thresholds[spec.limit],
      );
  }
}
