// The last hours of a stay on one sheet, for the next shift.

import { h, setAttributes } from "../base/dom.js";
import { duration, iso, seconds } from "../base/times.js";
import { channelLabel, eventText, fixed, kindName, MEASURES, measured, percent } from "../base/words.js";
import { succession } from "../shell/pacing.js";
import { bedName, button, figures, load, note, stayTags, table } from "../shell/widgets.js";

const PERIODS_H = { "8 h": 8, "12 h": 12, "24 h": 24, Stay: Infinity };
const unit = (name) => (MEASURES[name].unit ? ` ${MEASURES[name].unit}` : "");
const part = (title, headings, rows, none) => h("section", h("h3", title), table(title, headings, rows, none));

function channels(summary) {
  const rows = Object.entries(summary.channels).map(([name, { mean, lowest, highest, usable }]) => [
    [channelLabel(name), h("span.note", unit(name))],
    ...[mean, lowest, highest].map((value) => measured(name, value)),
    percent(usable),
  ]);
  return part(
    "Measures",
    ["Measure", "Mean>", "Lowest>", "Highest>", "Time covered>"],
    rows,
    "There is no data in this period.",
  );
}

function excursions(summary) {
  const rows = summary.excursions.map(({ channel, comparison, threshold, duration_s }) => [
    `${channelLabel(channel)} ${comparison} ${threshold}${unit(channel)}`,
    duration_s ? duration(duration_s) : "None",
  ]);
  return part("Past a threshold", ["Condition", "Time>"], rows, "No measure with a threshold has data.");
}

function variability(summary) {
  const rows = ["d", "u_plus_v"]
    .filter((name) => summary[name])
    .map((name) => {
      const { first, last, change } = summary[name];
      return [
        channelLabel(name),
        measured(name, first),
        measured(name, last),
        `${change >= 0.005 ? "+" : ""}${measured(name, change)}`,
      ];
    });
  return part(
    "Heart rate variability",
    ["Median", "At the start>", "At the end>", "Change>"],
    rows,
    "There are too few valid windows.",
  );
}

function sheet(summary, subject) {
  const { clock, watch } = subject.app;
  const stay = subject.entry?.stay ?? subject.stay;
  const [start, end] = [seconds(summary.start), seconds(summary.end)];
  const alerts = Object.entries(summary.alerts).map(([kind, count]) => [kindName(kind), String(count)]);
  const events = summary.events.map((event) => [
    h("time", clock.moment(seconds(event.time))),
    h("span.written", eventText(event)),
    event.marked_by,
  ]);
  return [
    h(
      "div",
      h("p", h("b", bedName(subject.bed)), stay.label && ` · ${stay.label}`, stayTags(stay)),
      note(`${clock.moment(start)} to ${clock.moment(end)} (${clock.zone}), ${duration(end - start)}`),
    ),
    figures([
      ["Plateau waves", summary.channels.icp ? String(summary.plateau_waves) : "–"],
      ["ICP dose above 22 mmHg", summary.icp_dose == null ? "–" : `${fixed(summary.icp_dose, 1)} mmHg·h`],
      ["Valid windows", `${summary.valid_windows} of ${summary.windows}`],
    ]),
    h(
      "div.plots",
      channels(summary),
      excursions(summary),
      variability(summary),
      part("Alerts", ["Kind", "Episodes>"], alerts, "There was no alert."),
    ),
    part("Events", ["Time", "Event", "Marked by"], events, "No event was marked."),
    h(
      "p.note.printed",
      `Made by neurobeat on ${clock.moment(watch.now())}. ${document.querySelector(".disclaimer").textContent}`,
    ),
  ];
}

export function showHandover(subject, viewSignal) {
  const [holder, next] = [h("div.column"), succession(viewSignal)];
  const choices = Object.keys(PERIODS_H).map((name) => button(name, () => show(name)));
  let chosen;
  function show(name) {
    chosen = name;
    const [signal, { start, end }] = [next(), subject.extent()];
    for (const choice of choices) setAttributes(choice, { "aria-pressed": String(choice.textContent === name) });
    const from = end - PERIODS_H[name] * 3600;
    const query = { start: from > start ? iso(from) : null, end: iso(end) };
    load(holder, signal, async () =>
      sheet(await subject.request("summary", { query, signal, timeoutS: 120 }), subject),
    );
  }
  show("12 h");
  subject.addEventListener("change", () => show(chosen), { signal: viewSignal });
  const heading = h(
    "div.heading",
    h("h2", "Handover summary"),
    h("div.buttons", choices),
    button("Print", () => print()),
  );
  return h("section.card.handover", heading, holder);
}
