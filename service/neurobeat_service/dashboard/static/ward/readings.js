// Whether each of a bed's numbers is live, stale or missing, and why.

import { roughly } from "../base/times.js";
import { channelLabel, measured, percent } from "../base/words.js";

const STALE_MEAN_S = 45;
// A hop of 64 beats takes 128 s at 30 beats a minute.
const STALE_WINDOW_S = 140;
const MUCH_REPAIRED = 0.05;
const ECG_FAULTS = { flat: "ECG flat", clipped: "clipped", noise: "noisy" };
const NO_FIT = {
  ...ECG_FAULTS,
  missing: "no ECG",
  collecting: "waiting",
  fibrillation: "irregular",
  paced: "paced",
  ectopy: "ectopy",
  repairs: "repairs",
};

const missing = (note) => ({ text: "–", state: "missing", note });
const isFresh = (ageS, mostS) => ageS <= mostS && ageS >= -STALE_MEAN_S;
export const ageWords = (ageS) => (ageS < -STALE_MEAN_S ? `${roughly(-ageS)} ahead` : `${roughly(ageS)} ago`);

function aged(text, ageS, isLive) {
  return isLive ? { text, state: "live", note: "" } : { text, state: "stale", note: ageWords(ageS) };
}

function whyNoMean(bed, name) {
  if (bed.age_s == null) return "no data";
  if (bed.technical_alerts.some((alert) => alert.kind === "signal_poor" && alert.channel === name)) return "artefact";
  if (name === "hr") return NO_FIT[bed.hrv.state] ?? "waiting";
  if (!Object.keys(bed.latest).length) return "waiting";
  const absent = ["icp", "abp"].find((source) => !bed.latest[source]);
  return absent ? `no ${channelLabel(absent)}` : "waiting";
}

export function meanReading(bed, name, watch) {
  const mean = bed.latest[name];
  if (!mean) return missing(whyNoMean(bed, name));
  const ageS = mean.age_s + watch.sinceS();
  return aged(measured(name, mean.value), ageS, !watch.isLost && isFresh(ageS, STALE_MEAN_S));
}

export function windowReading(bed, names, watch) {
  const { window, hrv } = bed;
  if (!window?.valid) {
    const whyNot = !window ? "waiting" : window.reason ? (NO_FIT[window.reason] ?? "no fit") : "poor fit";
    return missing(NO_FIT[hrv.state] ?? whyNot);
  }
  const ageS = bed.window_age_s + watch.sinceS();
  const isLive = !watch.isLost && isFed(bed, watch) && hrv.state === "ok" && isFresh(ageS, STALE_WINDOW_S);
  return aged(names.map((name) => measured(name, window[name])).join("/"), ageS, isLive);
}

const isFed = (bed, watch) => bed.age_s != null && isFresh(bed.age_s + watch.sinceS(), STALE_MEAN_S);

/** From 0 to 3 bars, and a few words. */
export function signalQuality(bed, watch) {
  if (watch.isLost) return [0, "Not known"];
  if (!isFed(bed, watch)) return [0, "No signal"];
  const hasStopped = (name) => bed.latest[name] && meanReading(bed, name, watch).state !== "live";
  const hasFault = (name) => bed.technical_alerts.some((alert) => alert.channel === name);
  const pressures = ["icp", "abp"].filter((name) => hasStopped(name) || hasFault(name)).map(channelLabel);
  const isEcgPoor = bed.hrv.state in ECG_FAULTS || hasFault("ecg") || (bed.window && bed.hrv.state === "missing");
  const poor = [...pressures, ...(isEcgPoor ? ["ECG"] : [])];
  if (poor.length) return [1, `Check ${poor.join(", ")}`];
  const repaired = bed.window ? bed.window.repaired / bed.window.beats : 0;
  return repaired > MUCH_REPAIRED ? [2, `${percent(repaired)} repaired`] : [3, "Signal good"];
}

/** One sentence on what is amiss, if anything is. */
export function statusWords(bed, watch) {
  if (bed.age_s == null) return "No data has come yet.";
  const ageS = bed.age_s + watch.sinceS();
  if (ageS < -STALE_MEAN_S) return `Data is stamped ${ageWords(ageS)}. Check the sender's clock.`;
  if (ageS > STALE_MEAN_S) return `The last data is from ${ageWords(ageS)}.`;
  if (bed.hrv.state !== "ok") return bed.hrv.message;
  if (bed.window?.reason) return `The last window was not fitted: ${bed.window.reason.replaceAll("_", " ")}.`;
  return bed.window?.valid === false ? "The model fits the last window poorly." : "";
}
