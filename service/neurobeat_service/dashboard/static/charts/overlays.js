// What is drawn behind and over a panel's lines.

import { themeColour } from "../base/theme.js";
import { alertName, eventText, PRIORITIES } from "../base/words.js";
import { dashedLine, remPx } from "./plot.js";

function tint({ ctx, top, height }, colour, alpha, from, to) {
  Object.assign(ctx, { fillStyle: themeColour(colour), globalAlpha: alpha });
  ctx.fillRect(from, top, to - from, height);
  ctx.globalAlpha = 1;
}

function caption({ ctx, px }, text, left, top, colour) {
  Object.assign(ctx, { strokeStyle: themeColour("card"), fillStyle: themeColour(colour), lineJoin: "round" });
  ctx.setLineDash([]);
  ctx.lineWidth = 3 * px;
  ctx.strokeText(text, left, top);
  ctx.fillText(text, left, top);
  ctx.lineWidth = px;
}

export function paintGaps(frame, gaps) {
  const { ctx, x, top, height, px } = frame;
  const [area, hatching] = [new Path2D(), new Path2D()];
  for (const [from, to] of gaps) area.rect(x(from), top, x(to) - x(from), height);
  for (let at = frame.left - height; at < frame.left + frame.width; at += 9 * px) {
    hatching.moveTo(at, top + height);
    hatching.lineTo(at + height, top);
  }
  ctx.save();
  ctx.clip(area);
  ctx.strokeStyle = themeColour("line");
  ctx.stroke(hatching);
  ctx.restore();
}

/** Each kind has its own lane above the panel, the most urgent first. */
export function paintAlerts(frame, alerts, kinds) {
  const { ctx, x, top, px } = frame;
  for (const alert of alerts) {
    const [from, to] = [x(alert.start), Math.max(x(alert.end), x(alert.start) + 2 * px)];
    tint(frame, alert.priority, 0.09, from, to);
    ctx.fillRect(from, top + 4 * px * kinds.indexOf(alert.kind), to - from, 3 * px);
  }
}

/** Named where there is room, so that colour is not all that tells them apart. */
export function nameAlerts(frame, alerts, { alerts: kinds, namesBelow }) {
  const top = frame.top + (namesBelow ? frame.height - remPx() * frame.px : (4 * kinds.length + 2) * frame.px);
  const taken = [];
  for (const alert of alerts.toSorted((a, b) => kinds.indexOf(a.kind) - kinds.indexOf(b.kind))) {
    const from = Math.max(frame.x(alert.start), frame.left) + 3 * frame.px;
    const sign = PRIORITIES[alert.priority].sign;
    const reach = (text) => from + frame.ctx.measureText(text).width;
    const room = Math.min(frame.x(alert.end), frame.left + frame.width);
    const text = [`${sign} ${alertName(alert)}`, sign].find((words) => reach(words) < room);
    if (!text || taken.some(([left, right]) => from < right && reach(text) > left)) continue;
    taken.push([from, reach(text)]);
    caption(frame, text, from, top, "text");
  }
}

export function bandPath({ x, y }, envelopes) {
  const path = new Path2D();
  for (const bins of envelopes) {
    // Begun a pixel early, so that a value between two gaps shows.
    path.moveTo(x(bins[0].t) - 1, y(bins[0].high));
    for (const { t, high } of bins) path.lineTo(x(t), y(high));
    for (const { t, low } of bins.toReversed()) path.lineTo(x(t), y(low));
  }
  return path;
}

export function paintInterval(frame, envelopes) {
  frame.ctx.fillStyle = themeColour("band");
  frame.ctx.fill(bandPath(frame, envelopes));
}

export function paintInvalid({ ctx, x, top, height, px }, rows) {
  ctx.fillStyle = themeColour("dim");
  for (const row of rows) ctx.fillRect(x(row.t) - px, top + height - 5 * px, 2 * px, 5 * px);
}

export function paintLimit(frame, label, value) {
  const level = Math.round(frame.y(value)) + 0.5;
  dashedLine(frame, [frame.left, level], [frame.left + frame.width, level], "faint");
  frame.ctx.textBaseline = "middle";
  caption(frame, `${label} ${value}`, frame.left + frame.width + 4 * frame.px, level, "dim");
}

export function paintEvents(frame, events, isNamed) {
  const { ctx, x, top, height, left, width, px } = frame;
  let free = left;
  for (const event of events) {
    const at = Math.round(x(event.t)) + 0.5;
    dashedLine(frame, [at, isNamed ? top - 4 * px : 0], [at, top + height], "dim");
    const text = `▾ ${eventText(event).replace(/^(.{28}).{2,}/su, "$1…")}`;
    const from = Math.min(at - 3 * px, left + width - ctx.measureText(text).width);
    if (!isNamed || from < free) continue;
    caption(frame, from < at - 3 * px ? `${text.slice(2)} ▾` : text, from, 2 * px, "text");
    free = from + ctx.measureText(text).width + 6 * px;
  }
}
