// The dialogs that admit, label, move, join and discharge a stay.

import { h } from "../base/dom.js";
import { request } from "../shell/api.js";
import { openFormDialog, parseTimeField, timeField } from "../shell/dialogs.js";
import { BED_PATTERN, bedUrl } from "../shell/routes.js";
import { bedLabel, field, select } from "../shell/widgets.js";

const post = (path, body) => request(path, { method: "POST", body });

function labelField(value) {
  const input = h("input", { name: "label", maxlength: 64, autocomplete: "off", value });
  return field("Label", input, "Use a code, such as a study number. Never use the patient's name.");
}

/** A required field for the name of a bed. */
export function bedField(label, name, value) {
  const input = h("input", { name, value, required: true, pattern: BED_PATTERN, maxlength: 64, autocomplete: "off" });
  return field(label, input, "Use only letters, digits, dots, dashes and underscores.");
}

/** Asks what to do with the stay in the typed bed. It is shown only if data, and not an admission, opened that stay. */
function existingStayField(app, bedInput, choices) {
  const choice = select({ name: "existing", required: true }, { "": "Choose…", ...choices });
  const question = field("That bed already has a stay, which started when data arrived", choice);
  function update() {
    question.hidden = app.ward.bed(bedInput.value)?.stay.admitted !== false;
    choice.disabled = question.hidden;
  }
  bedInput.oninput = update;
  update();
  return question;
}

async function goToBed(app, bedName) {
  await app.ward.fetchBeds();
  location.hash = bedUrl(bedName);
}

/** Opens the dialog that admits a patient. `bedName` fills in the bed, and may be null. */
export function openAdmitDialog(app, bedName, signal) {
  const bedNameField = bedField("Bed", "bed", bedName);
  const choices = { keep: "It is the same patient: keep the stay", end: "It is another patient: end the stay" };
  const fields = [
    bedNameField,
    existingStayField(app, bedNameField.control, choices),
    labelField(),
    timeField("Admitted", app.clock, { hint: "Leave empty to use the current time. Older data is not accepted." }),
  ];
  async function onSubmit({ bed, label, existing, time }) {
    await post(`beds/${bed}/admit`, { label: label.trim() || null, existing, time: parseTimeField(time, app) });
    await goToBed(app, bed);
  }
  openFormDialog({ title: "Admit a patient", fields, submitLabel: "Admit", onSubmit }, signal);
}

/** Opens the dialog that changes the label of a stay. */
export function openLabelDialog({ app, stay, bed }, signal) {
  async function onSubmit({ label }) {
    await request(`stays/${stay.id}`, { method: "PATCH", body: { label: label.trim() || null } });
    await app.ward.refresh();
  }
  openFormDialog(
    { title: "Label the stay", fields: labelField(bed?.stay.label), submitLabel: "Save", onSubmit },
    signal,
  );
}

/** Opens the dialog that moves a stay to another bed. */
export function openMoveDialog({ app, bedName }, signal) {
  const newBedField = bedField("New bed", "to");
  const fields = [
    h("p", "The stay continues in the new bed, with its alerts, baselines and thresholds."),
    newBedField,
    existingStayField(app, newBedField.control, { end: "End that stay" }),
  ];
  async function onSubmit(body) {
    await post(`beds/${bedName}/move`, body);
    await goToBed(app, body.to);
  }
  openFormDialog({ title: `Move from ${bedLabel(bedName)}`, fields, submitLabel: "Move", onSubmit }, signal);
}

/** Opens the dialog that ends a stay. */
export function openDischargeDialog({ app, bedName }, signal) {
  const fields = [
    h("p", "This ends the stay and its alerts. You cannot undo it. You can still see its data on the Stays page."),
    timeField("Discharged", app.clock, { hint: "Leave empty to use the current time." }),
  ];
  async function onSubmit({ time }) {
    await post(`beds/${bedName}/discharge`, { time: parseTimeField(time, app) });
    await app.ward.refresh();
  }
  openFormDialog({ title: `Discharge from ${bedLabel(bedName)}`, fields, submitLabel: "Discharge", onSubmit }, signal);
}

/** Opens the dialog that joins a provisional stay to the previous stay in its bed. */
export function openJoinDialog({ app, stay }, signal) {
  const fields = h(
    "p",
    "This stay started when data arrived after an hour or more with no data. ",
    "Join the two stays only if they are the same patient. You cannot undo this.",
  );
  async function onSubmit() {
    await post(`stays/${stay.id}/join`);
    await app.ward.refresh();
  }
  openFormDialog({ title: "Join to the stay before", fields, submitLabel: "Join", onSubmit }, signal);
}
