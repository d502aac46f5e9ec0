// Small x-y figures with a caption and a legend, and the lines, dots and boxes that are drawn in them.

import { h, remPx } from "../base/dom.js";
import { themeValue } from "../base/theme.js";
import { createPlot, drawInFrame, plotAxis, plotFont } from "./plot.js";

/** An axis range that covers the values, plus a margin that is a fraction of their spread. */
export function paddedRange(values, margin = 0.06) {
  const finite = values.filter(Number.isFinite);
  const min = finite.reduce((a, b) => Math.min(a, b), finite[0] ?? 0);
  const max = finite.reduce((a, b) => Math.max(a, b), finite[0] ?? 0);
  const padding = max > min ? (max - min) * margin : 1;
  return [min - padding, max + padding];
}

/** Draws a line through the points. A missing value leaves a gap. */
export function drawLine({ ctx, x, y, px }, xs, ys, colour, width = 1.25) {
  ctx.strokeStyle = themeValue(colour);
  ctx.lineWidth = width * px;
  ctx.lineJoin = "round";
  ctx.setLineDash([]);
  ctx.beginPath();
  for (let i = 0; i < ys.length; i++) {
    if (ys[i] == null) continue;
    if (ys[i - 1] == null) ctx.moveTo(x(xs[i]), y(ys[i]));
    else ctx.lineTo(x(xs[i]), y(ys[i]));
  }
  ctx.stroke();
  ctx.lineWidth = px;
}

/** Draws a filled dot, or a ring. */
export function drawDot({ ctx, x, y, px }, [xValue, yValue], colour, { radius = 3.5, isRing = false } = {}) {
  ctx.strokeStyle = themeValue(colour);
  ctx.fillStyle = themeValue(colour);
  ctx.lineWidth = 1.5 * px;
  ctx.setLineDash([]);
  ctx.beginPath();
  ctx.arc(x(xValue), y(yValue), radius * px, 0, 2 * Math.PI);
  if (isRing) ctx.stroke();
  else ctx.fill();
  ctx.lineWidth = px;
}

/** Fills the rectangle that covers an x range and a y range. */
export function drawBox({ ctx, x, y }, [left, right], [low, high], colour) {
  ctx.fillStyle = themeValue(colour);
  ctx.fillRect(x(left), y(high), x(right) - x(left), y(low) - y(high));
}

/**
 * Creates a figure element. `x` and `y` each have a `label` and a `range`. `legend` maps labels to the CSS classes of
 * their swatches. `draw` is called with the plot's frame.
 */
export function figure({ title, subtitle, x, y, legend = {}, draw }, signal) {
  const rem = remPx();
  const container = h("div.plot", { role: "img", "aria-label": title ?? `${y.label} against ${x.label}` });
  const axis = (label, size, space) => plotAxis({ label, labelFont: plotFont(), labelSize: 1.1 * rem, size, space });
  const options = {
    padding: [0.5 * rem, 0.9 * rem, 0, 0],
    scales: { x: { time: false, range: () => x.range }, y: { range: () => y.range } },
    axes: [axis(x.label, 1.3 * rem, 3.2 * rem), axis(y.label, 2.6 * rem, 1.7 * rem)],
    series: [{}, { paths: () => null, points: { show: false } }],
    hooks: { draw: [(plot) => drawInFrame(plot, draw)] },
  };
  createPlot(container, options, [x.range, y.range], signal);
  const legendItems = Object.entries(legend).map(([label, classes]) => h(`span.legend-item.${classes}`, label));
  const legendNode = legendItems.length > 0 && h("span.legend", legendItems);
  if (!title) return h("figure", container, legendNode);
  return h("figure", h("figcaption", title, subtitle && h("small", subtitle), legendNode), container);
}
