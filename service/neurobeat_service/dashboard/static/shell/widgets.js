// Small components that all views use: buttons, fields, lists, tables and the loading state.

import { h, setChildren, setText } from "../base/dom.js";

const TOAST_MS = 8000;
const OBJECT_URL_LIFETIME_MS = 60000;
let toastTimer;

/** Shows a short message at the bottom of the page for a few seconds. */
export function toast(text) {
  const node = document.querySelector("#toast");
  setText(node, text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => setText(node, ""), TOAST_MS);
}

/** The label of a bed. A name that starts with a digit gets "Bed" before it. */
export const bedLabel = (bed) => (/^\d/.test(bed) ? `Bed ${bed}` : bed);

/** A button that does not submit a form. */
export const button = (label, onclick, attributes) => h("button", { type: "button", onclick, ...attributes }, label);

/** A form control with its label and an optional hint. */
export const field = (label, input, hint) => h("label.field", h("span", label), input, hint && h("small", hint));

/** A paragraph of secondary text. */
export const note = (...children) => h("p.note", children);

/** A section with a border and a title. */
export const card = (title, ...children) => h("section.card", h("h2", title), children);

/** A two-column list of `[label, value]` pairs. An entry that is false or null is skipped. */
export function definitionList(pairs) {
  const items = pairs.filter(Boolean).map(([label, value]) => h("div", h("dt", label), h("dd", value)));
  return h("dl.definitions", items);
}

/** A row of large numbers, each given as `[label, value, tooltip]`. The tooltip is optional. */
export function statistics(entries) {
  const items = entries.map(([label, value, tooltip]) => h("div", { title: tooltip }, h("dt", label), h("dd", value)));
  return h("dl.statistics", items);
}

/** Text that a small tile cuts to its first `length` characters. */
export const truncatable = (text, length) => [text.slice(0, length), h("span.truncatable", text.slice(length))];

/** Makes the browser save a File. */
export function saveFile(file) {
  const href = URL.createObjectURL(file);
  h("a", { href, download: file.name }).click();
  setTimeout(() => URL.revokeObjectURL(href), OBJECT_URL_LIFETIME_MS);
}

/** A button that fetches a file and saves it. A link would show no progress, and would save an error as the file. */
export function downloadButton(label, fetchFile) {
  const control = button(label, async () => {
    control.disabled = true;
    control.textContent = "Preparing…";
    await fetchFile().then(saveFile, (error) => toast(error.message));
    control.disabled = false;
    control.textContent = label;
  });
  return control;
}

/** A drop-down list. `choices` maps each value to its label. */
export function select(attributes, choices, selectedValue) {
  const option = ([value, label]) => h("option", { value, selected: value === selectedValue }, label);
  return h("select", attributes, Object.entries(choices).map(option));
}

/** The "Simulated" and "Provisional" tags of a stay, where they apply. */
export function stayTags(stay) {
  return [
    stay.simulated && h("span.tag", truncatable("Simulated", 3)),
    stay.provisional && h("span.tag", truncatable("Provisional", 4)),
  ];
}

/** A scrollable table, or `emptyText` if there are no rows. A heading that ends in ">" aligns its column right. */
export function table(ariaLabel, headings, rows, emptyText = "None.") {
  if (!rows.length) return note(emptyText);
  const cellClass = (column) => (headings[column].endsWith(">") ? ".number" : "");
  const headCell = (heading, column) => h(`th${cellClass(column)}`, { scope: "col" }, heading.replace(/>$/, ""));
  const bodyCell = (content, column) => h(`td${cellClass(column)}`, content);
  const bodyRow = (cells) => h("tr", cells.map(bodyCell));
  const head = h("thead", h("tr", headings.map(headCell)));
  const body = h("tbody", rows.map(bodyRow));
  return h("div.scroll", { tabindex: 0, role: "group", "aria-label": ariaLabel }, h("table", head, body));
}

/**
 * Fills `container` with the result of the async function `render`, or with its API error and a retry button.
 * If `loadingText` is empty, the old content stays until the new content is ready.
 */
export async function renderAsync(container, signal, render, loadingText = "Loading…") {
  if (loadingText) setChildren(container, note(loadingText));
  try {
    const content = await render();
    if (!signal.aborted) setChildren(container, content);
  } catch (error) {
    if (signal.aborted) return;
    if (error.status == null) throw error;
    const retryButton = button("Try again", () => renderAsync(container, signal, render));
    setChildren(container, h("p.problem", { role: "alert" }, error.message, " ", retryButton));
  }
}
