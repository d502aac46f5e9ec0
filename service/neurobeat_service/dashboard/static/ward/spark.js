// A small trend with no axes: the band between the lowest and highest value of each stretch of time.

import { setAttributes, svg } from "../base/dom.js";

const HEIGHT = 100;
const MARGIN = 8;

function outline({ low, high }, y) {
  const runs = [[]];
  low.forEach((value, i) => {
    if (value == null) runs.push([]);
    else runs.at(-1).push(i);
  });
  const edge = (run, values) => run.map((i) => `${i} ${y(values[i])}`);
  const shape = (run) => `M${[...edge(run, high), ...edge(run, low).reverse()].join("L")}Z`;
  return runs
    .filter((run) => run.length)
    .map(shape)
    .join("");
}

export class Spark {
  /** `range` is the least that the scale covers, so that a steady value looks steady. */
  constructor(count, range) {
    this.range = range;
    this.limit = svg("path", { class: "limit" });
    this.paths = Array.from({ length: count }, (_, i) => svg("path", { class: `series-${i}` }));
    this.root = svg("svg", { preserveAspectRatio: "none", "aria-hidden": "true" }, this.limit, this.paths.toReversed());
  }

  draw(bands, limit) {
    const values = bands.flatMap((band) => (band ? [...band.low, ...band.high] : [])).filter((value) => value != null);
    const covered = [...values, ...this.range, limit ?? this.range[0]];
    const [low, high] = [Math.min(...covered), Math.max(...covered)];
    const y = (value) => Math.round((HEIGHT * (high - value)) / (high - low));
    const width = Math.max(...bands.map((band) => band?.low.length ?? 2)) - 1;
    setAttributes(this.root, { viewBox: `0 ${-MARGIN} ${width} ${HEIGHT + 2 * MARGIN}` });
    setAttributes(this.limit, { d: limit != null && values.length > 0 && `M0 ${y(limit)}H${width}` });
    for (const [i, path] of this.paths.entries()) setAttributes(path, { d: bands[i] ? outline(bands[i], y) : null });
  }
}
