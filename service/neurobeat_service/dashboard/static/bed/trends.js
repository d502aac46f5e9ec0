// The stacked trends of a stay, over a span that the user chooses. Each zoom fetches its own rows.

import { h, setAttributes, setText } from "../base/dom.js";
import { iso, roughly } from "../base/times.js";
import { PANELS } from "../charts/panels.js";
import { Stack } from "../charts/stack.js";
import { allItems } from "../shell/api.js";
import { recall, remember } from "../shell/memory.js";
import { repeat } from "../shell/pacing.js";
import { button, note, unlessRefused } from "../shell/widgets.js";
import { CppoptCard } from "./cppopt.js";
import { liveStrip } from "./strip.js";
import { showWindow } from "./window.js";

const SPANS_S = {
  "15 min": 900,
  "1 h": 3600,
  "4 h": 14400,
  "12 h": 43200,
  "24 h": 86400,
  "3 d": 259200,
  Stay: Infinity,
};
const CHANNELS = PANELS.filter(({ source }) => source === "trends").flatMap(({ series }) => series);
const POINTS = { trends: 6000, windows: 4000 };
// The least time between rows: 64 beats take 15 s at the fastest.
const STEP_S = { trends: 10, windows: 15 };
// Of each stretch that it thins, the API keeps a high and a low of five measures.
const ROWS_PER_STRETCH = 10;

const thinnedS = (source, lengthS) =>
  lengthS / STEP_S[source] > POINTS[source] ? (lengthS * ROWS_PER_STRETCH) / POINTS[source] : 0;

const measuresOf = (bed) => [...Object.keys(bed?.latest ?? {}), ...(bed?.window ? ["d", "u_plus_v", "lfn"] : [])];

async function fetchSpan(subject, [start, end], signal) {
  const range = { start: iso(start - 150), end: iso(end + 150) };
  const [trends, windows, alerts, events, thresholds] = await Promise.all([
    subject.request("trends", { query: { ...range, channels: CHANNELS.join(), points: POINTS.trends }, signal }),
    subject.request("windows/trends", { query: { ...range, points: POINTS.windows }, signal }),
    allItems("alerts", { query: { stay: subject.stay.id }, signal }),
    subject.events(signal),
    subject.request("thresholds", { signal }),
  ]);
  const lengthS = end - start + 300;
  const thinned = { trends: thinnedS("trends", lengthS), windows: thinnedS("windows", lengthS) };
  return { trends: trends.items, windows: windows.items, alerts, events, thresholds, thinnedS: thinned };
}

class Trends {
  constructor(subject, signal, zoomed) {
    Object.assign(this, { subject, signal, zoomed, remark: note(), cppopt: new CppoptCard(subject, signal) });
    this.chosen = Object.keys(SPANS_S).find((name) => name === recall("span")) ?? "4 h";
    this.spans = Object.keys(SPANS_S).map((name) => button(name, () => this.choose(name)));
    this.lastWindow = button("Last window", () => this.stack.pick(), { hidden: true });
    this.root = h("section.card.trends", { "aria-label": "Trends" }, this.toolbar());
    const onPick = (row) => showWindow(subject, row.t, signal);
    this.stack = new Stack(this.root, { clock: subject.app.clock, onZoom: (span) => this.want(span), onPick, signal });
    this.refresh = repeat(
      () => this.draw(),
      () => this.pauseS(),
      signal,
    );
    subject.onChange(this.refresh, signal);
  }

  toolbar() {
    const step = (sign, name, act) => button(sign, act, { "aria-label": name, title: name });
    const steps = [
      this.lastWindow,
      step("‹", "Earlier", () => this.stack.pan(-0.5)),
      step("›", "Later", () => this.stack.pan(0.5)),
      step("−", "Zoom out", () => this.stack.scale(2)),
      step("+", "Zoom in", () => this.stack.scale(0.5)),
    ];
    return h(
      "div.heading",
      h("div.buttons.spans", { role: "group", "aria-label": "Span" }, this.spans),
      this.remark,
      h("div.buttons.steps", steps),
    );
  }

  choose(name) {
    this.chosen = name;
    remember("span", name);
    this.want(null);
  }

  want(zoomed) {
    this.zoomed = zoomed;
    this.root.ariaBusy = true;
    this.refresh();
  }

  bounds() {
    const { start, end, isCut } = this.subject.extent();
    const extent = [Math.min(start, end - SPANS_S["15 min"]), end];
    return { extent, span: this.zoomed ?? [Math.max(end - SPANS_S[this.chosen], extent[0]), end], isCut };
  }

  /** About the time in which the chart moves by a pixel. */
  pauseS() {
    const [start, end] = this.bounds().span;
    return this.subject.isCurrent ? Math.min(Math.max((end - start) / 1500, 5), 60) : 60;
  }

  remarkOn(end, isCut) {
    if (!this.subject.isCurrent) return "";
    if (this.zoomed) return "Zoomed, and not following new data.";
    return isCut ? `Ends at the last data, ${roughly(this.subject.app.watch.now() - end)} ago.` : "";
  }

  async draw() {
    const [{ zoomed, chosen }, { extent, span, isCut }] = [this, this.bounds()];
    for (const choice of this.spans)
      setAttributes(choice, { "aria-pressed": String(!zoomed && choice.textContent === chosen) });
    try {
      const data = await fetchSpan(this.subject, span, this.signal);
      if (zoomed !== this.zoomed || chosen !== this.chosen) return;
      this.stack.draw({ ...data, span, extent, expected: measuresOf(this.subject.entry) });
      this.root.ariaBusy = false;
      this.lastWindow.hidden = !data.windows.length;
      setText(this.remark, this.remarkOn(span[1], isCut));
      this.cppopt.showAt(span[1]);
    } catch (error) {
      unlessRefused(error);
      setText(this.remark, `Not up to date. ${error.message}`);
    }
  }
}

export function showTrends(subject, signal, { span }) {
  const trends = new Trends(subject, signal, span);
  return h(
    "div.overview",
    trends.root,
    h("div.beside", subject.isCurrent && liveStrip(subject, signal), trends.cppopt.root),
  );
}
