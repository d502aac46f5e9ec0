// The text and state of a bed's current numbers. A reading is live, stale or missing, and has a note that says why.

import { formatPercent, formatValue, seriesLabel } from "../base/labels.js";
import { formatShortDuration } from "../base/times.js";

const MAX_MEAN_AGE_S = 45;
// A new window comes every 64 beats, which takes 128 s at 30 beats a minute.
const MAX_WINDOW_AGE_S = 140;
const MAX_CLOCK_AHEAD_S = 45;
const MAX_GOOD_REPAIRED_SHARE = 0.05;
// The measured pressures, from which CPP and PRx are derived.
const PRESSURE_CHANNELS = ["icp", "abp"];
// These notes must be short enough for the narrowest cell of a tile.
const ECG_FAULT_NOTES = { flat: "ECG flat", clipped: "clipped", noise: "noisy" };
const NO_FIT_NOTES = {
  ...ECG_FAULT_NOTES,
  missing: "no ECG",
  collecting: "waiting",
  fibrillation: "irregular",
  paced: "paced",
  ectopy: "ectopy",
  repairs: "repairs",
};

const isFresh = (ageS, maxAgeS) => ageS <= maxAgeS && ageS >= -MAX_CLOCK_AHEAD_S;
const hasFreshData = (bed, ward) => bed.age_s != null && isFresh(bed.age_s + ward.snapshotAgeS(), MAX_MEAN_AGE_S);
const missingReading = (note) => ({ text: "–", state: "missing", note });

/** Formats the age of data: "3 min ago", or "3 min ahead" if its timestamp is in the future. */
export function formatAge(ageS) {
  return ageS < -MAX_CLOCK_AHEAD_S ? `${formatShortDuration(-ageS)} ahead` : `${formatShortDuration(ageS)} ago`;
}

function presentReading(text, ageS, isLive) {
  return isLive ? { text, state: "live", note: "" } : { text, state: "stale", note: formatAge(ageS) };
}

function missingChannelNote(bed, name) {
  if (bed.age_s == null) return "no data";
  if (bed.technical_alerts.some((alert) => alert.kind === "signal_poor" && alert.channel === name)) return "artefact";
  if (name === "hr") return NO_FIT_NOTES[bed.hrv.state] ?? "waiting";
  if (!Object.keys(bed.latest).length) return "waiting";
  const absent = PRESSURE_CHANNELS.find((channel) => !bed.latest[channel]);
  return absent ? `no ${seriesLabel(absent)}` : "waiting";
}

function missingWindowNote({ window, hrv }) {
  if (NO_FIT_NOTES[hrv.state]) return NO_FIT_NOTES[hrv.state];
  if (!window) return "waiting";
  if (!window.reason) return "poor fit";
  return NO_FIT_NOTES[window.reason] ?? "no fit";
}

/** The reading of a channel's latest 10 s mean, as `{ text, state, note }`. */
export function channelReading(bed, name, ward) {
  const mean = bed.latest[name];
  if (!mean) return missingReading(missingChannelNote(bed, name));
  const ageS = mean.age_s + ward.snapshotAgeS();
  const isLive = !ward.isDisconnected && isFresh(ageS, MAX_MEAN_AGE_S);
  return presentReading(formatValue(name, mean.value), ageS, isLive);
}

/** The reading of one or more measures of the latest window, as `{ text, state, note }`. */
export function windowReading(bed, names, ward) {
  const { window, hrv } = bed;
  if (!window?.valid) return missingReading(missingWindowNote(bed));
  const ageS = bed.window_age_s + ward.snapshotAgeS();
  const isFitting = !ward.isDisconnected && hasFreshData(bed, ward) && hrv.state === "ok";
  const text = names.map((name) => formatValue(name, window[name])).join("/");
  return presentReading(text, ageS, isFitting && isFresh(ageS, MAX_WINDOW_AGE_S));
}

/** A bed's signal quality, as 0 to 3 `bars` and a short `label`. */
export function signalQuality(bed, ward) {
  if (ward.isDisconnected) return { bars: 0, label: "Not known" };
  if (!hasFreshData(bed, ward)) return { bars: 0, label: "No signal" };
  const hasStopped = (name) => bed.latest[name] && channelReading(bed, name, ward).state !== "live";
  const hasAlert = (name) => bed.technical_alerts.some((alert) => alert.channel === name);
  const poorSignals = PRESSURE_CHANNELS.filter((name) => hasStopped(name) || hasAlert(name)).map(seriesLabel);
  const hasEcgStopped = bed.window && bed.hrv.state === "missing";
  if (bed.hrv.state in ECG_FAULT_NOTES || hasAlert("ecg") || hasEcgStopped) poorSignals.push("ECG");
  if (poorSignals.length) return { bars: 1, label: `Check ${poorSignals.join(", ")}` };
  const repairedShare = bed.window ? bed.window.repaired / bed.window.beats : 0;
  if (repairedShare > MAX_GOOD_REPAIRED_SHARE) return { bars: 2, label: `${formatPercent(repairedShare)} repaired` };
  return { bars: 3, label: "Signal good" };
}

/** A sentence on what is wrong with a bed's data, or "" if nothing is. */
export function statusMessage(bed, ward) {
  if (bed.age_s == null) return "No data has arrived yet.";
  const ageS = bed.age_s + ward.snapshotAgeS();
  if (ageS < -MAX_CLOCK_AHEAD_S) return `The data's time is ${formatAge(ageS)}. Check the sender's clock.`;
  if (ageS > MAX_MEAN_AGE_S) return `The last data is from ${formatAge(ageS)}.`;
  if (bed.hrv.state !== "ok") return bed.hrv.message;
  if (bed.window?.reason) return `The latest beats were not analysed: ${bed.window.reason.replaceAll("_", " ")}.`;
  return bed.window?.valid === false ? "The model does not fit the latest beats well." : "";
}
