// What a trend panel draws behind and over its lines: gaps, alerts, confidence bands, thresholds and events.

import { remPx } from "../base/dom.js";
import { alertLabel, eventLabel, PRIORITIES } from "../base/labels.js";
import { themeValue } from "../base/theme.js";
import { drawDashedLine } from "./plot.js";

const ALERT_ROW_PX = 4;
const ALERT_OPACITY = 0.09;
const HATCH_SPACING_PX = 9;

/** Draws text with an outline in the background colour, so that it can be read over a line. */
function drawLabel({ ctx, px }, text, left, top, colour) {
  ctx.strokeStyle = themeValue("card");
  ctx.fillStyle = themeValue(colour);
  ctx.lineJoin = "round";
  ctx.setLineDash([]);
  ctx.lineWidth = 3 * px;
  ctx.strokeText(text, left, top);
  ctx.fillText(text, left, top);
  ctx.lineWidth = px;
}

/** Hatches the times that have no data. */
export function drawGaps({ ctx, x, left, top, width, height, px }, gaps) {
  const area = new Path2D();
  for (const [from, to] of gaps) area.rect(x(from), top, x(to) - x(from), height);
  const hatching = new Path2D();
  for (let lineX = left - height; lineX < left + width; lineX += HATCH_SPACING_PX * px) {
    hatching.moveTo(lineX, top + height);
    hatching.lineTo(lineX + height, top);
  }
  ctx.save();
  ctx.clip(area);
  ctx.strokeStyle = themeValue("line");
  ctx.stroke(hatching);
  ctx.restore();
}

/** Shades the time of each alert, and draws a bar along the top. Each of the `kinds` has its own row of bars. */
export function drawAlerts({ ctx, x, top, height, px }, alerts, kinds) {
  for (const alert of alerts) {
    const left = x(alert.start);
    const width = Math.max(x(alert.end) - left, 2 * px);
    ctx.fillStyle = themeValue(alert.priority);
    ctx.globalAlpha = ALERT_OPACITY;
    ctx.fillRect(left, top, width, height);
    ctx.globalAlpha = 1;
    ctx.fillRect(left, top + ALERT_ROW_PX * px * kinds.indexOf(alert.kind), width, 3 * px);
  }
}

/** Labels the alerts where there is space, so that colour is not the only difference between them. */
export function drawAlertLabels(frame, alerts, { alertKinds, alertLabelsAtBottom }) {
  const { ctx, x, px } = frame;
  const offset = alertLabelsAtBottom ? frame.height - remPx() * px : (ALERT_ROW_PX * alertKinds.length + 2) * px;
  const byKind = (a, b) => alertKinds.indexOf(a.kind) - alertKinds.indexOf(b.kind);
  const occupied = [];
  for (const alert of alerts.toSorted(byKind)) {
    const left = Math.max(x(alert.start), frame.left) + 3 * px;
    const maxRight = Math.min(x(alert.end), frame.left + frame.width);
    const rightOf = (text) => left + ctx.measureText(text).width;
    const { symbol } = PRIORITIES[alert.priority];
    const text = [`${symbol} ${alertLabel(alert)}`, symbol].find((candidate) => rightOf(candidate) < maxRight);
    if (!text) continue;
    const right = rightOf(text);
    if (occupied.some((other) => left < other.right && right > other.left)) continue;
    occupied.push({ left, right });
    drawLabel(frame, text, left, frame.top + offset, "text");
  }
}

/** The outline of the band between the low and high values of each envelope. */
export function bandPath({ x, y }, envelopes) {
  const path = new Path2D();
  for (const bins of envelopes) {
    // Start one pixel early, so that a single value between two gaps is visible.
    path.moveTo(x(bins[0].t) - 1, y(bins[0].high));
    for (const { t, high } of bins) path.lineTo(x(t), y(high));
    for (const { t, low } of bins.toReversed()) path.lineTo(x(t), y(low));
  }
  return path;
}

/** Shades a confidence interval. */
export function drawConfidenceBand(frame, envelopes) {
  frame.ctx.fillStyle = themeValue("band");
  frame.ctx.fill(bandPath(frame, envelopes));
}

/** Draws a tick at the bottom of the panel for each invalid window. */
export function drawInvalidWindows({ ctx, x, top, height, px }, rows) {
  ctx.fillStyle = themeValue("dim");
  for (const row of rows) ctx.fillRect(x(row.t) - px, top + height - 5 * px, 2 * px, 5 * px);
}

/** Draws a threshold as a dashed line, with its label in the right margin. */
export function drawThreshold(frame, { label, value }) {
  const lineY = Math.round(frame.y(value)) + 0.5;
  const right = frame.left + frame.width;
  drawDashedLine(frame, [frame.left, lineY], [right, lineY], "faint");
  frame.ctx.textBaseline = "middle";
  drawLabel(frame, `${label} ${value}`, right + 4 * frame.px, lineY, "dim");
}

/** Draws a vertical dashed line for each marked event. With `showLabels`, it labels those that do not overlap. */
export function drawEvents(frame, events, showLabels) {
  const { ctx, x, top, height, left, width, px } = frame;
  let minLabelLeft = left;
  for (const event of events) {
    const lineX = Math.round(x(event.t)) + 0.5;
    drawDashedLine(frame, [lineX, showLabels ? top - 4 * px : 0], [lineX, top + height], "dim");
    if (!showLabels) continue;
    const label = eventLabel(event).replace(/^(.{28}).{2,}/su, "$1…");
    const labelWidth = ctx.measureText(`▾ ${label}`).width;
    const preferredLeft = lineX - 3 * px;
    const labelLeft = Math.min(preferredLeft, left + width - labelWidth);
    if (labelLeft < minLabelLeft) continue;
    // Near the right edge, the label moves left and the arrow goes after it.
    drawLabel(frame, labelLeft < preferredLeft ? `${label} ▾` : `▾ ${label}`, labelLeft, 2 * px, "text");
    minLabelLeft = labelLeft + labelWidth + 6 * px;
  }
}
