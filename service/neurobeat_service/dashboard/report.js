// Draws the report. It follows the charts in one script, and uses their names.

const data = JSON.parse(document.querySelector("#data").textContent);
const clock = data.zone ? new ZoneClock(data.zone) : new ElapsedClock();
const holder = document.querySelector("#trends");
const PAPER_WIDTH_PX = 700;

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
      return [...coarse.filter(({ t }) => t < within[0].t), ...within, ...coarse.filter(({ t }) => t > within.at(-1).t)];
    };
    drawn[source] = isCoarse ? coarse : peaks ? close() : rows[source];
    drawn.thinnedS[source] = isCoarse ? peaks.stretch_s : stretch_s;
  }
  stack.draw({ ...data, ...drawn, span, extent: data.span });
}

function listing(title, total, heads, lines) {
  const cut = total > lines.length ? `: ${lines.length} of ${total}` : "";
  const line = (tag, cells) => h("tr", ...cells.map((cell) => h(tag, cell)));
  const body = h("tbody", ...lines.map((cells) => line("td", cells)));
  const table = h("table", h("caption", title + cut), h("thead", line("th", heads)), body);
  return total ? h("div.scroll", { tabindex: 0 }, table) : h("p", `There were no ${title.toLowerCase()}.`);
}

function alertCells(alert) {
  const { sign, word } = PRIORITIES[alert.priority];
  const lasted = alert.ended_at == null ? "Not ended" : duration(alert.ended_at - alert.time);
  const priority = h(`span.priority.${alert.priority}`, `${sign} ${word}`);
  return [clock.moment(alert.time, true), priority, alertName(alert), lasted, alert.message];
}

function eventCells({ time, kind, note }) {
  const when = data.zone || time >= 0 ? clock.moment(time, true) : `${duration(-time)} before the start`;
  return [when, spelled(kind), note];
}

followTheme();
if (rows.trends.length || rows.windows.length) {
  const stack = new Stack(holder, { clock, hidesEmpty: true, onZoom: (span) => drawSpan(stack, span ?? data.span) });
  drawSpan(stack, data.span);
  new ResizeObserver(() => {
    if (matchMedia("print").matches) return;
    holder.style.setProperty("--screen-width", `${holder.offsetWidth}px`);
    holder.style.setProperty("--paper-zoom", Math.min(PAPER_WIDTH_PX / holder.offsetWidth, 1));
  }).observe(holder);
} else holder.append(h("p", "There is nothing to draw."));

document.querySelector("#times").textContent = [
  data.zone ? `Times here and in the lists below are in ${data.zone}.` : "Times count from the start of the recording.",
  data.trends.stretch_s || data.windows.stretch_s ? "So long a span is thinned to its peaks and troughs." : "",
].join(" ");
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
