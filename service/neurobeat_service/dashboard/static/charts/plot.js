// Creating a uPlot that fills its container and follows the theme, and drawing on its canvas.
//
// The drawing functions take a `frame`: the canvas context `ctx`, the plot area (`left`, `top`, `width`, `height`), the
// device pixels in one CSS pixel (`px`), and the functions `x` and `y`, which convert values to canvas pixels.

import { remPx } from "../base/dom.js";
import { themeValue } from "../base/theme.js";

/** The font of axis labels and of text on the canvas. */
export const plotFont = (scale = 1) => `${Math.round(remPx() * 0.75 * scale)}px ${themeValue("font")}`;

/** uPlot options for an axis in the theme's colours. */
export function plotAxis(options) {
  const grid = { stroke: () => themeValue("grid"), width: 1 };
  return { stroke: () => themeValue("dim"), font: plotFont(), grid, ticks: { show: false }, gap: 4, ...options };
}

/** Creates a uPlot that resizes with its container. It is destroyed when `signal` aborts. */
export function createPlot(container, options, data, signal) {
  const size = () => ({ width: container.clientWidth || 600, height: container.clientHeight || 100 });
  const plot = new uPlot({ ...size(), legend: { show: false }, cursor: { show: false }, ...options }, data, container);
  const observer = new ResizeObserver(() => {
    const { width, height } = size();
    if (width !== plot.width || height !== plot.height) plot.setSize({ width, height });
  });
  observer.observe(container);
  addEventListener("themechange", () => plot.redraw(false), { signal });
  signal?.addEventListener("abort", () => {
    observer.disconnect();
    plot.destroy();
  });
  return plot;
}

/** The functions `x` and `y`, which convert values to canvas pixels. */
export function pixelScales(plot) {
  return { x: (value) => plot.valToPos(value, "x", true), y: (value) => plot.valToPos(value, "y", true) };
}

/** Calls `draw` with the plot's frame. Drawing is clipped to the plot area and the margin above it. */
export function drawInFrame(plot, draw, rightMarginPx = 0) {
  const { ctx, bbox } = plot;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, 0, bbox.width + rightMarginPx, bbox.top + bbox.height);
  ctx.clip();
  ctx.setLineDash([]);
  ctx.font = plotFont(devicePixelRatio);
  ctx.textAlign = "left";
  ctx.textBaseline = "top";
  ctx.lineWidth = devicePixelRatio;
  draw({ ctx, ...bbox, px: devicePixelRatio, ...pixelScales(plot) });
  ctx.restore();
}

/** Draws a dashed line between two points, given in canvas pixels. */
export function drawDashedLine({ ctx, px }, from, to, colour) {
  ctx.strokeStyle = themeValue(colour);
  ctx.setLineDash([4 * px, 4 * px]);
  ctx.beginPath();
  ctx.moveTo(...from);
  ctx.lineTo(...to);
  ctx.stroke();
}
