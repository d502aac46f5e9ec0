// Labels and number formats for series, alerts and events, and look-ups in the catalogue.
// catalogue.js is not a file: the service generates it from its tables, in dashboard/catalogue.py.

import { ALERT_KINDS, CHANNELS, MEASURES, THRESHOLDS } from "./catalogue.js";

/**
 * Every series by name. A series is a channel or a window measure, and has these fields in the catalogue:
 *
 * - `label`, `unit`, `digits` and `help` say how it is named, rounded and explained.
 * - `chart` places it in the trend charts. Series with the same `panel` share a panel, and panels are sorted by that
 *   number. `line` (0 to 2) is its order and colour in the panel. The y-axis covers at least `range`.
 * - `tile` places it among a bed's current numbers, by `cell` and `range` in the same way.
 * - `standard_error`, for a measure, names the window's field that holds its standard error.
 */
export const SERIES = { ...CHANNELS, ...MEASURES };

/** The symbol and label of each alert priority, from the most urgent to the least. */
export const PRIORITIES = {
  high: { symbol: "▲", label: "High" },
  medium: { symbol: "◆", label: "Medium" },
  low: { symbol: "●", label: "Low" },
  technical: { symbol: "■", label: "Technical" },
};

/** Whether a series is a window measure, and not a channel. */
export const isMeasure = (name) => Object.hasOwn(MEASURES, name);

/** Groups the names of the series by a number, in its order. A series with no number is left out. */
export function groupSeries(numberOf) {
  const groups = new Map();
  for (const [name, series] of Object.entries(SERIES)) {
    const number = numberOf(series);
    if (number != null) groups.set(number, [...(groups.get(number) ?? []), name]);
  }
  return [...groups].sort(([a], [b]) => a - b).map(([, names]) => names);
}

/**
 * The alert kinds that are shown on any of these series, in the order of the catalogue. A kind has a `label`, a default
 * `priority` and a `series`. A level alert also has a `direction`, "above" or "below" its threshold.
 */
export function alertKindsOn(seriesNames) {
  return Object.keys(ALERT_KINDS).filter((kind) => seriesNames.includes(ALERT_KINDS[kind].series));
}

/**
 * The thresholds that are drawn as a dashed line on any of these series. A threshold has a `series` if it is drawn, and
 * a `group`, `label` and `unit` for the thresholds form.
 */
export function thresholdsOn(seriesNames) {
  return Object.keys(THRESHOLDS).filter((name) => seriesNames.includes(THRESHOLDS[name].series));
}

/** Turns an API code into a label: "zero_flow" becomes "Zero flow". */
export const humanize = (code) => code.replaceAll("_", " ").replace(/^./, (first) => first.toUpperCase());

/** The label of a series. A channel that is not in the catalogue gets its name in capitals. */
export const seriesLabel = (name) => SERIES[name]?.label ?? name.replaceAll("_", " ").toUpperCase();

/** The label of an alert kind. */
export const alertKindLabel = (kind) => ALERT_KINDS[kind]?.label ?? humanize(kind);

/** The label of one alert. A signal alert names its channel, as in "ICP lost". */
export function alertLabel({ kind, channel }) {
  if (channel && kind.startsWith("signal_")) return kind.replace("signal_", `${seriesLabel(channel)} `);
  return alertKindLabel(kind);
}

/** The kind of a marked event, followed by its note. */
export const eventLabel = (event) => [humanize(event.kind), event.note].filter(Boolean).join(": ");

/** Formats a fraction as a whole percentage. */
export const formatPercent = (fraction) => `${Math.round(fraction * 100)}%`;

/** Formats a count with thousands separators. */
export const formatCount = (count) => count.toLocaleString("en");

/** Formats a number with a true minus sign, or a dash if it is missing. A value that rounds to zero has no sign. */
export function formatNumber(value, digits) {
  if (value == null) return "–";
  const text = value.toFixed(digits).replace(/^-(?=[0.]*$)/, "");
  return text.replace("-", "−");
}

/** Formats a value with the number of digits that its series has. */
export const formatValue = (name, value) => formatNumber(value, SERIES[name].digits);
