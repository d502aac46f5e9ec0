// Draws the report's trends and lists its alerts. It goes into the page as one script, with all that it imports.

import { fill, h } from "./static/base/dom.js";
import { followTheme } from "./static/base/theme.js";
import { duration, ElapsedClock, ZoneClock } from "./static/base/times.js";
import { alertName, kindName, MEASURES, PRIORITIES, spelled } from "./static/base/words.js";
import { PANELS } from "./static/charts/panels.js";
import { rowsWithin } from "./static/charts/rows.js";
import { Stack } from "./static/charts/stack.js";

const data = JSON.parse(document.querySelector("#data").textContent);
const clock = data.zone ? new ZoneClock(data.zone) : new ElapsedClock();
const holder = document.querySelector("#trends");

function unpacked({ steps_s, columns }) {
  let t = 0;
  return steps_s.map((step, i) => {
    t += step;
    const row = { t, time: t };
    for (const name in columns) row[name] = columns[name][i];
    return "valid" in row ? { ...row, valid: row.valid === 1 } : row;
  });
}

const rows = { trends: unpacked(data.trends), windows: unpacked(data.windows) };

function drawSpan(stack, span) {
  const drawn = { thinnedS: {} };
  for (const source in rows) {
    const { peaks, stretch_s } = data[source];
    const isCoarse = peaks && rowsWithin(rows[source], span).length > peaks.above;
    const coarse = peaks?.rows.map((i) => rows[source][i]);
    // The peaks outside the span stay, so that a panel with nothing in view keeps its place.
    const close = () => {
      const within = rowsWithin(rows[source], span);
      return [
        ...coarse.filter(({ t }) => t < within[0].t),
        ...within,
        ...coarse.filter(({ t }) => t > within.at(-1).t),
      ];
    };
    drawn[source] = isCoarse ? coarse : peaks ? close() : rows[source];
    drawn.thinnedS[source] = isCoarse ? peaks.stretch_s : stretch_s;
  }
  stack.draw({ ...data, ...drawn, span, extent: data.span });
}

/** No observer is told of the paper's size before it is printed. */
function layOut(stack, isOnPaper) {
  holder.classList.toggle("on-paper", isOnPaper);
  for (const { plot } of stack.panels) {
    const { clientWidth, clientHeight } = plot.root.parentNode;
    plot.setSize({ width: clientWidth, height: clientHeight });
  }
  stack.show(stack.view.span);
}

function drawTrends() {
  if (!rows.trends.length && !rows.windows.length) return holder.append(h("p", "There is nothing to draw."));
  const stack = new Stack(holder, { clock, onZoom: (span) => drawSpan(stack, span ?? data.span) });
  drawSpan(stack, data.span);
  addEventListener("beforeprint", () => layOut(stack, true));
  addEventListener("afterprint", () => layOut(stack, false));
  const isThinned = data.trends.stretch_s || data.windows.stretch_s;
  if (isThinned) holder.after(h("p", "So long a span is thinned to its peaks and troughs."));
}

const badge = (priority) => h(`span.priority.${priority}`, `${PRIORITIES[priority].sign} ${PRIORITIES[priority].word}`);

function alertCounts() {
  const ranked = Object.keys(PRIORITIES).flatMap((name) => data.alert_counts.filter((row) => row.priority === name));
  const line = ({ priority, kind, count }) =>
    h("tr", h("td", badge(priority)), h("th", { scope: "row" }, kindName(kind)), h("td", count.toLocaleString("en")));
  return ranked.length ? h("table", ranked.map(line)) : h("p", "None was raised.");
}

function listing(title, total, heads, lines) {
  const cut = total > lines.length ? `: ${lines.length} of ${total}` : "";
  const line = (tag, cells) => h("tr", ...cells.map((cell) => h(tag, cell)));
  const body = h("tbody", ...lines.map((cells) => line("td", cells)));
  const table = h("table", h("caption", title + cut), h("thead", line("th", heads)), body);
  return total ? h("div.scroll", { tabindex: 0 }, table) : h("p", `There were no ${title.toLowerCase()}.`);
}

function alertCells(alert) {
  const lasted = alert.ended_at == null ? "Not ended" : duration(alert.ended_at - alert.time);
  return [clock.moment(alert.time, true), badge(alert.priority), alertName(alert), lasted, alert.message];
}

function eventCells({ time, kind, note }) {
  const when = data.zone || time >= 0 ? clock.moment(time, true) : `${duration(-time)} before the start`;
  return [when, spelled(kind), note];
}

followTheme();
drawTrends();
fill(document.querySelector("#counted"), h("h3", "Alerts"), alertCounts());
fill(
  document.querySelector("#help"),
  ...PANELS.flatMap(({ series }) => series).map((name) =>
    h("div", h("dt", MEASURES[name].label), h("dd", MEASURES[name].help)),
  ),
);
fill(
  document.querySelector("#listed"),
  listing(
    "Alerts",
    data.totals.alerts,
    ["Raised", "Priority", "Alert", "In force for", "Cause"],
    data.alerts.toSorted((a, b) => a.time - b.time).map(alertCells),
  ),
  listing("Marked events", data.totals.events, ["Time", "Event", "Note"], data.events.map(eventCells)),
);
