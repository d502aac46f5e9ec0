// The papers' studies, run on this stay.

import { h } from "../base/dom.js";
import { currentTheme } from "../base/theme.js";
import { seconds } from "../base/times.js";
import { spelled } from "../base/words.js";
import { succession } from "../shell/pacing.js";
import { downloadButton, field, load, note, select, table } from "../shell/widgets.js";

const MOST_ROWS = 200;
const TIMEOUT_S = 600;
const SEGMENTS = { rolling: "Rolling windows", adaptive: "Adaptive segments (slower)" };

function cellText(cell) {
  if (typeof cell === "boolean") return cell ? "yes" : "no";
  if (typeof cell !== "number") return cell;
  return String(Math.abs(cell) < 1000 ? Number(cell.toPrecision(3)) : Math.round(cell));
}

function studyTable({ title, columns, rows }, fetchCsv) {
  const headings = columns.map((name, i) => (rows.some((row) => typeof row[i] === "number") ? `${name}>` : name));
  const cut = rows.length > MOST_ROWS && note(`The first ${MOST_ROWS} of ${rows.length} rows. The CSV has all.`);
  const heading = h("div.heading", h("h3", title), cut, downloadButton("Download CSV", fetchCsv));
  return h(
    "section",
    heading,
    table(
      title,
      headings,
      rows.slice(0, MOST_ROWS).map((row) => row.map(cellText)),
    ),
  );
}

async function study(subject, { name, ...options }, signal) {
  const fetch = (path, query, more) =>
    subject.request(`studies/${name}${path}`, { query, signal, timeoutS: TIMEOUT_S, ...more });
  const { notes, figures, tables } = await fetch("", { ...options, theme: currentTheme() });
  // As an image, in which nothing can run.
  const picture = ({ title, svg }) =>
    h("figure", h("figcaption", title), h("img", { alt: title, src: `data:image/svg+xml,${encodeURIComponent(svg)}` }));
  return [
    h(
      "ul",
      notes.map((sentence) => h("li", sentence)),
    ),
    figures.map(picture),
    tables
      .filter(({ rows }) => rows.length)
      .map((each) => studyTable(each, () => fetch(`/tables/${each.name}`, options, { isFile: true }))),
  ];
}

async function chooser(subject, viewSignal) {
  const [{ items }, events] = await Promise.all([
    subject.request("studies", { signal: viewSignal }),
    subject.events(viewSignal),
  ]);
  const marked = events.map(({ id, kind, time }) => [
    id,
    `${spelled(kind)}, ${subject.app.clock.moment(seconds(time))}`,
  ]);
  const name = field("Study", select({}, Object.fromEntries(items.map((item) => [item.name, item.title]))));
  const segments = field("Fitted on", select({}, SEGMENTS));
  const event = field("Event", select({}, { "": "The craniectomy", ...Object.fromEntries(marked) }));
  const [holder, next] = [h("div.column.study"), succession(viewSignal)];
  function show() {
    const signal = next();
    event.hidden = name.control.value !== "before_after";
    const asked = {
      name: name.control.value,
      segments: segments.control.value,
      event: event.hidden ? null : event.control.value,
    };
    load(holder, signal, () => study(subject, asked, signal), "Running the study on the whole stay…");
  }
  addEventListener("themechange", show, { signal: viewSignal });
  show();
  return [h("div.choices", { onchange: show }, name, segments, event), holder];
}

export function showStudies(subject, signal) {
  const holder = h("section.card.studies", { "aria-label": "Studies" });
  load(holder, signal, () => chooser(subject, signal));
  return holder;
}
