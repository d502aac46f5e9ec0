// Rows in time order, each with its time in seconds as `t`.

import { seconds } from "../base/times.js";

export const timed = (rows = []) => rows.map((row) => ({ ...row, t: seconds(row.time) }));

function firstFrom(rows, t) {
  let [low, high] = [0, rows.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (rows[middle].t < t) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** With one more on each side, so that a line runs to the edge. */
export function rowsWithin(rows, [start, end]) {
  return rows.slice(Math.max(firstFrom(rows, start) - 1, 0), firstFrom(rows, end) + 1);
}

export function nearestRow(rows, t, withinS) {
  const near = rowsWithin(rows, [t, t]).filter((row) => Math.abs(row.t - t) <= withinS);
  return near.sort((a, b) => Math.abs(a.t - t) - Math.abs(b.t - t))[0];
}

export const hasValue = (row, name) => row[name] != null && row.valid !== false;

/** Stretches of rows with no gap in them. */
export function runsOf(rows, gapS) {
  const runs = [];
  rows.forEach((row, i) => {
    if (i && row.t - rows[i - 1].t <= gapS) runs.at(-1).push(row);
    else runs.push([row]);
  });
  return runs;
}

/** The stretches of the span that have no row. */
export function gapsOf(rows, [start, end], gapS) {
  const times = [start, ...rows.map((row) => row.t).filter((t) => t > start && t < end), end];
  return times.flatMap((t, i) => (i && t - times[i - 1] > gapS ? [[times[i - 1], t]] : []));
}

/** The lowest and highest of `valuesOf` in each bin of time. With bins of no length, each row is its own. */
export function envelopeOf(run, binS, valuesOf) {
  const bins = [];
  for (const row of run) {
    const place = binS ? Math.floor(row.t / binS) : row.t;
    if (bins.at(-1)?.place !== place) bins.push({ place, from: row.t, values: [] });
    bins.at(-1).to = row.t;
    bins.at(-1).values.push(...valuesOf(row));
  }
  return bins.map(({ from, to, values }) => ({
    t: (from + to) / 2,
    low: Math.min(...values),
    high: Math.max(...values),
  }));
}
