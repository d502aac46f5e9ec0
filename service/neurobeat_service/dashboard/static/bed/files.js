// A stay's report and exports, and the way to add a file to it.

import { h } from "../base/dom.js";
import { enteredTime, form, timeField } from "../shell/dialogs.js";
import { button, card, downloadButton, field, note, save, select } from "../shell/widgets.js";
import { upload } from "./upload.js";

const FORMATS = { csv: "CSV", parquet: "Parquet", "icm-text": "ICM+ text", "icm-hdf5": "ICM+ HDF5" };
const TABLES = { trends: "10 s means", windows: "Windows", beats: "Beats", alerts: "Alerts", events: "Events" };
const DECIMALS = { point: "Point", comma: "Comma" };
const FILE = { isFile: true, timeoutS: 3600 };

function exportForm(subject) {
  const { app } = subject;
  const format = select({ name: "format" }, FORMATS);
  const [table, decimal] = [
    field("Table", select({ name: "table" }, TABLES)),
    field("Decimal mark", select({ name: "decimal" }, DECIMALS)),
  ];
  format.onchange = () => {
    [table.hidden, decimal.hidden] = [format.value.startsWith("icm"), format.value !== "icm-text"];
    for (const each of [table, decimal]) each.control.disabled = each.hidden;
  };
  format.onchange();
  const times = [timeField("From", app.clock, { name: "start" }), timeField("To", app.clock, { name: "end" })];
  async function act({ start, end, ...chosen }) {
    const query = { ...chosen, start: enteredTime(start, app), end: enteredTime(end, app), timezone: app.clock.zone };
    save(await subject.request("export", { query, ...FILE }));
  }
  const fields = [
    h("div.fields", field("Format", format), table, decimal),
    h("div.fields", times),
    note("With no times, it is the whole stay."),
  ];
  return form({ fields, verb: "Export", act });
}

export function showFiles(subject) {
  const { app, bed, isCurrent } = subject;
  if (!app.mayAct) return card("Files", note("Reports, exports and uploads need a clinician's token."));
  const action = (words, control) => [h("p", words), h("div.buttons", control)];
  const report = downloadButton("Download the report", () => subject.request("report", FILE));
  return h(
    "div.cards",
    card(
      "Report",
      action("The whole stay in one file that opens offline: summary, trends, data quality and settings.", report),
    ),
    card("Export", exportForm(subject)),
    isCurrent &&
      card(
        "Upload",
        action(
          "Add a recording to this bed. What the bed already has is not stored twice.",
          button("Upload a recording", () => upload(app, bed)),
        ),
      ),
  );
}
