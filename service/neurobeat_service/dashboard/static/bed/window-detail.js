// The dialog that explains one window: its measures, RR intervals, spectrum, residuals and statistical tests.

import { MEASURES } from "../base/catalogue.js";
import { h } from "../base/dom.js";
import { formatNumber, formatValue } from "../base/labels.js";
import { themeValue } from "../base/theme.js";
import { toIso, toSeconds } from "../base/times.js";
import { drawBox, drawDot, drawLine, figure, paddedRange } from "../charts/figure.js";
import { Z_95 } from "../charts/panel.js";
import { openDialog } from "../shell/dialogs.js";
import { bedLabel, note, renderAsync, statistics, table } from "../shell/widgets.js";

const MAX_FREQUENCY_HZ = 0.5;
const HF_UPPER_EDGE_HZ = 0.4;
// The first request is slow, because it starts a process on the server.
const DETAIL_TIMEOUT_S = 120;

const formatPValue = (p) => (p != null && p < 0.001 ? "< 0.001" : formatNumber(p, 3));

function validityLabel(window) {
  if (window.reason) return "Not fitted.";
  return window.valid ? "Valid." : "Invalid, so it is not used for alerts.";
}

function windowSummary(window, clock) {
  const period = `${clock.dateTime(toSeconds(window.start), true)} to ${clock.time(toSeconds(window.time), true)}`;
  return h("p", h("b", validityLabel(window)), ` ${period}. ${window.beats} intervals, ${window.repaired} repaired.`);
}

function measureStatistic(window, name) {
  const { label, help, standard_error } = MEASURES[name];
  const value = formatValue(name, window[name]);
  if (!standard_error) return [label, value, help];
  const halfWidth = formatValue(name, Z_95 * window[standard_error]);
  return [`${label}, with its 95% interval`, `${value} ± ${halfWidth}`, help];
}

function windowStatistics(window) {
  const chartedMeasures = Object.keys(MEASURES).filter((name) => MEASURES[name].chart);
  return statistics([
    ...chartedMeasures.map((name) => measureStatistic(window, name)),
    ["AR order", String(window.p)],
    ["Mean RR", `${formatNumber(window.mean_rr_ms, 0)} ms`],
    ["SDNN", `${formatNumber(window.sdnn_ms, 1)} ms`],
  ]);
}

function intervalFigures({ elapsed_s, rr_ms, repaired, volatility_ms }, signal) {
  const minutes = elapsed_s.map((seconds) => seconds / 60);
  const x = { label: "Minutes into the window", range: [0, minutes.at(-1)] };
  const intervals = {
    title: "RR intervals",
    x,
    y: { label: "ms", range: paddedRange(rr_ms) },
    legend: { Repaired: "is-ring.series-1" },
    draw(frame) {
      drawLine(frame, minutes, rr_ms, "series-0", 1);
      for (const i of rr_ms.keys()) {
        if (repaired[i]) drawDot(frame, [minutes[i], rr_ms[i]], "series-1", { radius: 4.5, isRing: true });
      }
    },
  };
  const [, maxVolatility] = paddedRange([0, ...volatility_ms], 0.15);
  const volatility = {
    title: "Conditional volatility",
    subtitle: "How much each interval is expected to vary",
    x,
    y: { label: "ms", range: [0, maxVolatility] },
    draw: (frame) => drawLine(frame, minutes, volatility_ms, "series-0", 1),
  };
  return [figure(intervals, signal), volatility_ms.length > 0 && figure(volatility, signal)];
}

function drawFrequencyBands(frame, bands, yRange) {
  for (const { name, from_hz, to_hz } of bands.filter((band) => band.from_hz < HF_UPPER_EDGE_HZ)) {
    if (name !== "VLF") drawBox(frame, [from_hz + 0.001, to_hz - 0.001], yRange, "raised");
    frame.ctx.fillStyle = themeValue("dim");
    frame.ctx.textAlign = "center";
    frame.ctx.fillText(name, frame.x((from_hz + to_hz) / 2), frame.top + 3 * frame.px);
  }
}

function spectrumFigures({ frequency_hz, density, ar_density, bands, components }, signal) {
  const x = { label: "Hz", range: [0, Math.min(frequency_hz.at(-1), MAX_FREQUENCY_HZ)] };
  const visible = (values) => values.filter((_, i) => frequency_hz[i] <= MAX_FREQUENCY_HZ);
  const log10 = (value) => (value > 0 ? Math.log10(value) : null);
  const logDensity = density.map(log10);
  const logArDensity = ar_density.map(log10);
  const logRange = paddedRange([...visible(logDensity), ...visible(logArDensity)], 0.1);
  const linearRange = paddedRange([0, ...visible(ar_density)], 0.14);
  const modelSpectrum = {
    title: "Spectrum of the model",
    x,
    y: { label: "log₁₀ ms²/Hz", range: logRange },
    legend: { "Full model": "series-0", "Long memory removed": "series-1" },
    draw(frame) {
      drawFrequencyBands(frame, bands, logRange);
      drawLine(frame, frequency_hz, logArDensity, "series-1", 1.5);
      drawLine(frame, frequency_hz, logDensity, "series-0", 1.5);
    },
  };
  const spectralComponents = {
    title: "Spectral components",
    subtitle: "LFn and HFn come from these",
    x,
    y: { label: "ms²/Hz", range: linearRange },
    legend: { "Long memory removed": "series-1", Component: "series-2" },
    draw(frame) {
      drawFrequencyBands(frame, bands, linearRange);
      for (const component of components) drawLine(frame, frequency_hz, component.density, "series-2", 1);
      drawLine(frame, frequency_hz, ar_density, "series-1", 2);
    },
  };
  return [figure(modelSpectrum, signal), figure(spectralComponents, signal)];
}

function autocorrelationFigures({ lags, limit, residuals, squared_residuals, squared_shocks }, signal) {
  const x = { label: "Lag in beats", range: [0, lags.at(-1) + 1] };
  const allValues = [...residuals, ...squared_residuals, ...squared_shocks];
  const y = { label: "Autocorrelation", range: paddedRange([-2 * limit, 2 * limit, ...allValues]) };
  const legend = { "95% limits for noise": "is-band" };
  function barFigure(title, values) {
    function draw(frame) {
      drawBox(frame, x.range, [-limit, limit], "band");
      for (const [i, lag] of lags.entries()) drawBox(frame, [lag - 0.25, lag + 0.25], [0, values[i]], "series-0");
    }
    return figure({ title, x, y, legend, draw }, signal);
  }
  return [
    barFigure("Residuals", residuals),
    barFigure("Squared residuals", squared_residuals),
    barFigure("Squared residuals after GARCH", squared_shocks),
  ];
}

function dialogContent({ window, message, intervals, spectrum, autocorrelations, tests }, clock, signal) {
  const testRows = tests.map(({ name, p_value, decision }) => [name, formatPValue(p_value), decision]);
  return [
    windowSummary(window, clock),
    message && note(message),
    window.d != null && windowStatistics(window),
    intervals.rr_ms.length > 0 && h("div.plots", intervalFigures(intervals, signal)),
    spectrum && h("div.plots", spectrumFigures(spectrum, signal)),
    autocorrelations && h("div.plots", autocorrelationFigures(autocorrelations, signal)),
    testRows.length > 0 && table("Tests", ["Test", "p>", "Result"], testRows),
  ];
}

/** Opens the dialog for the window that ends at time `t`. The server fits the window again to get its details. */
export function openWindowDialog(context, t, viewSignal) {
  const container = h("div.column");
  const { signal } = openDialog(`A window of beats, ${bedLabel(context.bedName)}`, container, viewSignal, "wide");
  async function render() {
    const options = { query: { time: toIso(t) }, signal, timeoutS: DETAIL_TIMEOUT_S };
    return dialogContent(await context.request("windows/detail", options), context.app.clock, signal);
  }
  renderAsync(container, signal, render, "Analysing the window…");
}
