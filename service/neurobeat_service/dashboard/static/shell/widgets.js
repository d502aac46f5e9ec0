// Small parts that every view uses.

import { fill, h, setText } from "../base/dom.js";

const TOAST_MS = 8000;
const DOWNLOAD_MS = 60000;
let toastTimer;

export function toast(text) {
  const node = document.querySelector("#toast");
  setText(node, text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => setText(node, ""), TOAST_MS);
}

export const bedName = (bed) => (/^\d/.test(bed) ? `Bed ${bed}` : bed);
export const button = (text, onclick, attributes) => h("button", { type: "button", onclick, ...attributes }, text);
export const field = (label, input, hint) => h("label.field", h("span", label), input, hint && h("small", hint));
export const note = (...words) => h("p.note", words);
export const card = (title, ...children) => h("section.card", h("h2", title), children);
export const facts = (pairs) =>
  h(
    "dl.facts",
    pairs.filter(Boolean).map(([name, value]) => h("div", h("dt", name), h("dd", value))),
  );

/** Numbers in a row, each with its name and perhaps a sentence of help. */
export const figures = (items) =>
  h(
    "dl.figures",
    items.map(([name, value, title]) => h("div", { title }, h("dt", name), h("dd", value))),
  );

/** For a word that a small tile cuts short. A screen reader still has all of it. */
export const shortened = (word, length) => [word.slice(0, length), h("span.rest", word.slice(length))];

export function save(file) {
  const href = URL.createObjectURL(file);
  h("a", { href, download: file.name }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_MS);
}

/** Not a link, which would save a refusal as the file and show no wait. */
export function downloadButton(words, fetchFile) {
  const control = button(words, async () => {
    Object.assign(control, { disabled: true, textContent: "Preparing…" });
    await fetchFile().then(save, (error) => toast(error.message));
    Object.assign(control, { disabled: false, textContent: words });
  });
  return control;
}

/** `choices` maps each value to its words. */
export function select(attributes, choices, chosen) {
  const options = Object.entries(choices).map(([value, words]) =>
    h("option", { value, selected: value === chosen }, words),
  );
  return h("select", attributes, options);
}

export function stayTags(stay) {
  return [
    stay.simulated && h("span.tag", shortened("Simulated", 3)),
    stay.provisional && h("span.tag", shortened("Provisional", 4)),
  ];
}

/** A heading that ends in `>` is of a column of numbers. With no rows, `none` is said in place of the table. */
export function table(name, headings, rows, none = "None.") {
  if (!rows.length) return note(none);
  const kind = (i) => (headings[i].endsWith(">") ? ".number" : "");
  const head = h(
    "tr",
    headings.map((words, i) => h(`th${kind(i)}`, { scope: "col" }, words.replace(/>$/, ""))),
  );
  const body = rows.map((cells) =>
    h(
      "tr",
      cells.map((cell, i) => h(`td${kind(i)}`, cell)),
    ),
  );
  return h(
    "div.scroll",
    { tabindex: 0, role: "group", "aria-label": name },
    h("table", h("thead", head), h("tbody", body)),
  );
}

/** Fills the holder with what `build` makes, or with why it could not and a way to try again. */
export async function load(holder, signal, build, waiting = "Loading…") {
  if (waiting) fill(holder, note(waiting));
  try {
    const content = await build();
    if (!signal.aborted) fill(holder, content);
  } catch (error) {
    if (signal.aborted) return;
    if (error.status == null) throw error;
    const retry = button("Try again", () => load(holder, signal, build));
    fill(holder, h("p.problem", { role: "alert" }, error.message, " ", retry));
  }
}

/** For work that is repeated anyway. A failed call is passed over; a fault in our own code is not. */
export function unlessRefused(error) {
  if (error.status == null && error.name !== "AbortError") throw error;
}
