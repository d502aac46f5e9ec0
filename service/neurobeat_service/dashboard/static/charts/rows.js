// Searching, splitting and binning the rows of a time series. Rows are sorted by `t`, their time in seconds.

import { toSeconds } from "../base/times.js";

/** Copies rows from the API, and adds `t` to each. */
export const withSeconds = (rows = []) => rows.map((row) => ({ ...row, t: toSeconds(row.time) }));

/** Whether a row has a usable value of a series. The values of an invalid window are not usable. */
export const hasValue = (row, name) => row[name] != null && row.valid !== false;

/** Binary search for the index of the first row at or after `t`. */
function lowerBound(rows, t) {
  let low = 0;
  let high = rows.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (rows[middle].t < t) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The rows within a span, plus one on each side so that a line reaches the edges. */
export function rowsWithin(rows, [start, end]) {
  return rows.slice(Math.max(lowerBound(rows, start) - 1, 0), lowerBound(rows, end) + 1);
}

/** The row nearest to `t`, if one is within `maxDistanceS`. */
export function nearestRow(rows, t, maxDistanceS) {
  const distanceS = (row) => Math.abs(row.t - t);
  const candidates = rowsWithin(rows, [t, t]).filter((row) => distanceS(row) <= maxDistanceS);
  return candidates.sort((a, b) => distanceS(a) - distanceS(b))[0];
}

/** Splits rows into runs wherever two rows are more than `maxStepS` apart. */
export function splitAtGaps(rows, maxStepS) {
  const runs = [];
  rows.forEach((row, i) => {
    if (i > 0 && row.t - rows[i - 1].t <= maxStepS) runs.at(-1).push(row);
    else runs.push([row]);
  });
  return runs;
}

/** The `[from, to]` parts of a span that have no row for more than `maxStepS`. */
export function findGaps(rows, [start, end], maxStepS) {
  const innerTimes = rows.map((row) => row.t).filter((t) => t > start && t < end);
  const times = [start, ...innerTimes, end];
  const gaps = [];
  for (let i = 1; i < times.length; i++) {
    if (times[i] - times[i - 1] > maxStepS) gaps.push([times[i - 1], times[i]]);
  }
  return gaps;
}

/** The lowest and highest of `valuesOf(row)` in each time bin. If `binS` is 0, each row is its own bin. */
export function minMaxEnvelope(run, binS, valuesOf) {
  const bins = [];
  for (const row of run) {
    const key = binS ? Math.floor(row.t / binS) : row.t;
    if (bins.at(-1)?.key !== key) bins.push({ key, from: row.t, values: [] });
    const bin = bins.at(-1);
    bin.to = row.t;
    bin.values.push(...valuesOf(row));
  }
  return bins.map(({ from, to, values }) => ({
    t: (from + to) / 2,
    low: Math.min(...values),
    high: Math.max(...values),
  }));
}
