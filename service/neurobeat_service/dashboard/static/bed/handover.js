// The Handover tab: a printable summary of the last hours of a stay, for the next shift.

import { MEASURES } from "../base/catalogue.js";
import { h, setAttributes } from "../base/dom.js";
import {
  alertKindLabel,
  eventLabel,
  formatNumber,
  formatPercent,
  formatValue,
  SERIES,
  seriesLabel,
} from "../base/labels.js";
import { formatDuration, toIso, toSeconds } from "../base/times.js";
import { latestOnly } from "../shell/timers.js";
import { bedLabel, button, note, renderAsync, statistics, stayTags, table } from "../shell/widgets.js";

const PERIOD_HOURS = { "8 h": 8, "12 h": 12, "24 h": 24, Stay: Infinity };
const DEFAULT_PERIOD = "12 h";
const SUMMARY_TIMEOUT_S = 120;

const unitSuffix = (name) => (SERIES[name].unit ? ` ${SERIES[name].unit}` : "");

function tableSection(title, headings, rows, emptyText) {
  return h("section", h("h3", title), table(title, headings, rows, emptyText));
}

function channelsSection(summary) {
  const rows = Object.entries(summary.channels).map(([name, { mean, lowest, highest, usable }]) => [
    [seriesLabel(name), h("span.note", unitSuffix(name))],
    ...[mean, lowest, highest].map((value) => formatValue(name, value)),
    formatPercent(usable),
  ]);
  const headings = ["Measure", "Mean>", "Lowest>", "Highest>", "Time with data>"];
  return tableSection("Measures", headings, rows, "There is no data in this period.");
}

function excursionsSection(summary) {
  const rows = summary.excursions.map(({ channel, comparison, threshold, duration_s }) => [
    `${seriesLabel(channel)} ${comparison} ${threshold}${unitSuffix(channel)}`,
    duration_s ? formatDuration(duration_s) : "None",
  ]);
  const emptyText = "There is no data for the measures that have a threshold.";
  return tableSection("Time outside thresholds", ["Condition", "Time>"], rows, emptyText);
}

function hrvSection(summary) {
  const names = Object.keys(MEASURES).filter((name) => summary[name]);
  const rows = names.map((name) => {
    const { first, last, change } = summary[name];
    const changeText = formatValue(name, change);
    const sign = Number(changeText) > 0 ? "+" : "";
    return [seriesLabel(name), formatValue(name, first), formatValue(name, last), sign + changeText];
  });
  const headings = ["Median", "At the start>", "At the end>", "Change>"];
  return tableSection("Heart rate variability", headings, rows, "There are too few valid windows.");
}

function alertsSection(summary) {
  const rows = Object.entries(summary.alerts).map(([kind, count]) => [alertKindLabel(kind), String(count)]);
  return tableSection("Alerts", ["Kind", "Episodes>"], rows, "There were no alerts.");
}

function eventsSection(summary, clock) {
  const rows = summary.events.map((event) => [
    h("time", clock.dateTime(toSeconds(event.time))),
    h("span.user-text", eventLabel(event)),
    event.marked_by,
  ]);
  return tableSection("Events", ["Time", "Event", "Marked by"], rows, "No event was marked.");
}

function summarySheet(summary, context) {
  const { clock, ward } = context.app;
  const stay = context.bed?.stay ?? context.stay;
  const start = toSeconds(summary.start);
  const end = toSeconds(summary.end);
  const patient = h("p", h("b", bedLabel(context.bedName)), stay.label && ` · ${stay.label}`, stayTags(stay));
  const period = `${clock.dateTime(start)} to ${clock.dateTime(end)} (${clock.zone}), ${formatDuration(end - start)}`;
  const disclaimer = document.querySelector(".disclaimer").textContent;
  return [
    h("div", patient, note(period)),
    statistics([
      ["Plateau waves", summary.channels.icp ? String(summary.plateau_waves) : "–"],
      ["ICP dose above 22 mmHg", summary.icp_dose == null ? "–" : `${formatNumber(summary.icp_dose, 1)} mmHg·h`],
      ["Valid windows", `${summary.valid_windows} of ${summary.windows}`],
    ]),
    h("div.plots", channelsSection(summary), excursionsSection(summary), hrvSection(summary), alertsSection(summary)),
    eventsSection(summary, clock),
    h("p.note.print-only", `Made by neurobeat on ${clock.dateTime(ward.now())}. ${disclaimer}`),
  ];
}

/** The content of the Handover tab. */
export function handoverTab(context, tabSignal) {
  const container = h("div.column");
  const nextSignal = latestOnly(tabSignal);
  const periodButtons = Object.keys(PERIOD_HOURS).map((period) => button(period, () => showPeriod(period)));
  let selectedPeriod;
  function showPeriod(period) {
    selectedPeriod = period;
    for (const control of periodButtons) {
      setAttributes(control, { "aria-pressed": String(control.textContent === period) });
    }
    const signal = nextSignal();
    const { start, end } = context.timeRange();
    const periodStart = end - PERIOD_HOURS[period] * 3600;
    const query = { start: periodStart > start ? toIso(periodStart) : null, end: toIso(end) };
    renderAsync(container, signal, async () => {
      const summary = await context.request("summary", { query, signal, timeoutS: SUMMARY_TIMEOUT_S });
      return summarySheet(summary, context);
    });
  }
  showPeriod(DEFAULT_PERIOD);
  context.addEventListener("change", () => showPeriod(selectedPeriod), { signal: tabSignal });
  const printButton = button("Print", () => print());
  const heading = h("div.heading", h("h2", "Handover summary"), h("div.buttons", periodButtons), printButton);
  return h("section.card.handover", heading, container);
}
