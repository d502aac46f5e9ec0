// PRx against CPP, over the hours up to the right edge of the trends.

import { fill, h, setText } from "../base/dom.js";
import { iso, seconds } from "../base/times.js";
import { fixed, MEASURES } from "../base/words.js";
import { extent, figure, paintDot, paintLine } from "../charts/figure.js";
import { dashedLine } from "../charts/plot.js";
import { succession } from "../shell/pacing.js";
import { load, note } from "../shell/widgets.js";

const SHORTEST_STEP_S = 60;

function paintCurve(frame, { bins, fitted, cppopt_mmhg }) {
  if (cppopt_mmhg != null)
    dashedLine(frame, [frame.x(cppopt_mmhg), frame.top], [frame.x(cppopt_mmhg), frame.top + frame.height], "dim");
  paintLine(
    frame,
    fitted.map(([cpp]) => cpp),
    fitted.map(([, prx]) => prx),
    "series-1",
    2,
  );
  for (const { cpp_mmhg, prx, share, used } of bins) {
    paintDot(frame, [cpp_mmhg, prx], used ? "series-0" : "faint", {
      radius: 2.5 + 7 * Math.sqrt(share),
      isRing: !used,
    });
  }
}

function curveFigure(curve, signal) {
  const x = { label: "CPP (mmHg)", range: extent([50, 90, ...curve.bins.map((bin) => bin.cpp_mmhg)], 0.08) };
  const legend = {
    "Mean, sized by time": "is-dot.series-0",
    "Left out": "is-ring.faint",
    ...(curve.fitted.length && { Fit: "series-1" }),
  };
  return figure(
    { x, y: { label: "PRx", range: [-1.1, 1.1] }, legend, paint: (frame) => paintCurve(frame, curve) },
    signal,
  );
}

export class CppoptCard {
  constructor(subject, signal) {
    Object.assign(this, {
      subject,
      next: succession(signal),
      title: h("h2", "CPPopt"),
      period: note(),
      holder: h("div"),
    });
    const heading = h("div.heading", { title: MEASURES.cppopt.help }, this.title, this.period);
    this.root = h("section.card.cppopt", heading, this.holder);
  }

  showAt(end) {
    if (Math.abs(end - this.end) < SHORTEST_STEP_S && this.holder.querySelector("figure")) return;
    this.end = end;
    const signal = this.next();
    const build = async () =>
      this.content(await this.subject.request("cppopt", { query: { end: iso(end) }, signal }), end, signal);
    load(this.holder, signal, build, "");
  }

  content(curve, end, signal) {
    const { clock } = this.subject.app;
    const start = Math.max(seconds(curve.start), this.subject.extent().start);
    fill(this.title, "CPPopt", curve.cppopt_mmhg != null && ` ${fixed(curve.cppopt_mmhg, 0)} mmHg`);
    setText(this.period, curve.start == null ? "" : `${clock.time(start)} to ${clock.time(end)}, ${clock.day(end)}`);
    return [curve.reason && note(`No optimum. ${curve.reason}`), curve.bins.length > 0 && curveFigure(curve, signal)];
  }
}
