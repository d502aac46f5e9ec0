// The CPPopt card: a figure of PRx against CPP, over the hours before the right edge of the trends.

import { CHANNELS } from "../base/catalogue.js";
import { h, setChildren, setText } from "../base/dom.js";
import { formatValue } from "../base/labels.js";
import { toIso, toSeconds } from "../base/times.js";
import { drawDot, drawLine, figure, paddedRange } from "../charts/figure.js";
import { drawDashedLine } from "../charts/plot.js";
import { latestOnly } from "../shell/timers.js";
import { note, renderAsync } from "../shell/widgets.js";

// The curve is fetched again only when its end has moved by this much.
const MIN_END_CHANGE_S = 60;

function drawCurve(frame, { bins, fitted, cppopt_mmhg }) {
  if (cppopt_mmhg != null) {
    const optimumX = frame.x(cppopt_mmhg);
    drawDashedLine(frame, [optimumX, frame.top], [optimumX, frame.top + frame.height], "dim");
  }
  const fittedCpp = fitted.map(([cpp]) => cpp);
  const fittedPrx = fitted.map(([, prx]) => prx);
  drawLine(frame, fittedCpp, fittedPrx, "series-1", 2);
  for (const { cpp_mmhg, prx, share, used } of bins) {
    const radius = 2.5 + 7 * Math.sqrt(share);
    drawDot(frame, [cpp_mmhg, prx], used ? "series-0" : "faint", { radius, isRing: !used });
  }
}

function curveFigure(curve, signal) {
  const x = { label: "CPP (mmHg)", range: paddedRange([50, 90, ...curve.bins.map((bin) => bin.cpp_mmhg)], 0.08) };
  const y = { label: "PRx", range: [-1.1, 1.1] };
  const legend = { "Mean (larger: more time)": "is-dot.series-0", "Not used": "is-ring.faint" };
  if (curve.fitted.length) legend.Fit = "series-1";
  return figure({ x, y, legend, draw: (frame) => drawCurve(frame, curve) }, signal);
}

/** The card beside the trends that shows CPPopt and its curve. */
export class CppoptCard {
  title = h("h2", CHANNELS.cppopt.label);
  period = note();
  body = h("div");

  constructor(context, signal) {
    this.context = context;
    this.nextSignal = latestOnly(signal);
    const heading = h("div.heading", { title: CHANNELS.cppopt.help }, this.title, this.period);
    this.root = h("section.card.cppopt", heading, this.body);
  }

  /** Fetches and shows the curve for the hours before `end`. */
  update(end) {
    if (Math.abs(end - this.end) < MIN_END_CHANGE_S && this.body.querySelector("figure")) return;
    this.end = end;
    const signal = this.nextSignal();
    renderAsync(this.body, signal, () => this.renderCurve(end, signal), "");
  }

  async renderCurve(end, signal) {
    const curve = await this.context.request("cppopt", { query: { end: toIso(end) }, signal });
    const { clock } = this.context.app;
    const { label, unit } = CHANNELS.cppopt;
    const start = Math.max(toSeconds(curve.start), this.context.timeRange().start);
    setChildren(this.title, label, curve.cppopt_mmhg != null && ` ${formatValue("cppopt", curve.cppopt_mmhg)} ${unit}`);
    setText(this.period, curve.start == null ? "" : `${clock.time(start)} to ${clock.time(end)}, ${clock.day(end)}`);
    return [
      curve.reason && note(`No optimal CPP. ${curve.reason}`),
      curve.bins.length > 0 && curveFigure(curve, signal),
    ];
  }
}
