// One waveform of the live strip. As on a monitor, it stands still and is written over from left to right.

import { h, setText } from "../base/dom.js";
import { themeColour } from "../base/theme.js";
import { seconds } from "../base/times.js";
import { extent, paintLine } from "../charts/figure.js";
import { fittedPlot, paintOn, plotAxis, remPx } from "../charts/plot.js";

export const SWEEP_S = 8;
const ERASED_S = 0.3;

function paintRun(frame, { start, rate, values }, [from, to], shiftS) {
  const first = Math.max(Math.ceil((from - start) * rate), 0);
  const shown = values.slice(first, Math.max(Math.ceil((to - start) * rate), 0));
  paintLine(
    frame,
    shown.map((_, i) => start + (first + i) / rate - shiftS),
    shown,
    "series-0",
  );
}

function paintBeat({ ctx, x, top, px }, at) {
  ctx.fillStyle = themeColour("series-1");
  ctx.fill(new Path2D(`M${x(at)} ${top + 6 * px}l${-3.5 * px} ${-6 * px}h${7 * px}z`));
}

export class Lane {
  runs = [];
  beats = [];
  range = [0, 1];

  /** `step` is what the scale is rounded to, so that it holds still. */
  constructor({ label, pattern, step }, signal) {
    Object.assign(this, { label, pattern, step, title: h("h3", label), absence: h("p.note") });
    const [holder, rem] = [h("div.plot", { role: "img", "aria-label": `${label} waveform` }), remPx()];
    this.root = h("div.lane", this.title, holder, this.absence);
    const options = {
      padding: [0.5 * rem, 0, 0.5 * rem, 0],
      scales: { x: { time: false, range: () => [0, SWEEP_S] }, y: { range: () => this.range } },
      axes: [
        plotAxis({ size: 0, incrs: [1], space: 1, values: () => [] }),
        plotAxis({ size: 2.4 * rem, splits: () => this.range }),
      ],
      series: [{}, { paths: () => null, points: { show: false } }],
      hooks: { draw: [(plot) => paintOn(plot, (frame) => this.paint(frame))] },
    };
    this.plot = fittedPlot(holder, options, [[0, SWEEP_S], this.range], signal);
  }

  take({ items, beats }) {
    const own = items.find(({ channel }) => this.pattern.test(channel));
    const hasBeats = own?.channel.startsWith("ecg");
    this.runs = items
      .filter((run) => run.channel === own?.channel)
      .map((run) => ({ ...run, start: seconds(run.start) }));
    this.beats = hasBeats ? beats.map(seconds) : [];
    const values = this.runs.flatMap((run) => run.values).filter((value) => value != null);
    const [low, high] = extent(values, hasBeats ? 0.12 : 0.02);
    const step = this.step ?? 10 ** Math.floor(Math.log10(high - low)) / 2;
    this.range = [Math.floor(low / step) * step, Math.ceil(high / step) * step];
    this.root.classList.toggle("absent", !values.length);
    setText(
      this.title,
      [this.label, own?.unit && ` (${own.unit})`, hasBeats && ", with beats marked ▾"].filter(Boolean).join(""),
    );
    setText(this.absence, values.length ? "" : `No ${this.label} waveform`);
    this.plot.setData([[0, SWEEP_S], this.range]);
  }

  drawTo(t) {
    this.head = t;
    this.plot.redraw(false);
  }

  paint(frame) {
    const turn = Math.floor(this.head / SWEEP_S) * SWEEP_S;
    const sweeps = [
      [[turn, this.head], turn],
      [[this.head - SWEEP_S + ERASED_S, turn], turn - SWEEP_S],
    ];
    for (const [span, shiftS] of sweeps) {
      for (const run of this.runs) paintRun(frame, run, span, shiftS);
      for (const t of this.beats) if (t >= span[0] && t < span[1]) paintBeat(frame, t - shiftS);
    }
  }
}
