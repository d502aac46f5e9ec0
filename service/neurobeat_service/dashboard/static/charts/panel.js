// The panels of the trend charts. A panel has a plot, and a key that shows the values at the cursor.

import { THRESHOLDS } from "../base/catalogue.js";
import { h, remPx, setText } from "../base/dom.js";
import {
  alertKindsOn,
  formatValue,
  groupSeries,
  isMeasure,
  SERIES,
  seriesLabel,
  thresholdsOn,
} from "../base/labels.js";
import { themeValue } from "../base/theme.js";
import {
  bandPath,
  drawAlertLabels,
  drawAlerts,
  drawConfidenceBand,
  drawEvents,
  drawGaps,
  drawInvalidWindows,
  drawThreshold,
} from "./overlays.js";
import { createPlot, drawInFrame, pixelScales, plotAxis } from "./plot.js";
import { findGaps, hasValue, minMaxEnvelope, nearestRow, rowsWithin, splitAtGaps } from "./rows.js";

/** The number of standard errors on each side of an estimate that gives its 95% confidence interval. */
export const Z_95 = 1.96;

// A longer step between rows is a gap. Means come every 10 s, and windows every 64 beats (128 s at 30 a minute).
const MAX_STEP_S = { trends: 25, windows: 140 };
// A line through more rows would fill the panel with ink, so their envelope is drawn instead.
const MAX_LINE_ROWS = 2500;
const MAX_ENVELOPE_BINS = 600;

function panelSpec(names) {
  const series = names.toSorted((a, b) => SERIES[a].chart.line - SERIES[b].chart.line);
  const rangeEnds = series.flatMap((name) => SERIES[name].chart.range);
  return {
    series,
    source: isMeasure(series[0]) ? "windows" : "trends",
    minRange: [Math.min(...rangeEnds), Math.max(...rangeEnds)],
    standardError: SERIES[series[0]].standard_error,
    thresholdNames: thresholdsOn(series),
    alertKinds: alertKindsOn(series),
    // While there is no data at all, the chart shows the series that a tile shows.
    isDefault: series.some((name) => SERIES[name].tile),
    isTall: series.includes("icp"),
    // PRx runs along the top of its panel during its alert.
    alertLabelsAtBottom: series.includes("prx"),
  };
}

/** What each panel shows, from top to bottom, built from the catalogue. */
export const PANEL_SPECS = groupSeries((series) => series.chart?.panel).map(panelSpec);

function keyRow(name, index, valueNode) {
  const { label, unit, help } = SERIES[name];
  return h(`div.series-${index}`, { title: help }, h("span.name", label, unit && h("small", ` ${unit}`)), valueNode);
}

/** One panel of a ChartStack. All panels share one `view`, which holds the clock, data, span and ticks. */
export class Panel {
  constructor(parent, spec, view, { isFirst, isLast, signal }) {
    Object.assign(this, { spec, view, isFirst, isLast });
    this.valueNodes = spec.series.map(() => h("b"));
    const keyRows = spec.series.map((name, i) => keyRow(name, i, this.valueNodes[i]));
    if (spec.standardError) {
      this.intervalNode = h("b");
      keyRows.push(h("div.interval", h("span.name", h("small", "95% interval")), this.intervalNode));
    }
    const container = h("div.plot");
    parent.append(h(spec.isTall ? "div.panel.tall" : "div.panel", h("div.key", keyRows), container));
    this.selectVisibleData();
    this.plot = createPlot(container, this.plotOptions(), this.placeholderData(), signal);
  }

  plotOptions() {
    const rem = remPx();
    const seriesOptions = (_, i) => ({
      stroke: () => themeValue(`series-${i}`),
      fill: () => `${themeValue(`series-${i}`)}55`,
      width: 1,
      points: { show: false },
      paths: (plot) => (this.binS ? this.envelopePaths(plot, i) : this.linePaths(plot, i)),
    });
    const timeAxis = plotAxis({
      size: this.isLast ? 2.25 * rem : 0,
      splits: () => this.view.ticks,
      values: () => this.tickLabels(),
    });
    const paddingTop = this.isFirst ? 1.1 * rem : 0.45 * rem;
    const paddingBottom = this.isLast ? 0 : 0.45 * rem;
    return {
      padding: [paddingTop, 3.6 * rem, paddingBottom, 0],
      scales: { x: { time: false, range: () => this.view.span }, y: { range: () => this.yRange() } },
      axes: [timeAxis, plotAxis({ size: 2.5 * rem, space: 1.2 * rem })],
      // Reversed, so that the first series is drawn on top.
      series: [{}, ...this.spec.series.map(seriesOptions).reverse()],
      hooks: {
        drawAxes: [(plot) => drawInFrame(plot, (frame) => this.drawBackground(frame))],
        draw: [
          (plot) => drawInFrame(plot, (frame) => this.drawThresholds(frame), plot.ctx.canvas.width),
          (plot) => drawInFrame(plot, (frame) => this.drawForeground(frame)),
        ],
      },
    };
  }

  /** Two points for each series. The real lines are built from `runs`, because uPlot cannot find gaps by time. */
  placeholderData() {
    return [this.view.span, ...this.spec.series.map(() => this.spec.minRange)];
  }

  /** Selects the rows, thresholds and alerts within the current span. */
  selectVisibleData() {
    const { series, source, thresholdNames, alertKinds } = this.spec;
    const { data, span } = this.view;
    const [start, end] = span;
    const bucketS = data.bucketS[source];
    this.maxStepS = MAX_STEP_S[source] + 2 * bucketS;
    this.rows = rowsWithin(data[source], span);
    const isDense = bucketS > 0 || this.rows.length > MAX_LINE_ROWS;
    // A bin of twice the bucket length contains a whole bucket, with both its peak and its trough.
    this.binS = isDense ? Math.max(2 * bucketS, (end - start) / MAX_ENVELOPE_BINS) : 0;
    this.rowsBySeries = series.map((name) => this.rows.filter((row) => hasValue(row, name)));
    this.runs = this.rowsBySeries.map((rows) => splitAtGaps(rows, this.maxStepS));
    this.thresholds = thresholdNames
      .map((name) => ({ label: seriesLabel(THRESHOLDS[name].series), value: data.thresholds[name] }))
      .filter(({ value }) => value != null);
    this.alerts = data.alerts.filter(
      (alert) => alertKinds.includes(alert.kind) && alert.start < end && alert.end > start,
    );
  }

  draw() {
    this.selectVisibleData();
    this.plot.setData(this.placeholderData());
    // With three series, only the first is thick: the others are its parts, as u and v are of u+v.
    const mainLines = this.plot.series.slice(this.spec.series.length > 2 ? -1 : 1);
    // An envelope stays thin, because thick strokes are slow to draw without a graphics card.
    for (const line of mainLines) line.width = this.binS ? 1 : 1.5;
  }

  yRange() {
    const { series, minRange, source } = this.spec;
    const values = this.rowsBySeries.flatMap((rows, i) => rows.map((row) => row[series[i]]));
    const covered = [...values, ...minRange, ...this.thresholds.map(({ value }) => value)];
    const min = covered.reduce((a, b) => Math.min(a, b));
    const max = covered.reduce((a, b) => Math.max(a, b));
    // The ticks of invalid windows need space at the bottom.
    const bottomMargin = source === "windows" ? 0.1 : 0.03;
    return [min - (max - min) * bottomMargin, max + (max - min) * 0.05];
  }

  linePaths(plot, seriesIndex) {
    const name = this.spec.series[seriesIndex];
    const { x, y } = pixelScales(plot);
    const path = new Path2D();
    for (const run of this.runs[seriesIndex]) {
      // Start one pixel early, so that a single value between two gaps is visible.
      path.moveTo(x(run[0].t) - 1, y(run[0][name]));
      for (const row of run) path.lineTo(x(row.t), y(row[name]));
    }
    return { stroke: path };
  }

  envelopePaths(plot, seriesIndex) {
    const name = this.spec.series[seriesIndex];
    const envelopes = this.envelopes(seriesIndex, (row) => [row[name]]);
    const path = bandPath(pixelScales(plot), envelopes);
    return { stroke: path, fill: path };
  }

  envelopes(seriesIndex, valuesOf) {
    return this.runs[seriesIndex].map((run) => minMaxEnvelope(run, this.binS, valuesOf));
  }

  /** The labels of the time axis. Only the last panel has them, and a day is named only where it changes. */
  tickLabels() {
    const { ticks, clock } = this.view;
    if (!this.isLast) return ticks.map(() => "");
    const showSeconds = ticks[1] - ticks[0] < 60;
    const days = ticks.map((t) => clock.day(t));
    return ticks.map((t, i) => {
      const day = days[i] === days[i - 1] ? "" : days[i];
      return `${clock.time(t, showSeconds)}\n${day}`;
    });
  }

  drawBackground(frame) {
    const { series, standardError, alertKinds } = this.spec;
    const rowsWithData = this.rows.filter((row) => row.valid === false || series.some((name) => row[name] != null));
    drawGaps(frame, findGaps(rowsWithData, this.view.span, this.maxStepS));
    drawAlerts(frame, this.alerts, alertKinds);
    if (!standardError) return;
    function confidenceInterval(row) {
      const halfWidth = Z_95 * (row[standardError] ?? 0);
      return [row[series[0]] - halfWidth, row[series[0]] + halfWidth];
    }
    drawConfidenceBand(frame, this.envelopes(0, confidenceInterval));
  }

  drawThresholds(frame) {
    for (const threshold of this.thresholds) drawThreshold(frame, threshold);
  }

  drawForeground(frame) {
    const [start, end] = this.view.span;
    const invalidWindows = this.rows.filter((row) => row.valid === false);
    const events = this.view.data.events.filter((event) => event.t >= start && event.t <= end);
    drawInvalidWindows(frame, invalidWindows);
    drawAlertLabels(frame, this.alerts, this.spec);
    drawEvents(frame, events, this.isFirst);
  }

  rowAt(t, rows = this.rows) {
    return nearestRow(rows, t, this.maxStepS / 2);
  }

  /** Shows the values at time `t` in the key. With no cursor it is empty, so that an old value never looks current. */
  showValuesAt(t) {
    const { series, source, standardError } = this.spec;
    for (const [i, name] of series.entries()) {
      // All windows are searched, so that an invalid window shows a dash and not its neighbour's value.
      const rows = source === "windows" ? this.rows : this.rowsBySeries[i];
      const row = t == null ? null : this.rowAt(t, rows);
      const value = row && hasValue(row, name) ? row[name] : null;
      setText(this.valueNodes[i], t == null ? "" : formatValue(name, value));
      if (standardError && i === 0) {
        const hasInterval = value != null && row[standardError] != null;
        setText(this.intervalNode, hasInterval ? `±${formatValue(name, Z_95 * row[standardError])}` : "");
      }
    }
  }
}
