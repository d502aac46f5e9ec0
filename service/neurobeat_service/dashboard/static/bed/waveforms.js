// The live waveforms of ECG, ICP and ABP. As on a bedside monitor, a sweep overwrites each trace from left to right.

import { h, remPx, setText } from "../base/dom.js";
import { seriesLabel } from "../base/labels.js";
import { themeValue } from "../base/theme.js";
import { toSeconds } from "../base/times.js";
import { drawLine, paddedRange } from "../charts/figure.js";
import { createPlot, drawInFrame, plotAxis } from "../charts/plot.js";
import { ignoreRequestError } from "../shell/api.js";
import { onAbort, poll } from "../shell/timers.js";
import { note } from "../shell/widgets.js";
import { formatAge } from "../ward/readings.js";

// The y-axis is rounded to `axisStep`, so that it does not jump. The ECG's step depends on its amplitude.
const TRACES = [
  { label: seriesLabel("ecg"), channelPattern: /^ecg/ },
  { label: seriesLabel("icp"), channelPattern: /^icp$/, axisStep: 5 },
  { label: seriesLabel("abp"), channelPattern: /^abp$/, axisStep: 20 },
];
const SWEEP_S = 8;
const ERASE_BAR_S = 0.3;
// Samples arrive in bursts. The sweep runs up to this far behind them, so that it can move smoothly.
const MAX_LAG_S = 3;
const CATCH_UP_LAG_S = 2;
const FRAME_INTERVAL_S = 0.05;
const MAX_LIVE_AGE_S = 15;
const POLL_INTERVAL_S = 0.8;
const IDLE_POLL_INTERVAL_S = 3;

/** Draws the samples of a run that lie between two times. `origin` is the time at the left edge. */
function drawSamples(frame, { start, rate, values }, { from, to, origin }) {
  const indexAt = (t) => Math.max(Math.ceil((t - start) * rate), 0);
  const first = indexAt(from);
  const ys = values.slice(first, indexAt(to));
  const xs = ys.map((_, i) => start + (first + i) / rate - origin);
  drawLine(frame, xs, ys, "series-0");
}

function drawBeatMarker({ ctx, x, top, px }, offsetS) {
  ctx.fillStyle = themeValue("series-1");
  ctx.fill(new Path2D(`M${x(offsetS)} ${top + 6 * px}l${-3.5 * px} ${-6 * px}h${7 * px}z`));
}

/** The waveform of one channel. */
class Trace {
  runs = [];
  beatTimes = [];
  yRange = [0, 1];

  constructor({ label, channelPattern, axisStep }, signal) {
    Object.assign(this, { label, channelPattern, axisStep });
    this.title = h("h3", label);
    this.emptyNote = note();
    const container = h("div.plot", { role: "img", "aria-label": `${label} waveform` });
    this.root = h("div.trace", this.title, container, this.emptyNote);
    const rem = remPx();
    const options = {
      padding: [0.5 * rem, 0, 0.5 * rem, 0],
      scales: { x: { time: false, range: () => [0, SWEEP_S] }, y: { range: () => this.yRange } },
      axes: [
        plotAxis({ size: 0, incrs: [1], space: 1, values: () => [] }),
        plotAxis({ size: 2.4 * rem, splits: () => this.yRange }),
      ],
      series: [{}, { paths: () => null, points: { show: false } }],
      hooks: { draw: [(plot) => drawInFrame(plot, (frame) => this.draw(frame))] },
    };
    this.plot = createPlot(container, options, [[0, SWEEP_S], this.yRange], signal);
  }

  /** Takes the first matching channel from a response of `GET /beds/{bed}/waveforms`. */
  setData({ items, beats }) {
    const { channel, unit } = items.find((run) => this.channelPattern.test(run.channel)) ?? {};
    const isEcg = channel?.startsWith("ecg");
    this.runs = items.filter((run) => run.channel === channel).map((run) => ({ ...run, start: toSeconds(run.start) }));
    this.beatTimes = isEcg ? beats.map(toSeconds) : [];

    const values = this.runs.flatMap((run) => run.values).filter((value) => value != null);
    const [low, high] = paddedRange(values, isEcg ? 0.12 : 0.02);
    const step = this.axisStep ?? 10 ** Math.floor(Math.log10(high - low)) / 2;
    this.yRange = [Math.floor(low / step) * step, Math.ceil(high / step) * step];

    const titleParts = [this.label, unit && ` (${unit})`, isEcg && ", with beats marked ▾"];
    this.root.classList.toggle("absent", !values.length);
    setText(this.title, titleParts.filter(Boolean).join(""));
    setText(this.emptyNote, values.length ? "" : `No ${this.label} waveform`);
    this.plot.setData([[0, SWEEP_S], this.yRange]);
  }

  sweepTo(t) {
    this.sweepTime = t;
    this.plot.redraw(false);
  }

  draw(frame) {
    const sweepStart = Math.floor(this.sweepTime / SWEEP_S) * SWEEP_S;
    const current = { from: sweepStart, to: this.sweepTime, origin: sweepStart };
    const previous = { from: this.sweepTime - SWEEP_S + ERASE_BAR_S, to: sweepStart, origin: sweepStart - SWEEP_S };
    for (const sweep of [current, previous]) {
      for (const run of this.runs) drawSamples(frame, run, sweep);
      for (const t of this.beatTimes) {
        if (t >= sweep.from && t < sweep.to) drawBeatMarker(frame, t - sweep.origin);
      }
    }
  }
}

/** All traces, and the sweep that they share. */
class Waveforms {
  dataEnd = null;
  sweepTime = null;

  constructor(context, signal) {
    this.context = context;
    this.signal = signal;
    this.status = note();
    this.traces = TRACES.map((spec) => new Trace(spec, signal));
    const traceNodes = this.traces.map((trace) => trace.root);
    const heading = h("div.heading", h("h2", "Waveforms"), this.status);
    this.root = h("section.card.waveforms", heading, h("div.traces", traceNodes));
  }

  async fetchSamples() {
    const query = { seconds: SWEEP_S + MAX_LAG_S };
    const waveforms = await this.context.request("waveforms", { query, signal: this.signal });
    if (waveforms.stay !== this.context.stay.id) return;
    this.dataEnd = toSeconds(waveforms.end);
    for (const trace of this.traces) trace.setData(waveforms);
    const isInSync = this.sweepTime <= this.dataEnd && this.dataEnd - this.sweepTime <= MAX_LAG_S;
    if (matchMedia("(prefers-reduced-motion: reduce)").matches) this.sweepTo(this.dataEnd);
    else if (!isInSync) this.sweepTo(this.dataEnd - MAX_LAG_S / 2);
    this.updateStatus();
  }

  advanceFrame() {
    if (this.dataEnd == null || document.hidden) return;
    const lagS = this.dataEnd - this.sweepTime;
    // Timers run slow, so the sweep speeds up when it is far behind.
    const speed = lagS > CATCH_UP_LAG_S ? 1.5 : 1;
    if (lagS > 0) this.sweepTo(this.sweepTime + Math.min(FRAME_INTERVAL_S * speed, lagS));
  }

  sweepTo(t) {
    this.sweepTime = t;
    for (const trace of this.traces) trace.sweepTo(t);
  }

  updateStatus() {
    const { ward } = this.context.app;
    const hasData = this.dataEnd != null;
    const ageS = ward.now() - this.dataEnd;
    const isStale = hasData && (ward.isDisconnected || Math.abs(ageS) > MAX_LIVE_AGE_S);
    this.root.classList.toggle("stale", isStale);
    if (!hasData) setText(this.status, "None in the last 5 min");
    else if (isStale) setText(this.status, `Not live: ${formatAge(ageS)}`);
    else setText(this.status, `Live, last ${SWEEP_S} s`);
  }
}

/** The Waveforms card, which polls and animates until `signal` aborts. */
export function waveformsCard(context, signal) {
  const waveforms = new Waveforms(context, signal);
  const timer = setInterval(() => waveforms.advanceFrame(), FRAME_INTERVAL_S * 1000);
  onAbort(signal, () => clearInterval(timer));
  const intervalS = () => (waveforms.dataEnd == null ? IDLE_POLL_INTERVAL_S : POLL_INTERVAL_S);
  poll(() => waveforms.fetchSamples().catch(ignoreRequestError), intervalS, signal);
  context.subscribe(() => waveforms.updateStatus(), signal);
  return waveforms.root;
}
