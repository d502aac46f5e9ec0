// The sparklines on a tile: small trends with no axes, drawn as a band from the lowest to the highest value.

import { setAttributes, svg } from "../base/dom.js";

const HEIGHT = 100;
const MARGIN = 8;

/** The SVG path of a band. A missing value breaks it into separate shapes. */
function bandOutline({ low, high }, toY) {
  const runs = [[]];
  for (const [i, value] of low.entries()) {
    if (value == null) runs.push([]);
    else runs.at(-1).push(i);
  }
  const edge = (run, values) => run.map((i) => `${i} ${toY(values[i])}`);
  const shape = (run) => `M${[...edge(run, high), ...edge(run, low).reverse()].join("L")}Z`;
  const nonEmptyRuns = runs.filter((run) => run.length);
  return nonEmptyRuns.map(shape).join("");
}

/** An SVG sparkline of one or more series. Its y-axis covers at least `minRange`, so a steady value looks steady. */
export class Sparkline {
  constructor(seriesCount, minRange) {
    this.minRange = minRange;
    this.thresholdLine = svg("path", { class: "threshold" });
    this.paths = Array.from({ length: seriesCount }, (_, i) => svg("path", { class: `series-${i}` }));
    const attributes = { preserveAspectRatio: "none", "aria-hidden": "true" };
    this.root = svg("svg", attributes, this.thresholdLine, this.paths.toReversed());
  }

  /** Draws one `{ low, high }` band for each series, and a dashed line at the threshold if there is one. */
  draw(bands, threshold) {
    const values = bands.flatMap((band) => (band ? [...band.low, ...band.high] : [])).filter((value) => value != null);
    const covered = [...values, ...this.minRange, threshold ?? this.minRange[0]];
    const min = Math.min(...covered);
    const max = Math.max(...covered);
    const toY = (value) => Math.round((HEIGHT * (max - value)) / (max - min));
    const width = Math.max(...bands.map((band) => band?.low.length ?? 2)) - 1;
    const showsThreshold = threshold != null && values.length > 0;
    setAttributes(this.root, { viewBox: `0 ${-MARGIN} ${width} ${HEIGHT + 2 * MARGIN}` });
    setAttributes(this.thresholdLine, { d: showsThreshold && `M0 ${toY(threshold)}H${width}` });
    for (const [i, path] of this.paths.entries()) {
      setAttributes(path, { d: bands[i] ? bandOutline(bands[i], toY) : null });
    }
  }
}
