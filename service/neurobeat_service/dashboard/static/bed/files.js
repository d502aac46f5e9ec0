// The Files tab: a stay's report, exports and upload.

import { h } from "../base/dom.js";
import { form, parseTimeField, timeField } from "../shell/dialogs.js";
import { button, card, downloadButton, field, note, saveFile, select } from "../shell/widgets.js";
import { openUploadDialog } from "./upload.js";

const FORMATS = { csv: "CSV", parquet: "Parquet", "icm-text": "ICM+ text", "icm-hdf5": "ICM+ HDF5" };
const TABLES = { trends: "10 s means", windows: "Windows", beats: "Beats", alerts: "Alerts", events: "Events" };
const DECIMAL_MARKS = { point: "Point", comma: "Comma" };
const DOWNLOAD_OPTIONS = { asFile: true, timeoutS: 3600 };

/** Shows or hides a field. A hidden field is also disabled, so that it is not submitted. */
function toggleField(fieldNode, isShown) {
  fieldNode.hidden = !isShown;
  fieldNode.control.disabled = !isShown;
}

function exportForm(context) {
  const { app } = context;
  const format = select({ name: "format" }, FORMATS);
  const tableField = field("Table", select({ name: "table" }, TABLES));
  const decimalField = field("Decimal mark", select({ name: "decimal" }, DECIMAL_MARKS));
  format.onchange = () => {
    toggleField(tableField, !format.value.startsWith("icm"));
    toggleField(decimalField, format.value === "icm-text");
  };
  format.onchange();
  const fields = [
    h("div.fields", field("Format", format), tableField, decimalField),
    h("div.fields", timeField("From", app.clock, { name: "start" }), timeField("To", app.clock, { name: "end" })),
    note("Leave the times empty to export the whole stay."),
  ];
  async function onSubmit({ start, end, ...options }) {
    const query = {
      ...options,
      start: parseTimeField(start, app),
      end: parseTimeField(end, app),
      timezone: app.clock.zone,
    };
    saveFile(await context.request("export", { query, ...DOWNLOAD_OPTIONS }));
  }
  return form({ fields, submitLabel: "Export", onSubmit });
}

const actionCard = (title, text, control) => card(title, h("p", text), h("div.buttons", control));

/** The content of the Files tab. */
export function filesTab(context) {
  const { app, bedName, isCurrent } = context;
  if (!app.canEdit) return card("Files", note("You need a clinician token for reports, exports and uploads."));
  const reportCard = actionCard(
    "Report",
    "The report is one file that opens offline. It has the summary, trends, data quality and settings of the whole stay.",
    downloadButton("Download the report", () => context.request("report", DOWNLOAD_OPTIONS)),
  );
  const uploadCard = actionCard(
    "Upload",
    "Add a recording to this bed. Data that the bed already has is not stored twice.",
    button("Upload a recording", () => openUploadDialog(app, bedName)),
  );
  return h("div.cards", reportCard, card("Export", exportForm(context)), isCurrent && uploadCard);
}
