// One panel of the stack: its key, with the values under the cursor, and its plot.

import { h, setText } from "../base/dom.js";
import { themeColour } from "../base/theme.js";
import { fixed, MEASURES, measured } from "../base/words.js";
import {
  bandPath,
  nameAlerts,
  paintAlerts,
  paintEvents,
  paintGaps,
  paintInterval,
  paintInvalid,
  paintLimit,
} from "./overlays.js";
import { INTERVAL_SE, LONGEST_STEP_S } from "./panels.js";
import { fittedPlot, paintOn, placesOn, plotAxis, remPx } from "./plot.js";
import { envelopeOf, gapsOf, hasValue, nearestRow, rowsWithin, runsOf } from "./rows.js";

// More rows than this would ink the panel solid, so their range is drawn as a band.
const MOST_ROWS_OF_A_LINE = 2500;
const MOST_BINS = 600;

function keyLine(name, i, value) {
  const { label, unit, help } = MEASURES[name];
  return h(`div.series-${i}`, { title: help }, h("span.name", label, unit && h("small", ` ${unit}`)), value);
}

export class Panel {
  constructor(container, spec, view, { isFirst, isLast, signal }) {
    Object.assign(this, { spec, view, isFirst, isLast });
    this.values = spec.series.map(() => h("b"));
    this.interval = spec.error && h("b");
    const key = h(
      "div.key",
      spec.series.map((name, i) => keyLine(name, i, this.values[i])),
    );
    if (spec.error) key.append(h("div.interval", h("span.name", h("small", "95% interval")), this.interval));
    const holder = h("div.plot");
    container.append(h(spec.isTall ? "div.panel.tall" : "div.panel", key, holder));
    this.plot = fittedPlot(holder, this.options(), this.columns(), signal);
  }

  options() {
    const rem = remPx();
    const line = (_, i) => ({
      stroke: () => themeColour(`series-${i}`),
      fill: () => `${themeColour(`series-${i}`)}55`,
      width: 1,
      points: { show: false },
      paths: (plot) => (this.binS ? this.band(plot, i) : { stroke: this.path(plot, i) }),
    });
    const time = { size: this.isLast ? 2.25 * rem : 0, splits: () => this.view.ticks, values: () => this.tickLabels() };
    return {
      padding: [this.isFirst ? 1.1 * rem : 0.45 * rem, 3.6 * rem, this.isLast ? 0 : 0.45 * rem, 0],
      scales: { x: { time: false, range: () => this.view.span }, y: { range: () => this.range() } },
      axes: [plotAxis(time), plotAxis({ size: 2.5 * rem, space: 1.2 * rem })],
      series: [{}, ...this.spec.series.map(line).reverse()],
      hooks: {
        drawAxes: [(plot) => paintOn(plot, (frame) => this.paintUnder(frame))],
        draw: [
          (plot) => paintOn(plot, (frame) => this.paintLimits(frame), plot.ctx.canvas.width),
          (plot) => paintOn(plot, (frame) => this.paintOver(frame)),
        ],
      },
    };
  }

  /** The lines come from `runs`, since gaps go by time and not by missing cells. uPlot is given the frame alone. */
  columns() {
    const { series, source, limits } = this.spec;
    const { data, span } = this.view;
    this.gapS = LONGEST_STEP_S[source] + 2 * data.thinnedS[source];
    this.rows = rowsWithin(data[source], span);
    const isDense = data.thinnedS[source] > 0 || this.rows.length > MOST_ROWS_OF_A_LINE;
    // A bin twice as long as a thinned stretch holds a whole one, with its peak and its trough.
    this.binS = isDense ? Math.max(2 * data.thinnedS[source], (span[1] - span[0]) / MOST_BINS) : 0;
    this.present = series.map((name) => this.rows.filter((row) => hasValue(row, name)));
    this.runs = this.present.map((rows) => runsOf(rows, this.gapS));
    this.limits = Object.entries(limits).flatMap(([name, label]) =>
      data.thresholds[name] == null ? [] : [[label, data.thresholds[name]]],
    );
    this.alerts = data.alerts.filter((a) => this.spec.alerts.includes(a.kind) && a.start < span[1] && a.end > span[0]);
    return [span, ...series.map(() => this.spec.range)];
  }

  draw() {
    this.plot.setData(this.columns());
    // Thick strokes are slow to paint where there is no graphics card. The parts of a sum stay thin.
    for (const line of this.plot.series.slice(this.spec.series.length > 2 ? -1 : 1)) line.width = this.binS ? 1 : 1.5;
  }

  range() {
    const values = this.present.flatMap((rows, i) => rows.map((row) => row[this.spec.series[i]]));
    const all = [...values, ...this.spec.range, ...this.limits.map(([, value]) => value)];
    const [low, high] = [Math.min, Math.max].map((pick) => all.reduce((a, b) => pick(a, b)));
    return [low - (high - low) * (this.spec.source === "windows" ? 0.1 : 0.03), high + (high - low) * 0.05];
  }

  path(plot, i) {
    const [path, { x, y }, name] = [new Path2D(), placesOn(plot), this.spec.series[i]];
    for (const run of this.runs[i]) {
      // Begun a pixel early, so that a value between two gaps shows.
      path.moveTo(x(run[0].t) - 1, y(run[0][name]));
      for (const row of run) path.lineTo(x(row.t), y(row[name]));
    }
    return path;
  }

  band(plot, i) {
    const path = bandPath(
      placesOn(plot),
      this.envelopes(i, (row) => [row[this.spec.series[i]]]),
    );
    return { stroke: path, fill: path };
  }

  envelopes(i, valuesOf) {
    return this.runs[i].map((run) => envelopeOf(run, this.binS, valuesOf));
  }

  tickLabels() {
    const { ticks, clock } = this.view;
    if (!this.isLast) return ticks.map(() => "");
    const days = ticks.map((t) => clock.day(t));
    return ticks.map((t, i) => `${clock.time(t, ticks[1] - ticks[0] < 60)}\n${days[i] === days[i - 1] ? "" : days[i]}`);
  }

  paintUnder(frame) {
    const { series, error, alerts } = this.spec;
    const heard = this.rows.filter((row) => row.valid === false || series.some((name) => row[name] != null));
    paintGaps(frame, gapsOf(heard, this.view.span, this.gapS));
    paintAlerts(frame, this.alerts, alerts);
    const ends = (row) => [-1, 1].map((side) => row[series[0]] + side * INTERVAL_SE * (row[error] ?? 0));
    if (error) paintInterval(frame, this.envelopes(0, ends));
  }

  paintLimits(frame) {
    for (const [label, value] of this.limits) paintLimit(frame, label, value);
  }

  paintOver(frame) {
    const [start, end] = this.view.span;
    const invalid = this.rows.filter((row) => row.valid === false);
    const events = this.view.data.events.filter((event) => event.t >= start && event.t <= end);
    paintInvalid(frame, invalid);
    nameAlerts(frame, this.alerts, this.spec);
    paintEvents(frame, events, this.isFirst);
  }

  rowAt(t) {
    return nearestRow(this.rows, t, this.gapS / 2);
  }

  /** With no cursor the key holds no number, so that an old one is never taken for the present. */
  read(t) {
    const { series, source, error } = this.spec;
    series.forEach((name, i) => {
      const row = t != null && (source === "windows" ? this.rowAt(t) : nearestRow(this.present[i], t, this.gapS / 2));
      const isKnown = row && hasValue(row, name);
      setText(this.values[i], t == null ? "" : measured(name, isKnown ? row[name] : null));
      if (error) setText(this.interval, isKnown && row[error] != null ? `±${fixed(INTERVAL_SE * row[error], 2)}` : "");
    });
  }
}
