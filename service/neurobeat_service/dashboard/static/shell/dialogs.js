// Dialogs and forms. A dialog closes with its view, so that a form opened for one patient never acts on the next.

import { h, setText } from "../base/dom.js";
import { toIso } from "../base/times.js";
import { button, field } from "./widgets.js";

/** Makes everything below the top dialog inert. */
function updateInertLayers() {
  const layers = [...document.querySelectorAll("main, .backdrop")];
  for (const layer of layers) layer.inert = layer !== layers.at(-1);
}

/**
 * Opens a dialog, and returns its `close` function and a `signal` that aborts when it closes. It covers the view but
 * not the header, so that an alert can be acknowledged while a form is half filled in.
 */
export function openDialog(title, content, signal, size = "narrow") {
  for (const existing of document.querySelectorAll("dialog")) {
    if (existing.ariaLabel === title) existing.onclose();
  }
  const controller = new AbortController();
  const opener = document.activeElement;
  function close() {
    controller.abort();
    backdrop.remove();
    updateInertLayers();
    opener?.focus({ preventScroll: true });
  }
  function closeOnEscape(event) {
    if (event.key === "Escape" && !backdrop.inert) close();
  }
  const heading = h("div.heading", h("h2", title), button("Close", close));
  const dialog = h(`dialog.${size}`, { "aria-label": title, onclose: close }, heading, content);
  const backdrop = h("div.backdrop", dialog);
  const whileOpen = { signal: controller.signal };
  signal.addEventListener("abort", close, whileOpen);
  addEventListener("hashchange", close, whileOpen);
  addEventListener("keydown", closeOnEscape, whileOpen);
  document.body.append(backdrop);
  dialog.show();
  updateInertLayers();
  dialog.querySelector("input, select, textarea")?.focus();
  return { close, signal: controller.signal };
}

/** A form that passes its values by name to `onSubmit`. If that throws, the form shows the error and keeps the input. */
export function form({ fields, submitLabel, onSubmit }) {
  const errorMessage = h("p.problem", { role: "alert" });
  const submitButton = h("button.primary", submitLabel);
  async function submit(event) {
    event.preventDefault();
    submitButton.disabled = true;
    setText(errorMessage, "");
    try {
      await onSubmit(Object.fromEntries(new FormData(event.target)));
    } catch (error) {
      // The API names a field as "body.label" or "query.start", and the prefix means nothing in a form.
      setText(errorMessage, error.message.replace(/\b(body|query)\.(\w+): /g, "$2: "));
    }
    submitButton.disabled = false;
  }
  return h("form", { onsubmit: submit }, fields, errorMessage, submitButton);
}

/** Opens a dialog with a form, and closes it when `onSubmit` succeeds. */
export function openFormDialog({ title, fields, submitLabel, onSubmit }, signal) {
  async function submitAndClose(values) {
    await onSubmit(values);
    close();
  }
  const { close } = openDialog(title, form({ fields, submitLabel, onSubmit: submitAndClose }), signal);
}

/** A date and time field in the clock's zone. It is required if it has an `initialTime`. */
export function timeField(label, clock, { name = "time", initialTime, hint } = {}) {
  const input = h("input", {
    name,
    type: "datetime-local",
    step: 1,
    value: initialTime && clock.toLocalIso(initialTime),
    required: initialTime != null,
  });
  return field(`${label} (${clock.zone})`, input, hint);
}

/** Converts the value of a time field to UTC for the API. An empty field gives undefined. */
export function parseTimeField(value, { clock, ward }) {
  if (!value) return undefined;
  const times = clock.fromLocal(Date.parse(`${value}Z`) / 1000).sort((a, b) => a - b);
  if (!times.length) throw new Error(`That time does not exist in ${clock.zone}, because the clocks moved forward.`);
  // When the clocks move back, an hour occurs twice. Take the latest match that is not in the future.
  return toIso(times.findLast((t) => t <= ward.now()) ?? times[0]);
}
