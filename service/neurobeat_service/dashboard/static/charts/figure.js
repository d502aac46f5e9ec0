// A plot of one thing against another, with a caption and a legend. What it shows is painted on its frame.

import { h } from "../base/dom.js";
import { themeColour } from "../base/theme.js";
import { fittedPlot, paintOn, plotAxis, plotFont, remPx } from "./plot.js";

/** From the least to the greatest value, with a margin that is a share of their distance. */
export function extent(values, margin = 0.06) {
  const known = values.filter(Number.isFinite);
  const [low, high] = [Math.min, Math.max].map((pick) => known.reduce((a, b) => pick(a, b), known[0] ?? 0));
  const room = (high - low) * margin || (high > low ? 0 : 1);
  return [low - room, high + room];
}

/** A missing value breaks the line. */
export function paintLine({ ctx, x, y, px }, xs, ys, colour, width = 1.25) {
  Object.assign(ctx, { strokeStyle: themeColour(colour), lineWidth: width * px, lineJoin: "round" });
  ctx.setLineDash([]);
  ctx.beginPath();
  for (let i = 0; i < ys.length; i++) {
    if (ys[i] != null) ctx[ys[i - 1] == null ? "moveTo" : "lineTo"](x(xs[i]), y(ys[i]));
  }
  ctx.stroke();
  ctx.lineWidth = px;
}

export function paintDot({ ctx, x, y, px }, [atX, atY], colour, { radius = 3.5, isRing = false } = {}) {
  Object.assign(ctx, { strokeStyle: themeColour(colour), fillStyle: themeColour(colour), lineWidth: 1.5 * px });
  ctx.setLineDash([]);
  ctx.beginPath();
  ctx.arc(x(atX), y(atY), radius * px, 0, 2 * Math.PI);
  ctx[isRing ? "stroke" : "fill"]();
  ctx.lineWidth = px;
}

export function paintBox({ ctx, x, y }, [left, right], [low, high], colour) {
  ctx.fillStyle = themeColour(colour);
  ctx.fillRect(x(left), y(high), x(right) - x(left), y(low) - y(high));
}

/** `x` and `y` each have a `range`, and uPlot's options for an axis. `legend` maps words to the classes of a mark. */
export function figure({ title, about, x, y, legend = {}, paint }, signal) {
  const [holder, rem] = [
    h("div.plot", { role: "img", "aria-label": title ?? `${y.label} against ${x.label}` }),
    remPx(),
  ];
  const axis = ({ range: _, ...own }, fixed) =>
    plotAxis({ labelFont: plotFont(), labelSize: 1.1 * rem, ...fixed, ...own });
  const options = {
    padding: [0.5 * rem, 0.9 * rem, 0, 0],
    scales: { x: { time: false, range: () => x.range }, y: { range: () => y.range } },
    axes: [axis(x, { size: 1.3 * rem, space: 3.2 * rem }), axis(y, { size: 2.6 * rem, space: 1.7 * rem })],
    series: [{}, { paths: () => null, points: { show: false } }],
    hooks: { draw: [(plot) => paintOn(plot, paint)] },
  };
  fittedPlot(holder, options, [x.range, y.range], signal);
  const marks = Object.entries(legend).map(([words, classes]) => h(`span.mark.${classes}`, words));
  const key = marks.length > 0 && h("span.legend", marks);
  return h("figure", title ? [h("figcaption", title, about && h("small", about), key), holder] : [holder, key]);
}
