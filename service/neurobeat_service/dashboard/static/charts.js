// Stacked trends on one time axis. The report inlines this file, so it imports nothing.

const PANELS = [
  { source: "trends", series: { icp: "ICP", cpp: "CPP" }, range: [0, 100] },
  { source: "trends", series: { prx: "PRx" }, range: [-1, 1] },
  { source: "trends", series: { hr: "HR" }, range: [60, 100] },
  { source: "windows", series: { d: "d", u_plus_v: "u+v" }, range: [0, 1] },
  { source: "windows", series: { lfn: "LFn", hfn: "HFn" }, range: [0, 1] },
];
// A longer silence is drawn as a gap. Thinned trends lie further apart than 10 s.
const GAP_S = { trends: (spanS) => Math.max(65, spanS / 500), windows: () => 200 };
const SPELLINGS = { icp: "ICP", cpp: "CPP", hrv: "HRV", pbto2: "PbtO2" };
const alertName = (kind) => kind.replace(/[^_]+/g, (word) => SPELLINGS[word] ?? word).replaceAll("_", " ").replace(/^./, (first) => first.toUpperCase());

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);

export function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

export function alertItem(alert, when) {
  const text = `${alert.priority.toUpperCase()} · ${alertName(alert.kind)}, ${when}. ${alert.message}`;
  const item = element("li", "", alert.priority);
  item.append(element("span", text));
  return item;
}

function columns(rows, names, gapS) {
  const table = [[], ...names.map(() => [])];
  const add = (t, row) => [t, ...names.map((name) => row[name] ?? null)].forEach((cell, i) => table[i].push(cell));
  rows.forEach((row, i) => {
    if (i && row.t - rows[i - 1].t > gapS) add(row.t - 1, {});
    add(row.t, row.valid === false ? {} : row);
  });
  return table;
}

function options(panel, isLast, { height, formatTime, zoom }) {
  const axis = { stroke: colour("--dim"), grid: { stroke: colour("--line"), width: 1 }, ticks: { show: false } };
  const [low, high] = panel.range;
  const margin = (high - low) / 25;
  const timeLabels = (_, ticks) => ticks.map((t) => (isLast ? formatTime(t) : ""));
  // A value between two gaps has no line to show it.
  const alone = (plot, i) => plot.data[i].flatMap((v, k, all) => (v != null && all[k - 1] == null && all[k + 1] == null ? [k] : []));
  return {
    width: 300,
    height: height + (isLast ? 22 : 0),
    padding: [7, zoom ? 40 : 16, isLast ? 0 : 7, 48],
    legend: { show: false },
    cursor: zoom ? { y: false, drag: { setScale: false }, bind: { dblclick: () => () => zoom() } } : { show: false },
    hooks: { setSelect: [(plot) => plot.select.width > 3 && zoom?.(plot)] },
    scales: {
      x: { time: false },
      y: { range: (_, min, max) => [Math.min(low, min ?? low) - margin, Math.max(high, max ?? high) + margin] },
    },
    axes: [
      { ...axis, size: isLast ? 29 : 0, space: 90, values: timeLabels, incrs: [10, 60, 300, 900, 1800, 3600, 10800, 21600, 43200, 86400, 604800] },
      { ...axis, size: 36, gap: 2, space: Math.max(15, height / 7) },
    ],
    series: [
      {},
      ...Object.keys(panel.series).map((_, i) => {
        const stroke = colour(i ? "--second" : "--text");
        return { stroke, width: 1.4, points: { show: false, filter: alone, size: 3, fill: stroke } };
      }),
    ],
  };
}

export class Charts {
  constructor(container, settings, hasData = () => true) {
    const panels = PANELS.filter(hasData);
    const zoom = settings.zoomable ? (plot) => this.zoom(plot) : null;
    this.plots = panels.map((panel, i) => {
      const holder = container.appendChild(element("div", "", "chart"));
      const key = holder.appendChild(element("div", "", "key"));
      key.append(...Object.values(panel.series).map((label) => element("span", label)));
      return { panel, plot: new uPlot(options(panel, i === panels.length - 1, { ...settings, zoom }), [[]], holder) };
    });
    this.observer = new ResizeObserver(() => {
      for (const { plot } of this.plots) plot.setSize({ width: container.clientWidth, height: plot.height });
    });
    this.observer.observe(container);
  }

  draw(data, span) {
    this.span = span;
    for (const { panel, plot } of this.plots) {
      const gapS = GAP_S[panel.source](span[1] - span[0]);
      plot.setData(columns(data[panel.source], Object.keys(panel.series), gapS), false);
    }
    this.zoom();
  }

  zoom(selected) {
    const edges = selected && [selected.select.left, selected.select.left + selected.select.width];
    const [min, max] = edges ? edges.map((x) => selected.posToVal(x, "x")) : this.span;
    selected?.setSelect({ width: 0, height: 0 }, false);
    for (const { plot } of this.plots) plot.setScale("x", { min, max });
  }

  destroy() {
    this.observer.disconnect();
    for (const { plot } of this.plots) plot.destroy();
  }
}
