// A uPlot that fills its holder and follows the theme.

import { themeColour } from "../base/theme.js";

export const plotFont = (scale = 1) => `${Math.round(remPx() * 0.75 * scale)}px ${themeColour("font")}`;
export const remPx = () => Number.parseFloat(getComputedStyle(document.documentElement).fontSize);

export function plotAxis(options) {
  const grid = { stroke: () => themeColour("grid"), width: 1 };
  return { stroke: () => themeColour("dim"), font: plotFont(), grid, ticks: { show: false }, gap: 4, ...options };
}

/** The plot lives until `signal` aborts. */
export function fittedPlot(holder, options, data, signal) {
  const size = () => ({ width: holder.clientWidth || 600, height: holder.clientHeight || 100 });
  const plot = new uPlot({ ...size(), legend: { show: false }, cursor: { show: false }, ...options }, data, holder);
  const observer = new ResizeObserver(() => {
    if (size().width !== plot.width || size().height !== plot.height) plot.setSize(size());
  });
  observer.observe(holder);
  addEventListener("themechange", () => plot.redraw(false), { signal });
  signal?.addEventListener("abort", () => {
    observer.disconnect();
    plot.destroy();
  });
  return plot;
}

/** Paints within the plot's frame, given functions from values to the canvas's pixels. */
export function paintOn(plot, paint, rightMarginPx = 0) {
  const { ctx, bbox } = plot;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, 0, bbox.width + rightMarginPx, bbox.top + bbox.height);
  ctx.clip();
  ctx.setLineDash([]);
  Object.assign(ctx, { font: plotFont(devicePixelRatio), textAlign: "left", textBaseline: "top" });
  ctx.lineWidth = devicePixelRatio;
  paint({ ctx, ...bbox, px: devicePixelRatio, ...placesOn(plot) });
  ctx.restore();
}

export function placesOn(plot) {
  return { x: (value) => plot.valToPos(value, "x", true), y: (value) => plot.valToPos(value, "y", true) };
}

export function dashedLine({ ctx, px }, from, to, colour) {
  ctx.strokeStyle = themeColour(colour);
  ctx.setLineDash([4 * px, 4 * px]);
  ctx.beginPath();
  ctx.moveTo(...from);
  ctx.lineTo(...to);
  ctx.stroke();
}
