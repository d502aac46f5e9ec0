// The numbers that decide this patient's alerts.

import { h } from "../base/dom.js";
import { form } from "../shell/dialogs.js";
import { button, card, load, note, toast } from "../shell/widgets.js";
import { inWords, THRESHOLDS } from "./threshold-words.js";

function groups(values, isFixed) {
  const line = ([name, [words, unit]]) => {
    const input = h("input", { name, type: "number", step: "any", value: values[name], readonly: isFixed });
    return h("label", h("span", words), input, h("span.note", unit));
  };
  const group = ([title, lines]) => h("fieldset", h("legend", title), Object.entries(lines).map(line));
  return h("div.thresholds", Object.entries(THRESHOLDS).map(group));
}

function editor(values, subject, show) {
  // Only what was edited is sent, so that a change made on another screen meanwhile stands.
  async function act(typed) {
    const wanted = Object.entries(typed).map(([name, text]) => [name, text === "" ? null : Number(text)]);
    const body = Object.fromEntries(wanted.filter(([name, value]) => value !== values[name]));
    await subject.request("thresholds", { method: "PATCH", body }).catch((error) => {
      throw new Error(inWords(error.message));
    });
    toast(Object.keys(body).length ? "The thresholds are saved, and hold from now." : "No threshold was changed.");
    show();
  }
  const clear = () => {
    for (const input of editing.querySelectorAll("input")) Object.assign(input, { value: "", placeholder: "default" });
  };
  const editing = form({ fields: groups(values, false), verb: "Save", act });
  const about = note(
    "They move with the patient, and a discharge resets them. An empty field goes back to the site's default.",
  );
  return [h("div.heading", about, button("Empty all fields", clear)), editing];
}

export function showThresholds(subject, signal) {
  const holder = h("div.column");
  async function build() {
    const values = await subject.request("thresholds", { signal });
    if (subject.isCurrent && subject.app.mayAct) return editor(values, subject, show);
    return [
      note(subject.isCurrent ? "A clinician can change these." : "The last that this stay had."),
      groups(values, true),
    ];
  }
  const show = () => load(holder, signal, build, "");
  show();
  return card("Thresholds", holder);
}
