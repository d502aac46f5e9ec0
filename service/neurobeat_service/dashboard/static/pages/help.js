// The Help dialog, which explains the numbers, alerts, symbols and keyboard shortcuts.

import { h } from "../base/dom.js";
import { PRIORITIES, SERIES } from "../base/labels.js";
import { openDialog } from "../shell/dialogs.js";
import { definitionList } from "../shell/widgets.js";

const PRIORITY_HELP = {
  high: "Red, with ten fast beeps. It stays on the screen until someone acknowledges it, even after it ends.",
  medium: "Yellow, with three slow beeps.",
  low: "Light blue, with no sound. The heart rate variability (HRV) alerts have not been validated on patients.",
  technical: "Grey, with no sound. There is a problem with a signal or with the data feed.",
};
const DISPLAY_HELP = [
  ["Grey number", "The number is not live. Its age is shown below it."],
  ["Dash", "There is no number. The reason is shown below the dash."],
  ["Underlined", "The number has an alert, but it is back in range or the alert has low priority."],
  ["Outlined alert", "The alert is acknowledged, is shelved (silenced for a set time) or has ended."],
  ["Pause sound", "Silences this screen for 2 min, or until there is a new high-priority alert."],
];
const KEYBOARD_HELP = [
  ["Tab, Enter", "Tab moves between beds, tabs and buttons. Enter selects one. Esc closes a dialog."],
  ["← →", "Move the cursor on the trends. Hold Shift to show an earlier or later time."],
  ["+ − 0", "Zoom in, zoom out, and reset the zoom."],
  ["Enter", "On the trends, open the window (the group of analysed beats) at the cursor, or the last window."],
];

/** Opens the Help dialog. */
export function openHelpDialog(signal) {
  const explained = Object.values(SERIES).filter(({ help }) => help);
  const sections = {
    Measures: explained.map(({ label, help }) => [label, help]),
    Alerts: Object.entries(PRIORITIES).map(([name, { symbol, label }]) => [`${symbol} ${label}`, PRIORITY_HELP[name]]),
    "On the screen": DISPLAY_HELP,
    Keyboard: KEYBOARD_HELP,
  };
  const content = Object.entries(sections).map(([title, pairs]) => [h("h3", title), definitionList(pairs)]);
  const apiLink = h("p", h("a", { href: "docs" }, "API reference"));
  openDialog("Help", h("div.help", content, apiLink), signal, "mid-width");
}
