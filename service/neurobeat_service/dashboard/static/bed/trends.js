// The Trends tab: the trend charts of a stay, with the waveforms and CPPopt beside them. Each zoom fetches its own rows.

import { MEASURES } from "../base/catalogue.js";
import { h, setAttributes, setText } from "../base/dom.js";
import { formatShortDuration, toIso } from "../base/times.js";
import { PANEL_SPECS } from "../charts/panel.js";
import { ChartStack } from "../charts/stack.js";
import { ignoreRequestError, requestAllPages } from "../shell/api.js";
import { loadSetting, saveSetting } from "../shell/storage.js";
import { poll } from "../shell/timers.js";
import { button, note } from "../shell/widgets.js";
import { CppoptCard } from "./cppopt.js";
import { waveformsCard } from "./waveforms.js";
import { openWindowDialog } from "./window-detail.js";

const SPAN_PRESETS_S = {
  "15 min": 900,
  "1 h": 3600,
  "4 h": 14400,
  "12 h": 43200,
  "24 h": 86400,
  "3 d": 259200,
  Stay: Infinity,
};
const DEFAULT_PRESET = "4 h";
const CHARTED_CHANNELS = PANEL_SPECS.filter(({ source }) => source === "trends").flatMap(({ series }) => series);
const MAX_POINTS = { trends: 6000, windows: 4000 };
// The shortest time between rows. The 64 beats between windows take 15 s at the fastest heart rate.
const MIN_STEP_S = { trends: 10, windows: 15 };
const TILE_MEASURES = Object.values(MEASURES).filter(({ tile }) => tile);
// When it downsamples, the API keeps the highest and the lowest row of each series in each bucket. For windows, those
// series are the measures on the tile, and `valid`.
const ROWS_PER_BUCKET = { trends: 2 * CHARTED_CHANNELS.length, windows: 2 * (TILE_MEASURES.length + 1) };
// Rows just outside the span are fetched too, so that lines reach the edges.
const FETCH_MARGIN_S = 150;
const MIN_POLL_INTERVAL_S = 5;
const MAX_POLL_INTERVAL_S = 60;
const TYPICAL_CHART_WIDTH_PX = 1500;

/** The length of the API's downsampling buckets for a request of this length, or 0 if it returns every row. */
function bucketLengthS(source, lengthS) {
  const isDownsampled = lengthS / MIN_STEP_S[source] > MAX_POINTS[source];
  return isDownsampled ? (lengthS * ROWS_PER_BUCKET[source]) / MAX_POINTS[source] : 0;
}

/** The names of the series that a bed has current values for. */
function currentSeries(bed) {
  const channels = Object.keys(bed?.latest ?? {});
  return bed?.window ? [...channels, ...Object.keys(MEASURES)] : channels;
}

async function fetchChartData(context, [start, end], signal) {
  const range = { start: toIso(start - FETCH_MARGIN_S), end: toIso(end + FETCH_MARGIN_S) };
  const trendsQuery = { ...range, channels: CHARTED_CHANNELS.join(), points: MAX_POINTS.trends };
  const [trends, windows, alerts, events, thresholds] = await Promise.all([
    context.request("trends", { query: trendsQuery, signal }),
    context.request("windows/trends", { query: { ...range, points: MAX_POINTS.windows }, signal }),
    requestAllPages("alerts", { query: { stay: context.stay.id }, signal }),
    context.fetchEvents(signal),
    context.request("thresholds", { signal }),
  ]);
  const lengthS = end - start + 2 * FETCH_MARGIN_S;
  const bucketS = { trends: bucketLengthS("trends", lengthS), windows: bucketLengthS("windows", lengthS) };
  return { trends: trends.items, windows: windows.items, alerts, events, thresholds, bucketS };
}

/** The trend charts with their toolbar. They show `zoomedSpan`, or else the preset span that ends at the latest data. */
class TrendsCard {
  constructor(context, signal, zoomedSpan) {
    this.context = context;
    this.signal = signal;
    this.zoomedSpan = zoomedSpan;
    this.status = note();
    this.cppopt = new CppoptCard(context, signal);
    const presets = Object.keys(SPAN_PRESETS_S);
    const savedPreset = loadSetting("span");
    this.preset = presets.includes(savedPreset) ? savedPreset : DEFAULT_PRESET;
    this.presetButtons = presets.map((preset) => button(preset, () => this.selectPreset(preset)));
    this.lastWindowButton = button("Last window", () => this.stack.openWindow(), { hidden: true });
    this.root = h("section.card.trends", { "aria-label": "Trends" }, this.toolbar());
    this.stack = new ChartStack(this.root, {
      clock: context.app.clock,
      onZoom: (span) => this.setZoom(span),
      onOpenWindow: (row) => openWindowDialog(context, row.t, signal),
      signal,
    });
    const intervalS = () => this.pollIntervalS();
    this.refresh = poll(() => this.update(), intervalS, signal);
    context.onChange(this.refresh, signal);
  }

  toolbar() {
    const iconButton = (icon, label, onclick) => button(icon, onclick, { "aria-label": label, title: label });
    const controls = [
      this.lastWindowButton,
      iconButton("‹", "Earlier", () => this.stack.pan(-0.5)),
      iconButton("›", "Later", () => this.stack.pan(0.5)),
      iconButton("−", "Zoom out", () => this.stack.scaleSpan(2)),
      iconButton("+", "Zoom in", () => this.stack.scaleSpan(0.5)),
    ];
    return h(
      "div.heading",
      h("div.buttons.spans", { role: "group", "aria-label": "Time span" }, this.presetButtons),
      this.status,
      h("div.buttons.chart-controls", controls),
    );
  }

  selectPreset(preset) {
    this.preset = preset;
    saveSetting("span", preset);
    this.setZoom(null);
  }

  setZoom(span) {
    this.zoomedSpan = span;
    this.root.ariaBusy = true;
    this.refresh();
  }

  /** The `span` to show, and the `maxSpan` that zooming out can reach. */
  spans() {
    const { start, end, endsAtLastData } = this.context.timeRange();
    const earliest = Math.min(start, end - SPAN_PRESETS_S["15 min"]);
    const presetSpan = [Math.max(end - SPAN_PRESETS_S[this.preset], earliest), end];
    return { span: this.zoomedSpan ?? presetSpan, maxSpan: [earliest, end], endsAtLastData };
  }

  /** The time between refreshes, in which the chart moves by about one pixel. */
  pollIntervalS() {
    if (!this.context.isCurrent) return MAX_POLL_INTERVAL_S;
    const [start, end] = this.spans().span;
    const pixelS = (end - start) / TYPICAL_CHART_WIDTH_PX;
    return Math.min(Math.max(pixelS, MIN_POLL_INTERVAL_S), MAX_POLL_INTERVAL_S);
  }

  statusText(end, endsAtLastData) {
    if (!this.context.isCurrent) return "";
    if (this.zoomedSpan) return "Zoomed: the chart does not move to new data.";
    if (!endsAtLastData) return "";
    return `Ends at the last data, ${formatShortDuration(this.context.app.ward.now() - end)} ago.`;
  }

  async update() {
    const { zoomedSpan, preset } = this;
    const { span, maxSpan, endsAtLastData } = this.spans();
    for (const control of this.presetButtons) {
      setAttributes(control, { "aria-pressed": String(!zoomedSpan && control.textContent === preset) });
    }
    try {
      const data = await fetchChartData(this.context, span, this.signal);
      // The user chose another span during the request, and its own request follows.
      if (zoomedSpan !== this.zoomedSpan || preset !== this.preset) return;
      this.stack.setData({ ...data, span, maxSpan, expectedSeries: currentSeries(this.context.bed) });
      this.root.ariaBusy = false;
      this.lastWindowButton.hidden = !data.windows.length;
      setText(this.status, this.statusText(span[1], endsAtLastData));
      this.cppopt.update(span[1]);
    } catch (error) {
      ignoreRequestError(error);
      setText(this.status, `Not up to date. ${error.message}`);
    }
  }
}

/** The content of the Trends tab. The route may give a `span` to zoom to. */
export function trendsTab(context, signal, { span }) {
  const trends = new TrendsCard(context, signal, span);
  const sidebar = h("div.sidebar", context.isCurrent && waveformsCard(context, signal), trends.cppopt.root);
  return h("div.overview", trends.root, sidebar);
}
