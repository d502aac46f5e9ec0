// Stacked trends on one time axis, with one cursor and one zoom. Data comes in, and callbacks go out.

import { fill, h, setText } from "../base/dom.js";
import { seconds } from "../base/times.js";
import { alertName, eventText, PRIORITIES } from "../base/words.js";
import { followKeys, followPointer } from "./gestures.js";
import { Panel } from "./panel.js";
import { PANELS } from "./panels.js";
import { remPx } from "./plot.js";
import { timed } from "./rows.js";

const SHORTEST_SPAN_S = 120;
const STACK_KEYS = "Trends. Arrows move the cursor, and pan with Shift. Plus and minus zoom, and 0 goes back.";

function stackLegend(pickHint) {
  const marks = { limit: "Threshold", alert: "Alert", gap: "No data", invalid: "Invalid window" };
  const items = Object.entries(marks).map(([kind, words]) => h(`span.mark.is-${kind}`, words));
  return h("p.legend", items, h("span.hint", "Drag to zoom, double-click to go back.", pickHint));
}

export class Stack {
  /** `onZoom` gets the new span, or null for the one before any zoom. `onPick` gets a window's row. */
  constructor(container, { clock, onZoom, onPick, signal }) {
    Object.assign(this, { onZoom, onPick, known: new Set(), panels: [], view: { clock }, cursorT: null });
    [this.cursor, this.selection] = [h("div.cursor", { hidden: true }), h("div.selection", { hidden: true })];
    this.reading = h("p.reading");
    this.pickHint = h("span", { hidden: true }, " Click d, u+v or LFn to open a window.");
    this.area = h("div.panels", { tabindex: 0, role: "application", "aria-label": STACK_KEYS });
    container.append(h("div.stack", this.reading, this.area, stackLegend(this.pickHint)));
    followPointer(this.area, this);
    followKeys(this.area, this);
    const observer = new ResizeObserver(() => this.view.span && this.show(this.view.span));
    observer.observe(this.area);
    signal?.addEventListener("abort", () => {
      observer.disconnect();
      this.panelsLife?.abort();
    });
  }

  /**
   * Rows, alerts and events are as the API gives them; their times may also be numbers of seconds. `extent` is as far
   * as zooming out goes. `thinnedS` says, for thinned trends and windows, how long a stretch each peak stands for.
   * `expected` names measures that get a panel even with no data in these rows.
   */
  draw({ span, extent = span, trends, windows, alerts = [], events, thresholds = {}, thinnedS, expected = [] }) {
    for (const name of expected) this.known.add(name);
    [this.home, this.extent] = [span, extent];
    this.view.data = {
      trends: timed(trends),
      windows: timed(windows),
      events: timed(events),
      alerts: alerts.map((alert) => ({
        ...alert,
        start: seconds(alert.onset),
        end: seconds(alert.ended_at) ?? extent[1],
      })),
      thresholds,
      thinnedS: { trends: 0, windows: 0, ...thinnedS },
    };
    this.show(span);
  }

  show(span) {
    this.view.span = span;
    this.view.ticks = this.view.clock.ticks(...span, Math.max(this.area.clientWidth / remPx() / 7 - 1, 3));
    const specs = this.specs();
    if (String(specs.map((spec) => spec.series)) !== String(this.panels.map((p) => p.spec.series))) this.build(specs);
    for (const panel of this.panels) panel.draw();
    // uPlot sets its scales in a microtask.
    queueMicrotask(() => this.point(this.cursorT));
  }

  /** The panels that have had data, so that none comes and goes with the zoom. With none, the usual ones. */
  specs() {
    for (const { source, series } of PANELS) {
      for (const name of series) if (this.view.data[source].some((row) => row[name] != null)) this.known.add(name);
    }
    const specs = PANELS.filter(({ series }) => series.some((name) => this.known.has(name)));
    return specs.length ? specs : PANELS.filter((spec) => !spec.isOptional);
  }

  build(specs) {
    this.panelsLife?.abort();
    this.panelsLife = new AbortController();
    fill(this.area, this.cursor, this.selection);
    const place = (i) => ({ isFirst: !i, isLast: i === specs.length - 1, signal: this.panelsLife.signal });
    this.panels = specs.map((spec, i) => new Panel(this.area, spec, this.view, place(i)));
  }

  zoom(wanted) {
    if (!this.view.span) return;
    const [first, last] = this.extent;
    const length = wanted && Math.min(Math.max(wanted[1] - wanted[0], SHORTEST_SPAN_S), last - first);
    const start = wanted && Math.min(Math.max((wanted[0] + wanted[1] - length) / 2, first), last - length);
    const span = wanted && [start, start + length];
    this.show(span ?? this.home);
    this.onZoom?.(span);
  }

  scale(factor) {
    const [start, end] = this.view.span;
    const pivot = this.cursorT ?? (start + end) / 2;
    this.zoom([start, end].map((t) => pivot + (t - pivot) * factor));
  }

  pan(share) {
    const [start, end] = this.view.span;
    this.zoom([start, end].map((t) => t + (end - start) * share));
  }

  timeAt(clientX) {
    const { left, width } = this.panels[0].plot.over.getBoundingClientRect();
    const [start, end] = this.view.span;
    return start + Math.min(Math.max((clientX - left) / width, 0), 1) * (end - start);
  }

  cover(node, times) {
    node.hidden = !times;
    if (!times) return;
    const { plot } = this.panels[0];
    const origin = plot.over.getBoundingClientRect().left - this.area.getBoundingClientRect().left;
    const [from, to] = times.map((t) => origin + plot.valToPos(t, "x")).sort((a, b) => a - b);
    Object.assign(node.style, { left: `${from}px`, width: `${to - from}px` });
  }

  select(times) {
    this.cover(this.selection, times);
  }

  point(wanted) {
    const [start, end] = this.view.span ?? [];
    const t = wanted != null && wanted >= start && wanted <= end ? wanted : null;
    this.cursorT = t;
    this.cover(this.cursor, t == null ? null : [t, t]);
    for (const panel of this.panels) panel.read(t);
    this.pickHint.hidden = !(this.onPick && this.known.has("d"));
    setText(this.reading, t == null ? this.spanWords() : this.wordsAt(t));
  }

  spanWords() {
    return this.view.span?.map((t) => this.view.clock.moment(t)).join(" to ") ?? "";
  }

  wordsAt(t) {
    const { data, span, clock } = this.view;
    const alerts = data.alerts.filter((alert) => alert.start <= t && t <= alert.end);
    const events = data.events.filter((event) => Math.abs(event.t - t) < (span[1] - span[0]) / 150);
    const row = this.windowAt(t);
    const refusal = row?.valid === false && `Invalid window (${row.reason?.replaceAll("_", " ") ?? "poor fit"})`;
    const named = alerts.map((alert) => `${PRIORITIES[alert.priority].sign} ${alertName(alert)}`);
    return [clock.moment(t, true), ...named, ...events.map(eventText), refusal].filter(Boolean).join("  ·  ");
  }

  windowAt(t) {
    return this.panels.find((panel) => panel.spec.source === "windows")?.rowAt(t);
  }

  /** The window under the cursor. With no cursor, the last one in view. */
  pick() {
    const last = () => this.view.data?.windows.findLast(({ t }) => t <= this.view.span[1]);
    const row = this.cursorT == null ? last() : this.windowAt(this.cursorT);
    if (row) this.onPick?.(row);
  }
}
