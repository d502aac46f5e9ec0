// Sending a recording to a bed.

import { fill, h } from "../base/dom.js";
import { seconds } from "../base/times.js";
import { channelLabel } from "../base/words.js";
import { request } from "../shell/api.js";
import { enteredTime, form, openDialog, timeField } from "../shell/dialogs.js";
import { bedAddress } from "../shell/routes.js";
import { bedName, facts, field, note, select } from "../shell/widgets.js";
import { bedField } from "./moves.js";

const TIMEOUT_S = 3600;
const DATES = {
  "": "As the service is set",
  "day-first": "3 April 2005",
  "month-first": "March 4, 2005",
  "year-first": "2003, April 5",
};
const pairs = (text) => text.split(",").map((pair) => pair.trim());

function options(app) {
  const input = (name, attributes) => h("input", { name, autocomplete: "off", ...attributes });
  const fields = [
    timeField("Start", app.clock, { name: "start", hint: "For a file with no clock." }),
    field("Sampling rate (Hz)", input("rate", { type: "number", step: "any", min: 0 }), "For a file that states none."),
    field("Zone of its clock", input("timezone"), "Such as Europe/Lisbon."),
    field("03/04/05 means", select({ name: "dates" }, DATES)),
    field("Channels", input("channel"), "Such as P2=icp, P1=abp."),
    field("Units", input("unit"), "Such as P2=kPa."),
  ];
  return h("details", h("summary", "If the file does not say"), h("div.fields", fields));
}

function receipt(found, bed, clock) {
  const count = (number) => number.toLocaleString("en");
  return [
    h(
      "p",
      h("b", found.accepted || found.events ? "The file is stored. " : "Nothing new was stored. "),
      h("a", { href: bedAddress(bed, "trends") }, `See ${bedName(bed)}`),
    ),
    facts([
      ["Format", found.format],
      found.channels.length > 0 && ["Channels", found.channels.map(channelLabel).join(", ")],
      found.start && ["Covers", [found.start, found.end].map((time) => clock.moment(seconds(time))).join(" to ")],
      [
        "Values",
        `${count(found.accepted)} new, ${count(found.duplicate)} already there, ${count(found.late)} too late`,
      ],
      found.events > 0 && ["Events", count(found.events)],
    ]),
    found.warnings.map((sentence) => h("p.problem", sentence)),
    found.notes.map((sentence) => note(sentence)),
  ];
}

/** It outlives its view, since the file opens a stay and the view is then made anew. */
export function upload(app, bed) {
  const outcome = h("div.column", { role: "status" });
  async function act({ file, bed: chosen, start, channel, unit, ...rest }) {
    const query = {
      ...rest,
      name: file.name,
      start: enteredTime(start, app),
      channel: pairs(channel),
      unit: pairs(unit),
    };
    fill(outcome, note("Sending and reading the file…"));
    try {
      const headers = { "Content-Type": "application/octet-stream" };
      const found = await request(`beds/${chosen}/files`, {
        method: "POST",
        query,
        body: file,
        headers,
        timeoutS: TIMEOUT_S,
      });
      fill(outcome, receipt(found, chosen, app.clock));
      app.watch.refresh();
    } catch (error) {
      fill(outcome);
      throw error;
    }
  }
  const file = field(
    "File",
    h("input", { name: "file", type: "file", required: true }),
    "An ICM+ export, EDF, HL7 or a table. Zip a recording that has several files.",
  );
  const content = h(
    "div.column",
    form({ fields: [bedField("Bed", "bed", bed), file, options(app)], verb: "Upload", act }),
    outcome,
  );
  openDialog("Upload a recording", content, app.watch.signal, "middling");
}
