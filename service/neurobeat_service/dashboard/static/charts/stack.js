// The trend charts: a stack of panels with one time axis, cursor and zoom. It makes no requests, so that the offline
// report can use it too.

import { h, remPx, setChildren, setText } from "../base/dom.js";
import { alertLabel, eventLabel, isMeasure, PRIORITIES } from "../base/labels.js";
import { toSeconds } from "../base/times.js";
import { bindKeyboard, bindPointer } from "./gestures.js";
import { PANEL_SPECS, Panel } from "./panel.js";
import { withSeconds } from "./rows.js";

const MIN_SPAN_S = 120;
const TICK_SPACING_REM = 7;
// An event is named in the readout when the cursor is within this fraction of the span.
const EVENT_HOVER_FRACTION = 1 / 150;
const STACK_ARIA_LABEL =
  "Trends. The arrow keys move the cursor. With Shift, they show an earlier or later time. Plus and minus zoom, and 0 resets the zoom.";
const STACK_LEGEND = { threshold: "Threshold", alert: "Alert", gap: "No data", invalid: "Invalid window" };

const clamp = (value, min, max) => Math.min(Math.max(value, min), max);

function stackLegend(windowHint) {
  const items = Object.entries(STACK_LEGEND).map(([kind, label]) => h(`span.legend-item.is-${kind}`, label));
  return h("p.legend", items, h("span.hint", "Drag to zoom. Double-click to reset.", windowHint));
}

/** A stack of trend panels. A span is a pair of times, `[start, end]`. */
export class ChartStack {
  panels = [];
  seenSeries = new Set();
  cursorTime = null;

  /** `onZoom` receives the new span, or null when the zoom is reset. `onOpenWindow` receives a window's row. */
  constructor(container, { clock, onZoom, onOpenWindow, signal }) {
    this.onZoom = onZoom;
    this.onOpenWindow = onOpenWindow;
    this.view = { clock };
    this.cursor = h("div.cursor", { hidden: true });
    this.selection = h("div.selection", { hidden: true });
    this.readout = h("p.reading");
    this.windowHint = h("span", { hidden: true }, " Click an HRV chart for details.");
    this.area = h("div.panels", { tabindex: 0, role: "application", "aria-label": STACK_ARIA_LABEL });
    container.append(h("div.stack", this.readout, this.area, stackLegend(this.windowHint)));
    bindPointer(this.area, this);
    bindKeyboard(this.area, this);
    const observer = new ResizeObserver(() => this.view.span && this.showSpan(this.view.span));
    observer.observe(this.area);
    signal?.addEventListener("abort", () => {
      observer.disconnect();
      this.panelsController?.abort();
    });
  }

  /**
   * Replaces the data and draws `span`. Rows, alerts and events are in the API's format, but times may also be seconds.
   *
   * - `maxSpan` is the limit for zooming out and panning.
   * - `bucketS` gives, for downsampled `trends` and `windows`, the length of time that each peak represents.
   * - `expectedSeries` names the series that get a panel even if these rows have no value for them.
   */
  setData({
    span,
    maxSpan = span,
    trends,
    windows,
    alerts = [],
    events,
    thresholds = {},
    bucketS,
    expectedSeries = [],
  }) {
    for (const name of expectedSeries) this.seenSeries.add(name);
    this.resetSpan = span;
    this.maxSpan = maxSpan;
    this.view.data = {
      trends: withSeconds(trends),
      windows: withSeconds(windows),
      events: withSeconds(events),
      alerts: alerts.map((alert) => ({
        ...alert,
        start: toSeconds(alert.onset),
        end: toSeconds(alert.ended_at) ?? maxSpan[1],
      })),
      thresholds,
      bucketS: { trends: 0, windows: 0, ...bucketS },
    };
    this.showSpan(span);
  }

  showSpan(span) {
    const maxTicks = Math.max(this.area.clientWidth / remPx() / TICK_SPACING_REM - 1, 3);
    this.view.span = span;
    this.view.ticks = this.view.clock.ticks(...span, maxTicks);
    const specs = this.visiblePanelSpecs();
    const isUnchanged = specs.length === this.panels.length && specs.every((spec, i) => spec === this.panels[i].spec);
    if (!isUnchanged) this.createPanels(specs);
    for (const panel of this.panels) panel.draw();
    // uPlot sets its scales in a microtask, and the cursor's position depends on them.
    queueMicrotask(() => this.setCursor(this.cursorTime));
  }

  /** The panels that have ever had data, so that zooming never hides one. If there are none, the default panels. */
  visiblePanelSpecs() {
    for (const { source, series } of PANEL_SPECS) {
      for (const name of series) {
        if (this.view.data[source].some((row) => row[name] != null)) this.seenSeries.add(name);
      }
    }
    const specs = PANEL_SPECS.filter(({ series }) => series.some((name) => this.seenSeries.has(name)));
    return specs.length ? specs : PANEL_SPECS.filter((spec) => spec.isDefault);
  }

  createPanels(specs) {
    this.panelsController?.abort();
    this.panelsController = new AbortController();
    const { signal } = this.panelsController;
    setChildren(this.area, this.cursor, this.selection);
    this.panels = specs.map((spec, i) => {
      const options = { isFirst: i === 0, isLast: i === specs.length - 1, signal };
      return new Panel(this.area, spec, this.view, options);
    });
  }

  /** Zooms to a span, or resets the zoom if it is null. */
  zoomTo(requestedSpan) {
    if (!this.view.span) return;
    const span = requestedSpan && this.clampSpan(requestedSpan);
    this.showSpan(span ?? this.resetSpan);
    this.onZoom?.(span);
  }

  clampSpan([from, to]) {
    const [first, last] = this.maxSpan;
    const length = clamp(to - from, MIN_SPAN_S, last - first);
    const start = clamp((from + to - length) / 2, first, last - length);
    return [start, start + length];
  }

  /** Multiplies the length of the span, around the cursor or the middle. A factor below 1 zooms in. */
  scaleSpan(factor) {
    const [start, end] = this.view.span;
    const pivot = this.cursorTime ?? (start + end) / 2;
    this.zoomTo([start, end].map((t) => pivot + (t - pivot) * factor));
  }

  /** Moves the span by a fraction of its length. */
  pan(fraction) {
    const [start, end] = this.view.span;
    this.zoomTo([start, end].map((t) => t + (end - start) * fraction));
  }

  timeAt(clientX) {
    const { left, width } = this.panels[0].plot.over.getBoundingClientRect();
    const [start, end] = this.view.span;
    return start + clamp((clientX - left) / width, 0, 1) * (end - start);
  }

  /** Stretches an element between two times, or hides it if `times` is null. */
  positionOverlay(node, times) {
    node.hidden = !times;
    if (!times) return;
    const { plot } = this.panels[0];
    const origin = plot.over.getBoundingClientRect().left - this.area.getBoundingClientRect().left;
    const [left, right] = times.map((t) => origin + plot.valToPos(t, "x")).sort((a, b) => a - b);
    node.style.left = `${left}px`;
    node.style.width = `${right - left}px`;
  }

  showSelection(times) {
    this.positionOverlay(this.selection, times);
  }

  /** Moves the cursor to a time. It is hidden if the time is null or outside the span. */
  setCursor(requestedTime) {
    const [start, end] = this.view.span ?? [];
    const isVisible = requestedTime != null && requestedTime >= start && requestedTime <= end;
    const t = isVisible ? requestedTime : null;
    this.cursorTime = t;
    this.positionOverlay(this.cursor, isVisible ? [t, t] : null);
    for (const panel of this.panels) panel.showValuesAt(t);
    this.windowHint.hidden = !(this.onOpenWindow && [...this.seenSeries].some(isMeasure));
    setText(this.readout, isVisible ? this.describeTime(t) : this.describeSpan());
  }

  describeSpan() {
    return this.view.span?.map((t) => this.view.clock.dateTime(t)).join(" to ") ?? "";
  }

  /** The readout for the cursor: its time, and the alerts, events and invalid window there. */
  describeTime(t) {
    const { data, span, clock } = this.view;
    const alerts = data.alerts.filter((alert) => alert.start <= t && t <= alert.end);
    const events = data.events.filter((event) => Math.abs(event.t - t) < (span[1] - span[0]) * EVENT_HOVER_FRACTION);
    const parts = [
      clock.dateTime(t, true),
      ...alerts.map((alert) => `${PRIORITIES[alert.priority].symbol} ${alertLabel(alert)}`),
      ...events.map(eventLabel),
    ];
    const row = this.windowAt(t);
    if (row?.valid === false) parts.push(`Invalid window (${row.reason?.replaceAll("_", " ") ?? "poor fit"})`);
    return parts.join("  ·  ");
  }

  windowAt(t) {
    return this.panels.find((panel) => panel.spec.source === "windows")?.rowAt(t);
  }

  /** Opens the window at the cursor. With no cursor, it opens the last window up to the end of the span. */
  openWindow() {
    const lastWindow = () => this.view.data?.windows.findLast(({ t }) => t <= this.view.span[1]);
    const row = this.cursorTime == null ? lastWindow() : this.windowAt(this.cursorTime);
    if (row) this.onOpenWindow?.(row);
  }
}
