// Admitting, labelling, moving, joining and discharging.

import { h } from "../base/dom.js";
import { request } from "../shell/api.js";
import { ask, enteredTime, timeField } from "../shell/dialogs.js";
import { BED_PATTERN, bedAddress } from "../shell/routes.js";
import { bedName, field, select } from "../shell/widgets.js";

const post = (path, body) => request(path, { method: "POST", body });
const labelField = (value) =>
  field(
    "Label",
    h("input", { name: "label", maxlength: 64, autocomplete: "off", value }),
    "A pseudonym, never a name.",
  );

export function bedField(label, name, value) {
  const input = h("input", { name, value, required: true, pattern: BED_PATTERN, maxlength: 64, autocomplete: "off" });
  return field(label, input, "Letters, digits, dots, dashes and underscores.");
}

/** The question shows only while the bed that is typed has a stay that data opened. */
function existingField(app, bedInput, choices) {
  const choice = select({ name: "existing", required: true }, { "": "Choose…", ...choices });
  const question = field("Data has already opened a stay in that bed", choice);
  const update = () => {
    question.hidden = app.watch.bed(bedInput.value)?.stay.admitted !== false;
    choice.disabled = question.hidden;
  };
  bedInput.oninput = update;
  update();
  return question;
}

async function goTo(app, bed) {
  await app.watch.poll();
  location.hash = bedAddress(bed);
}

export function admit(app, bed, signal) {
  const place = bedField("Bed", "bed", bed);
  const choices = { keep: "It is this patient's: keep it", end: "It is another patient's: end it" };
  const time = timeField("Admitted", app.clock, { hint: "Empty means now. Older data is not taken." });
  async function act({ bed: chosen, label, existing, time }) {
    await post(`beds/${chosen}/admit`, { label: label.trim() || null, existing, time: enteredTime(time, app) });
    await goTo(app, chosen);
  }
  const fields = [place, existingField(app, place.control, choices), labelField(), time];
  ask({ title: "Admit a patient", fields, verb: "Admit", act }, signal);
}

export function relabel({ app, stay, entry }, signal) {
  const act = ({ label }) =>
    request(`stays/${stay.id}`, { method: "PATCH", body: { label: label.trim() || null } }).then(app.watch.refresh);
  ask({ title: "Label the stay", fields: labelField(entry?.stay.label), verb: "Save", act }, signal);
}

export function move({ app, bed }, signal) {
  const place = bedField("New bed", "to");
  const fields = [
    h("p", "The stay goes on there, with its alerts, baselines and thresholds."),
    place,
    existingField(app, place.control, { end: "End that stay" }),
  ];
  const act = (body) => post(`beds/${bed}/move`, body).then(() => goTo(app, body.to));
  ask({ title: `Move from ${bedName(bed)}`, fields, verb: "Move", act }, signal);
}

export function discharge({ app, bed }, signal) {
  const fields = [
    h("p", "This ends the stay and its alerts, and cannot be undone. Its data stays, under Stays."),
    timeField("Discharged", app.clock, { hint: "Empty means now." }),
  ];
  const act = ({ time }) => post(`beds/${bed}/discharge`, { time: enteredTime(time, app) }).then(app.watch.refresh);
  ask({ title: `Discharge from ${bedName(bed)}`, fields, verb: "Discharge", act }, signal);
}

export function join({ app, stay }, signal) {
  const fields = h(
    "p",
    "Data opened this stay after an hour of silence. Join the two only if it is the same patient. It cannot be undone.",
  );
  const act = () => post(`stays/${stay.id}/join`).then(app.watch.refresh);
  ask({ title: "Join to the stay before", fields, verb: "Join", act }, signal);
}
