// The Studies tab, which runs the analyses of the published papers on one stay.

import { h } from "../base/dom.js";
import { humanize } from "../base/labels.js";
import { currentTheme } from "../base/theme.js";
import { toSeconds } from "../base/times.js";
import { latestOnly } from "../shell/timers.js";
import { downloadButton, field, note, renderAsync, select, table } from "../shell/widgets.js";

const MAX_ROWS = 200;
const STUDY_TIMEOUT_S = 600;
const SEGMENTATIONS = { rolling: "Rolling windows", adaptive: "Adaptive segments (slower)" };

function formatCell(cell) {
  if (typeof cell === "boolean") return cell ? "yes" : "no";
  if (typeof cell !== "number") return cell;
  return String(Math.abs(cell) < 1000 ? Number(cell.toPrecision(3)) : Math.round(cell));
}

function studyTable({ title, columns, rows }, fetchCsv) {
  const isNumeric = (column) => rows.some((row) => typeof row[column] === "number");
  const headings = columns.map((name, column) => (isNumeric(column) ? `${name}>` : name));
  const shownRows = rows.slice(0, MAX_ROWS).map((row) => row.map(formatCell));
  const truncationNote =
    rows.length > MAX_ROWS &&
    note(`These are the first ${MAX_ROWS} of ${rows.length} rows. The CSV file has all rows.`);
  const heading = h("div.heading", h("h3", title), truncationNote, downloadButton("Download CSV", fetchCsv));
  return h("section", heading, table(title, headings, shownRows));
}

/** Shows an SVG figure as an image, so that no script in it can run. */
function studyFigure({ title, svg }) {
  const image = h("img", { alt: title, src: `data:image/svg+xml,${encodeURIComponent(svg)}` });
  return h("figure", h("figcaption", title), image);
}

async function studyResults(context, name, query, signal) {
  const options = { signal, timeoutS: STUDY_TIMEOUT_S };
  const study = await context.request(`studies/${name}`, { ...options, query: { ...query, theme: currentTheme() } });
  const fetchCsv = (tableName) =>
    context.request(`studies/${name}/tables/${tableName}`, { ...options, query, asFile: true });
  const notes = study.notes.map((text) => h("li", text));
  const nonEmptyTables = study.tables.filter(({ rows }) => rows.length);
  return [
    h("ul", notes),
    study.figures.map(studyFigure),
    nonEmptyTables.map((result) => studyTable(result, () => fetchCsv(result.name))),
  ];
}

async function studySelector(context, tabSignal) {
  const [studies, events] = await Promise.all([
    context.request("studies", { signal: tabSignal }),
    context.fetchEvents(tabSignal),
  ]);
  const { clock } = context.app;
  const studyChoices = studies.items.map(({ name, title }) => [name, title]);
  const eventChoices = events.map(({ id, kind, time }) => [
    id,
    `${humanize(kind)}, ${clock.dateTime(toSeconds(time))}`,
  ]);
  const studyField = field("Study", select({}, Object.fromEntries(studyChoices)));
  const segmentsField = field("Fitted on", select({}, SEGMENTATIONS));
  const eventField = field("Event", select({}, { "": "The craniectomy", ...Object.fromEntries(eventChoices) }));
  const container = h("div.column.study");
  const nextSignal = latestOnly(tabSignal);
  function runStudy() {
    const signal = nextSignal();
    const name = studyField.control.value;
    const needsEvent = name === "before_after";
    eventField.hidden = !needsEvent;
    const query = { segments: segmentsField.control.value, event: needsEvent ? eventField.control.value : null };
    const render = () => studyResults(context, name, query, signal);
    renderAsync(container, signal, render, "Running the study on the whole stay…");
  }
  // The server draws the figures in the theme's colours.
  addEventListener("themechange", runStudy, { signal: tabSignal });
  runStudy();
  return [h("div.choices", { onchange: runStudy }, studyField, segmentsField, eventField), container];
}

/** The content of the Studies tab. */
export function studiesTab(context, signal) {
  const container = h("section.card.studies", { "aria-label": "Studies" });
  renderAsync(container, signal, () => studySelector(context, signal));
  return container;
}
