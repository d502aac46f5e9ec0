// The grid that gives the largest tiles with every bed in sight. Where they would be too small to read, it scrolls.

import { remPx } from "../charts/plot.js";

const SHAPE = 1.3;
const NARROWEST_REM = 14;
const WIDEST_REM = 48;

export function fitGrid(grid, count) {
  const [width, height, rem] = [grid.clientWidth, grid.clientHeight, remPx()];
  const rowHeight = (columns) => height / Math.ceil(count / columns);
  const size = (columns) => Math.min(width / columns, rowHeight(columns) * SHAPE, WIDEST_REM * rem);
  const choices = Array.from({ length: Math.max(count, Math.ceil(width / rem / WIDEST_REM)) }, (_, i) => i + 1);
  const best = choices.reduce((a, b) => (size(b) >= size(a) ? b : a));
  const fits = size(best) >= NARROWEST_REM * rem;
  const columns = fits ? best : Math.max(Math.floor(width / rem / NARROWEST_REM), 1);
  const tallest = width / columns / (fits ? 1.1 : SHAPE);
  grid.style.setProperty("--columns", columns);
  grid.style.setProperty("--row", `${Math.floor(fits ? Math.min(rowHeight(columns), tallest) : tallest)}px`);
}
