// The script of the offline report, which draws its trends and lists its alerts and events.
//
// It is inlined in the page with all that it imports. Those modules then share one scope, so their top-level names must
// be unique, and an import cannot be renamed with `as`.

import { h, setChildren } from "./static/base/dom.js";
import { alertKindLabel, alertLabel, formatCount, humanize, PRIORITIES, SERIES } from "./static/base/labels.js";
import { initTheme } from "./static/base/theme.js";
import { ElapsedClock, formatDuration, ZoneClock } from "./static/base/times.js";
import { PANEL_SPECS } from "./static/charts/panel.js";
import { rowsWithin } from "./static/charts/rows.js";
import { ChartStack } from "./static/charts/stack.js";

const data = JSON.parse(document.querySelector("#data").textContent);
const clock = data.zone ? new ZoneClock(data.zone) : new ElapsedClock();
const trendsContainer = document.querySelector("#trends");

/** Converts columns with delta-encoded times into rows. */
function decodeRows({ steps_s, columns }) {
  let t = 0;
  return steps_s.map((stepS, i) => {
    t += stepS;
    const row = { t, time: t };
    for (const name in columns) row[name] = columns[name][i];
    if ("valid" in row) row.valid = row.valid === 1;
    return row;
  });
}

const allRows = { trends: decodeRows(data.trends), windows: decodeRows(data.windows) };

/** The rows of "trends" or "windows" to draw for a span. If the span has too many, only their peaks are drawn. */
function rowsToDraw(source, span) {
  const { peaks, stretch_s } = data[source];
  const rows = allRows[source];
  if (!peaks) return { rows, bucketS: stretch_s };
  const peakRows = peaks.rows.map((i) => rows[i]);
  const visible = rowsWithin(rows, span);
  if (visible.length > peaks.above) return { rows: peakRows, bucketS: peaks.stretch_s };
  // Keep the peaks outside the span, so that a panel with no data in view is still shown.
  const before = peakRows.filter(({ t }) => t < visible[0].t);
  const after = peakRows.filter(({ t }) => t > visible.at(-1).t);
  return { rows: [...before, ...visible, ...after], bucketS: stretch_s };
}

function drawSpan(stack, span) {
  const trends = rowsToDraw("trends", span);
  const windows = rowsToDraw("windows", span);
  stack.setData({
    span,
    maxSpan: data.span,
    trends: trends.rows,
    windows: windows.rows,
    alerts: data.alerts,
    events: data.events,
    thresholds: data.thresholds,
    bucketS: { trends: trends.bucketS, windows: windows.bucketS },
  });
}

/** Resizes the charts before and after printing, because a ResizeObserver does not fire in time. */
function resizeForPrint(stack, isPrinting) {
  trendsContainer.classList.toggle("printing", isPrinting);
  for (const { plot } of stack.panels) {
    const { clientWidth, clientHeight } = plot.root.parentNode;
    plot.setSize({ width: clientWidth, height: clientHeight });
  }
  stack.showSpan(stack.view.span);
}

function renderTrends() {
  if (!allRows.trends.length && !allRows.windows.length) {
    trendsContainer.append(h("p", "There is nothing to draw."));
    return;
  }
  const stack = new ChartStack(trendsContainer, { clock, onZoom: (span) => drawSpan(stack, span ?? data.span) });
  drawSpan(stack, data.span);
  addEventListener("beforeprint", () => resizeForPrint(stack, true));
  addEventListener("afterprint", () => resizeForPrint(stack, false));
  const isDownsampled = data.trends.stretch_s || data.windows.stretch_s;
  if (isDownsampled)
    trendsContainer.after(h("p", "This period is long, so the charts show only its peaks and troughs."));
}

function priorityBadge(priority) {
  const { symbol, label } = PRIORITIES[priority];
  return h(`span.priority.${priority}`, `${symbol} ${label}`);
}

function alertCountsTable() {
  const sorted = Object.keys(PRIORITIES).flatMap((name) => data.alert_counts.filter((row) => row.priority === name));
  if (!sorted.length) return h("p", "There were no alerts.");
  const row = ({ priority, kind, count }) =>
    h(
      "tr",
      h("td", priorityBadge(priority)),
      h("th", { scope: "row" }, alertKindLabel(kind)),
      h("td", formatCount(count)),
    );
  return h("table", sorted.map(row));
}

/** A table of alerts or events. If it lists fewer than `total`, its caption says so. */
function listTable(title, total, headings, rows) {
  if (!total) return h("p", `There were no ${title.toLowerCase()}.`);
  const caption = total > rows.length ? `${title}: ${rows.length} of ${total}` : title;
  const tableRow = (tag, cells) => h("tr", ...cells.map((cell) => h(tag, cell)));
  const body = h("tbody", ...rows.map((cells) => tableRow("td", cells)));
  const table = h("table", h("caption", caption), h("thead", tableRow("th", headings)), body);
  return h("div.scroll", { tabindex: 0 }, table);
}

function alertCells(alert) {
  const duration = alert.ended_at == null ? "Not ended" : formatDuration(alert.ended_at - alert.time);
  return [clock.dateTime(alert.time, true), priorityBadge(alert.priority), alertLabel(alert), duration, alert.message];
}

function eventCells({ time, kind, note }) {
  const isBeforeStart = !data.zone && time < 0;
  const timeText = isBeforeStart ? `${formatDuration(-time)} before the start` : clock.dateTime(time, true);
  return [timeText, humanize(kind), note];
}

function renderHelp() {
  const charted = PANEL_SPECS.flatMap(({ series }) => series).map((name) => SERIES[name]);
  const items = charted.map(({ label, help }) => h("div", h("dt", label), h("dd", help)));
  setChildren(document.querySelector("#help"), items);
}

function renderAlertsAndEvents() {
  const alertRows = data.alerts.toSorted((a, b) => a.time - b.time).map(alertCells);
  setChildren(document.querySelector("#alert-counts"), h("h3", "Alerts"), alertCountsTable());
  setChildren(
    document.querySelector("#listed"),
    listTable("Alerts", data.totals.alerts, ["Raised", "Priority", "Alert", "Duration", "Cause"], alertRows),
    listTable("Marked events", data.totals.events, ["Time", "Event", "Note"], data.events.map(eventCells)),
  );
}

initTheme();
renderTrends();
renderHelp();
renderAlertsAndEvents();
