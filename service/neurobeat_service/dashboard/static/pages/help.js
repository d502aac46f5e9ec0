// What the numbers, marks and keys mean.

import { h } from "../base/dom.js";
import { MEASURES, PRIORITIES } from "../base/words.js";
import { openDialog } from "../shell/dialogs.js";
import { facts } from "../shell/widgets.js";

const ALERTS = {
  high: "Red, with ten quick notes. It stays on show until it is acknowledged, even after it ends.",
  medium: "Yellow, with three slow notes.",
  low: "Cyan, and silent. The HRV alerts have not been validated on patients.",
  technical: "Grey, and silent. It is about a signal or a feed.",
};
const MARKS = [
  ["Grey number", "It is not live, and its age stands below it."],
  ["Dash", "There is no number, and the reason stands below it."],
  ["Underlined", "Its alert is in force, but it is back in range or the alert is of low priority."],
  ["Outlined alert", "It is acknowledged, shelved or over."],
  ["Pause sound", "Silences this screen for 2 min, or until a new high alert."],
];
const KEYS = [
  ["Tab, Enter", "Go through beds, tabs and buttons, and use one. Esc closes a dialog."],
  ["← →", "Move the cursor on the trends. With Shift, go earlier or later."],
  ["+ − 0", "Zoom in, zoom out, and go back to the chosen span."],
  ["Enter", "Open the window of beats under the cursor, or the last one."],
];

export function showHelp(signal) {
  const measures = Object.values(MEASURES).map(({ label, help }) => [label, help]);
  const alerts = Object.entries(PRIORITIES).map(([name, { sign, word }]) => [`${sign} ${word}`, ALERTS[name]]);
  const parts = { Measures: measures, Alerts: alerts, Marks: MARKS, Keys: KEYS };
  const content = Object.entries(parts).map(([title, pairs]) => [h("h3", title), facts(pairs)]);
  openDialog("Help", h("div.help", content, h("p", h("a", { href: "docs" }, "API reference"))), signal, "middling");
}
