// A bed's current numbers, signal quality and open alerts. They are shown on its tile and at the top of its view.

import { ALERT_KINDS } from "../base/catalogue.js";
import { h, renderOnChange, setAttributes, setText } from "../base/dom.js";
import { alertKindsOn, alertLabel, groupSeries, isMeasure, PRIORITIES, SERIES, thresholdsOn } from "../base/labels.js";
import { alertChip, sortedOpenAlerts } from "../shell/alerts.js";
import { channelReading, signalQuality, statusMessage, windowReading } from "./readings.js";
import { Sparkline } from "./sparkline.js";

// The names of the series in each cell. The grids in ward.css and bed.css are laid out for seven cells.
const CELLS = groupSeries((series) => series.tile?.cell);

/** Whether a value is still at or beyond the threshold of a level alert. */
function isPastThreshold(value, alert) {
  const { direction } = ALERT_KINDS[alert.kind];
  const excess = value - alert.threshold;
  return (direction === "above" && excess >= 0) || (direction === "below" && excess <= 0);
}

/** One number with its label, note and sparkline. Measures that belong together, such as LFn/HFn, share a cell. */
class Cell {
  constructor(names, hasSparkline) {
    const series = names.map((name) => SERIES[name]);
    const { unit, tile } = series[0];
    this.names = names;
    this.isMeasure = isMeasure(names[0]);
    this.alertKinds = alertKindsOn(names).filter((kind) => ALERT_KINDS[kind].priority !== "technical");
    // The HRV thresholds apply only in combination, so a measure's sparkline has no threshold line.
    this.thresholdName = this.isMeasure ? null : thresholdsOn(names)[0];
    this.value = h("dd.value");
    this.note = h("span");
    this.noteSuffix = h("span.truncatable");
    this.sparkline = hasSparkline ? new Sparkline(names.length, tile.range) : null;

    const label = h("dt", series.map(({ label }) => label).join("/"), unit && h("small", ` ${unit}`));
    const details = h("dd.details", h("span.reason", this.note, this.noteSuffix), this.sparkline?.root);
    const attributes = { "data-measure": names[0], title: series.map(({ help }) => help).join("\n") };
    this.root = h("div", attributes, label, this.value, details);
  }

  update(bed, alerts, ward) {
    const [name] = this.names;
    const reading = this.isMeasure ? windowReading(bed, this.names, ward) : channelReading(bed, name, ward);
    const [note, suffix = ""] = reading.note.split(/(?= ago$)/);
    setText(this.value, reading.text);
    setText(this.note, note);
    setText(this.noteSuffix, suffix);

    const isOngoing = (alert) => this.alertKinds.includes(alert.kind) && !alert.ended_at;
    const ongoing = reading.state === "live" ? alerts.filter(isOngoing) : [];
    const topPriority = Object.keys(PRIORITIES).find((priority) =>
      ongoing.some((alert) => alert.priority === priority),
    );
    // An alert lasts some minutes longer than its cause. A number that is back in range is only underlined.
    const isPast = ongoing.some((alert) => isPastThreshold(bed.latest[name]?.value, alert));
    const classes = [reading.state, topPriority && `alerting ${topPriority}`, isPast && "past-threshold"];
    setAttributes(this.root, { class: classes.filter(Boolean).join(" ") });
  }

  drawSparkline({ series, thresholds }) {
    const bands = this.names.map((name) => series[name]);
    this.sparkline.draw(bands, thresholds[this.thresholdName]);
  }
}

/** The numbers, status and alerts of one bed. The caller places `nodes` and `quality` in the page. */
export class Vitals {
  constructor(app, { hasSparklines }) {
    this.app = app;
    this.cells = CELLS.map((names) => new Cell(names, hasSparklines));
    this.status = h("p.status");
    this.alerts = h("div.open-alerts");
    this.qualityLabel = h("span");
    this.quality = h("p.quality", h("i", h("i"), h("i"), h("i")), this.qualityLabel);
    const cellNodes = this.cells.map((cell) => cell.root);
    this.nodes = [h("dl.numbers", cellNodes), h("div.vitals-footer", this.alerts, this.status)];
  }

  /** Shows the bed's latest state, and returns its most urgent alert. */
  update(bed) {
    const { ward } = this.app;
    const alerts = sortedOpenAlerts([bed]);
    const { bars, label } = signalQuality(bed, ward);
    for (const cell of this.cells) cell.update(bed, alerts, ward);
    setText(this.status, statusMessage(bed, ward));
    setText(this.qualityLabel, label);
    setAttributes(this.quality, { "data-bars": bars, title: label });
    renderOnChange(this.alerts, alerts, () => this.alertSummary(alerts));
    return alerts[0];
  }

  /** The most urgent alert in full, and a count of the others. */
  alertSummary([first, ...others]) {
    if (!first) return null;
    const otherLabels = [...new Set(others.map(alertLabel))].join(", ");
    const more = h("li.more", { title: otherLabels }, `+${others.length}`, h("span", ` ${otherLabels}`));
    return h("ul.alerts", alertChip(first, this.app, alertLabel(first)), others.length > 0 && more);
  }

  /** Draws the sparklines from this bed's item of `GET /ward/trends`. */
  drawSparklines(trends) {
    for (const cell of this.cells) cell.drawSparkline(trends);
  }
}
