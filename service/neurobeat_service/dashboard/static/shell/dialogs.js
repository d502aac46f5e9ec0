// Dialogs. Each closes with its view, so that none that was opened for one patient acts on the next.

import { h, setText } from "../base/dom.js";
import { iso } from "../base/times.js";
import { button, field } from "./widgets.js";

function coverAllButLast() {
  const layers = [...document.querySelectorAll("main, .veil")];
  for (const layer of layers) layer.inert = layer !== layers.at(-1);
}

/**
 * Gives a way to close it, and a signal that aborts as it closes. It covers the view but not the top of the page, so
 * that an alarm can be answered with a form half filled.
 */
export function openDialog(title, content, signal, size = "narrow") {
  for (const twin of document.querySelectorAll("dialog")) if (twin.ariaLabel === title) twin.onclose();
  const [life, opener] = [new AbortController(), document.activeElement];
  function close() {
    life.abort();
    veil.remove();
    coverAllButLast();
    opener?.focus({ preventScroll: true });
  }
  const heading = h("div.heading", h("h2", title), button("Close", close));
  const dialog = h(`dialog.${size}`, { "aria-label": title, onclose: close }, heading, content);
  const veil = h("div.veil", dialog);
  signal.addEventListener("abort", close, { signal: life.signal });
  addEventListener("hashchange", close, { signal: life.signal });
  addEventListener("keydown", (event) => event.key === "Escape" && !veil.inert && close(), { signal: life.signal });
  document.body.append(veil);
  dialog.show();
  coverAllButLast();
  dialog.querySelector("input, select, textarea")?.focus();
  return { close, signal: life.signal };
}

/** `act` gets the fields by name. What it throws is shown, and what was typed stays. */
export function form({ fields, verb, act }) {
  const [problem, submit] = [h("p.problem", { role: "alert" }), h("button.primary", verb)];
  async function onsubmit(event) {
    event.preventDefault();
    submit.disabled = true;
    setText(problem, "");
    try {
      await act(Object.fromEntries(new FormData(event.target)));
    } catch (error) {
      setText(problem, error.message.replace(/\b(body|query)\.(\w+): /g, "$2: "));
    }
    submit.disabled = false;
  }
  return h("form", { onsubmit }, fields, problem, submit);
}

export function ask({ title, size, fields, verb, act }, signal) {
  const actAndClose = async (values) => {
    await act(values);
    close();
  };
  const { close } = openDialog(title, form({ fields, verb, act: actAndClose }), signal, size);
}

export function timeField(label, clock, { name = "time", at, hint } = {}) {
  const input = h("input", {
    name,
    type: "datetime-local",
    step: 1,
    value: at && clock.written(at),
    required: at != null,
  });
  return field(`${label} (${clock.zone})`, input, hint);
}

/** What a time field holds, for the API. Of an hour that the clock shows twice, it is the latest that has come. */
export function enteredTime(written, { clock, watch }) {
  if (!written) return undefined;
  const times = clock.instants(Date.parse(`${written}Z`) / 1000).sort((a, b) => a - b);
  if (!times.length) throw new Error(`The clocks in ${clock.zone} never showed that time.`);
  return iso(times.findLast((t) => t <= watch.now()) ?? times[0]);
}
