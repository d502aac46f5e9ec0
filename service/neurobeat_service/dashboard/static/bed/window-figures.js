// The plots of a window: its intervals, its spectrum, and what the model leaves over.

import { themeColour } from "../base/theme.js";
import { extent, figure, paintBox, paintDot, paintLine } from "../charts/figure.js";

const HIGHEST_HZ = 0.5;

export function intervalFigures({ elapsed_s, rr_ms, repaired, volatility_ms }, signal) {
  const minutes = elapsed_s.map((s) => s / 60);
  const x = { label: "Minutes into the window", range: [0, minutes.at(-1)] };
  function paintIntervals(frame) {
    paintLine(frame, minutes, rr_ms, "series-0", 1);
    for (const i of rr_ms.keys())
      if (repaired[i]) paintDot(frame, [minutes[i], rr_ms[i]], "series-1", { radius: 4.5, isRing: true });
  }
  const intervals = {
    title: "RR intervals",
    y: { label: "ms", range: extent(rr_ms) },
    legend: { Repaired: "is-ring.series-1" },
    paint: paintIntervals,
  };
  const volatility = {
    title: "Conditional volatility",
    about: "The surprise expected of each beat",
    y: { label: "ms", range: [0, extent([0, ...volatility_ms], 0.15)[1]] },
    paint: (frame) => paintLine(frame, minutes, volatility_ms, "series-0", 1),
  };
  return [intervals, ...(volatility_ms.length ? [volatility] : [])].map((spec) => figure({ ...spec, x }, signal));
}

function paintBands(frame, bands, range) {
  for (const { name, from_hz, to_hz } of bands.filter((band) => band.from_hz < 0.4)) {
    if (name !== "VLF") paintBox(frame, [from_hz + 0.001, to_hz - 0.001], range, "raised");
    Object.assign(frame.ctx, { fillStyle: themeColour("dim"), textAlign: "center" });
    frame.ctx.fillText(name, frame.x((from_hz + to_hz) / 2), frame.top + 3 * frame.px);
  }
}

export function spectrumFigures({ frequency_hz, density, ar_density, bands, components }, signal) {
  const x = { label: "Hz", range: [0, Math.min(frequency_hz.at(-1), HIGHEST_HZ)] };
  const shown = (values) => values.filter((_, i) => frequency_hz[i] <= HIGHEST_HZ);
  const [whole, short] = [density, ar_density].map((values) =>
    values.map((value) => (value > 0 ? Math.log10(value) : null)),
  );
  const plot = (spec, y, lines) => {
    const paint = (frame) => {
      paintBands(frame, bands, y.range);
      for (const line of lines) paintLine(frame, frequency_hz, ...line);
    };
    return figure({ ...spec, x, y, paint }, signal);
  };
  return [
    plot(
      { title: "Spectrum of the model", legend: { Whole: "series-0", "Long memory removed": "series-1" } },
      { label: "log₁₀ ms²/Hz", range: extent([...shown(whole), ...shown(short)], 0.1) },
      [
        [short, "series-1", 1.5],
        [whole, "series-0", 1.5],
      ],
    ),
    plot(
      {
        title: "Its components",
        about: "LFn and HFn come from these",
        legend: { "Long memory removed": "series-1", Component: "series-2" },
      },
      { label: "ms²/Hz", range: extent([0, ...shown(ar_density)], 0.14) },
      [...components.map((component) => [component.density, "series-2", 1]), [ar_density, "series-1", 2]],
    ),
  ];
}

export function correlationFigures({ lags, limit, residuals, squared_residuals, squared_shocks }, signal) {
  const x = { label: "Lag in beats", range: [0, lags.at(-1) + 1] };
  const y = {
    label: "Autocorrelation",
    range: extent([-2 * limit, 2 * limit, ...residuals, ...squared_residuals, ...squared_shocks]),
  };
  const plots = {
    Residuals: residuals,
    "Squared residuals": squared_residuals,
    "Squared residuals after GARCH": squared_shocks,
  };
  const paint = (values) => (frame) => {
    paintBox(frame, x.range, [-limit, limit], "band");
    for (const [i, lag] of lags.entries()) paintBox(frame, [lag - 0.25, lag + 0.25], [0, values[i]], "series-0");
  };
  const legend = { "95% of noise": "is-band" };
  return Object.entries(plots).map(([title, values]) => figure({ title, x, y, legend, paint: paint(values) }, signal));
}
