// The dialog that uploads a recording to a bed.

import { h, setChildren } from "../base/dom.js";
import { formatCount, seriesLabel } from "../base/labels.js";
import { toSeconds } from "../base/times.js";
import { request } from "../shell/api.js";
import { form, openDialog, parseTimeField, timeField } from "../shell/dialogs.js";
import { bedUrl } from "../shell/routes.js";
import { bedLabel, definitionList, field, note, select } from "../shell/widgets.js";
import { bedField } from "./admissions.js";

const UPLOAD_TIMEOUT_S = 3600;
// The ways to read the date 03/04/05.
const DATE_ORDERS = {
  "": "Use the service's setting",
  "day-first": "3 April 2005",
  "month-first": "March 4, 2005",
  "year-first": "2003, April 5",
};

const splitAtCommas = (text) => text.split(",").map((item) => item.trim());

function readOptionFields(app) {
  const input = (name, attributes) => h("input", { name, autocomplete: "off", ...attributes });
  const rateInput = input("rate", { type: "number", step: "any", min: 0 });
  const fields = [
    timeField("Start", app.clock, { name: "start", hint: "For a file that has no date and time." }),
    field("Sampling rate (Hz)", rateInput, "For a file that does not give its rate."),
    field("Time zone of the file", input("timezone"), "For example, Europe/Lisbon."),
    field("The date 03/04/05 means", select({ name: "dates" }, DATE_ORDERS)),
    field("Channels", input("channel"), "For example, P2=icp, P1=abp."),
    field("Units", input("unit"), "For example, P2=kPa."),
  ];
  return h("details", h("summary", "Details that the file may not include"), h("div.fields", fields));
}

function uploadSummary(result, bedName, clock) {
  const outcome = result.accepted || result.events ? "The file is stored. " : "Nothing new was stored. ";
  const formatTime = (time) => clock.dateTime(toSeconds(time));
  const valueCounts = [
    `${formatCount(result.accepted)} new`,
    `${formatCount(result.duplicate)} already stored`,
    `${formatCount(result.late)} too old to add`,
  ];
  return [
    h("p", h("b", outcome), h("a", { href: bedUrl(bedName, "trends") }, `See ${bedLabel(bedName)}`)),
    definitionList([
      ["Format", result.format],
      result.channels.length > 0 && ["Channels", result.channels.map(seriesLabel).join(", ")],
      result.start && ["Period", `${formatTime(result.start)} to ${formatTime(result.end)}`],
      ["Values", valueCounts.join(", ")],
      result.events > 0 && ["Events", formatCount(result.events)],
    ]),
    result.warnings.map((text) => h("p.problem", text)),
    result.notes.map((text) => note(text)),
  ];
}

/** Opens the upload dialog. `bedName` fills in the bed, and is optional. */
export function openUploadDialog(app, bedName) {
  const status = h("div.column", { role: "status" });
  async function onSubmit({ file, bed, start, channel, unit, ...otherOptions }) {
    const query = {
      ...otherOptions,
      name: file.name,
      start: parseTimeField(start, app),
      channel: splitAtCommas(channel),
      unit: splitAtCommas(unit),
    };
    setChildren(status, note("Sending and reading the file…"));
    try {
      const result = await request(`beds/${bed}/files`, {
        method: "POST",
        query,
        body: file,
        headers: { "Content-Type": "application/octet-stream" },
        timeoutS: UPLOAD_TIMEOUT_S,
      });
      setChildren(status, uploadSummary(result, bed, app.clock));
      app.ward.refresh();
    } catch (error) {
      setChildren(status);
      throw error;
    }
  }
  const fileField = field(
    "File",
    h("input", { name: "file", type: "file", required: true }),
    "Choose an ICM+ export, an EDF or HL7 file, or a table. If a recording has several files, put them in one ZIP file.",
  );
  const fields = [bedField("Bed", "bed", bedName), fileField, readOptionFields(app)];
  const content = h("div.column", form({ fields, submitLabel: "Upload", onSubmit }), status);
  // It uses the session's signal and not the view's, because the file may open a stay, which rebuilds the view.
  openDialog("Upload a recording", content, app.ward.signal, "mid-width");
}
