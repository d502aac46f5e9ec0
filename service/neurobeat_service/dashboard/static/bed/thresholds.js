// The Thresholds tab: the form for one patient's alert thresholds.

import { THRESHOLDS } from "../base/catalogue.js";
import { h } from "../base/dom.js";
import { form } from "../shell/dialogs.js";
import { button, card, note, renderAsync, toast } from "../shell/widgets.js";

function thresholdFields(values, isReadOnly) {
  const fieldsets = new Map();
  for (const [name, { group, label, unit }] of Object.entries(THRESHOLDS)) {
    if (!fieldsets.has(group)) fieldsets.set(group, h("fieldset", h("legend", group)));
    const input = h("input", { name, type: "number", step: "any", value: values[name], readonly: isReadOnly });
    fieldsets.get(group).append(h("label", h("span", label), input, h("span.note", unit)));
  }
  return h("div.thresholds", [...fieldsets.values()]);
}

/** Replaces the API's names of thresholds in an error message with the form's labels. */
function withFormLabels(message) {
  function toLabel(match, name) {
    if (!Object.hasOwn(THRESHOLDS, name)) return match;
    return `“${THRESHOLDS[name].group}: ${THRESHOLDS[name].label}”`;
  }
  // A message that begins with a threshold and its value needs no field name before it.
  const withoutPrefix = message.replace(/\bbody\.\w+: (?=\w+ \()/, "");
  return withoutPrefix.replace(/\b(?:body\.)?(\w+)/g, toLabel);
}

function thresholdsForm(values, context, onSaved) {
  async function onSubmit(inputs) {
    const entered = Object.entries(inputs).map(([name, text]) => [name, text === "" ? null : Number(text)]);
    // Send only the edited fields, so that a change made on another screen in the meantime is kept.
    const edited = entered.filter(([name, value]) => value !== values[name]);
    try {
      await context.request("thresholds", { method: "PATCH", body: Object.fromEntries(edited) });
    } catch (error) {
      throw new Error(withFormLabels(error.message));
    }
    toast(edited.length ? "The thresholds are saved. They apply from now on." : "No threshold was changed.");
    onSaved();
  }
  const formNode = form({ fields: thresholdFields(values, false), submitLabel: "Save", onSubmit });
  function clearFields() {
    for (const input of formNode.querySelectorAll("input")) {
      input.value = "";
      input.placeholder = "default";
    }
  }
  const explanation = note(
    "These thresholds move with the patient, and are reset at discharge. Leave a field empty to use the default.",
  );
  return [h("div.heading", explanation, button("Empty all fields", clearFields)), formNode];
}

/** The content of the Thresholds tab. It is read-only for a viewer, and for a stay that has ended. */
export function thresholdsTab(context, signal) {
  const container = h("div.column");
  async function render() {
    const values = await context.request("thresholds", { signal });
    if (context.isCurrent && context.app.canEdit) return thresholdsForm(values, context, reload);
    const explanation = context.isCurrent
      ? "A clinician can change these thresholds."
      : "These were the thresholds at the end of the stay.";
    return [note(explanation), thresholdFields(values, true)];
  }
  const reload = () => renderAsync(container, signal, render, "");
  reload();
  return card("Thresholds", container);
}
