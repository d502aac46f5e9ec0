// Why one window's numbers are what they are.

import { h } from "../base/dom.js";
import { iso, seconds } from "../base/times.js";
import { fixed, MEASURES, measured } from "../base/words.js";
import { INTERVAL_SE } from "../charts/panels.js";
import { openDialog } from "../shell/dialogs.js";
import { bedName, figures, load, note, table } from "../shell/widgets.js";
import { correlationFigures, intervalFigures, spectrumFigures } from "./window-figures.js";

const pValue = (p) => (p != null && p < 0.001 ? "< 0.001" : fixed(p, 3));

function summary(window, clock) {
  const times = `${clock.moment(seconds(window.start), true)} to ${clock.time(seconds(window.time), true)}`;
  const verdict = window.reason ? "Not fitted." : window.valid ? "Valid." : "Invalid: it feeds no alert.";
  return h("p", h("b", verdict), ` ${times}. ${window.beats} intervals, ${window.repaired} repaired.`);
}

function numbers(window) {
  const pair = (name) => [MEASURES[name].label, measured(name, window[name]), MEASURES[name].help];
  return figures([
    [
      "d, with its 95% interval",
      `${measured("d", window.d)} ± ${fixed(INTERVAL_SE * window.d_se, 2)}`,
      MEASURES.d.help,
    ],
    ...["u", "v", "u_plus_v", "lfn", "hfn"].map(pair),
    ["AR order", String(window.p)],
    ["Mean RR", `${fixed(window.mean_rr_ms, 0)} ms`],
    ["SDNN", `${fixed(window.sdnn_ms, 1)} ms`],
  ]);
}

function content({ window, message, intervals, spectrum, autocorrelations, tests }, clock, signal) {
  const rows = tests.map(({ name, p_value, decision }) => [name, pValue(p_value), decision]);
  return [
    summary(window, clock),
    message && note(message),
    window.d != null && numbers(window),
    intervals.rr_ms.length > 0 && h("div.plots", intervalFigures(intervals, signal)),
    spectrum && h("div.plots", spectrumFigures(spectrum, signal)),
    autocorrelations && h("div.plots", correlationFigures(autocorrelations, signal)),
    rows.length > 0 && table("Tests", ["Test", "p>", "What it decided"], rows),
  ];
}

export function showWindow(subject, t, viewSignal) {
  const holder = h("div.column");
  const { signal } = openDialog(`A window of beats, ${bedName(subject.bed)}`, holder, viewSignal, "wide");
  // The first request starts a process on the server.
  const detail = () => subject.request("windows/detail", { query: { time: iso(t) }, signal, timeoutS: 120 });
  load(holder, signal, async () => content(await detail(), subject.app.clock, signal), "Fitting the window again…");
}
