// Sorting open alerts, and the elements that show one alert.

import { h } from "../base/dom.js";
import { alertLabel, PRIORITIES } from "../base/labels.js";
import { toSeconds } from "../base/times.js";
import { request } from "./api.js";
import { bedLabel, button, toast, truncatable } from "./widgets.js";

const PRIORITY_ORDER = Object.keys(PRIORITIES);
const STATE_LABELS = { active: "Active", acknowledged: "Acknowledged", ended: "Ended" };

/** Whether an alert sounds the alarm. */
export const isAudible = (alert) => alert.state === "active" && ["high", "medium"].includes(alert.priority);

/** Whether an alert still waits for someone to acknowledge it. */
export const isUnacknowledged = (alert) => alert.state === "active" || (alert.state === "ended" && alert.open);

function sortKey(alert) {
  return [
    // Audible alerts come first, so that the cause of a sound is always visible.
    -isAudible(alert),
    PRIORITY_ORDER.indexOf(alert.priority),
    -isUnacknowledged(alert),
    -(alert.kind === "plateau_wave"),
    -toSeconds(alert.time),
  ];
}

function compareAlerts(a, b) {
  const keyB = sortKey(b);
  const differences = sortKey(a).map((value, i) => value - keyB[i]);
  return differences.find(Boolean) ?? 0;
}

/** The open alerts of these beds, most urgent first. */
export function sortedOpenAlerts(beds) {
  return beds.flatMap((bed) => [...bed.alerts, ...bed.technical_alerts]).sort(compareAlerts);
}

/** The CSS classes of an alert. It is solid while it is active, and otherwise outlined. */
export const alertClasses = (alert) => `${alert.priority} ${alert.state === "active" ? "solid" : "outlined"}`;

/** The symbol and label of an alert's priority. */
export function priorityBadge({ priority }) {
  const { symbol, label } = PRIORITIES[priority];
  return h("span.priority", h("span.symbol", { "aria-hidden": "true" }, symbol), h("span.priority-label", label));
}

/** The label of an alert's state, such as "Active" or "Shelved until 14:30". */
export function alertStateLabel(alert, clock) {
  if (alert.state === "shelved") return `Shelved until ${clock.time(toSeconds(alert.shelved_until))}`;
  return STATE_LABELS[alert.state];
}

/** The Acknowledge button, or null if the user cannot or need not acknowledge this alert. */
export function acknowledgeButton(alert, app) {
  if (!app.canEdit || !isUnacknowledged(alert)) return null;
  function acknowledge(event) {
    // The second click of a double-click would hit the next alert, which has moved to this position.
    if (event.detail >= 2) return;
    const showError = (error) => toast(`The alert was not acknowledged. ${error.message}`);
    request(`alerts/${alert.id}/acknowledge`, { method: "POST" }).then(app.ward.refresh, showError);
  }
  const ariaLabel = `Acknowledge ${alertLabel(alert)}, ${bedLabel(alert.bed)}`;
  return button(truncatable("Acknowledge", 3), acknowledge, { "aria-label": ariaLabel });
}

/** A list item with an alert's priority, `description`, state and Acknowledge button. */
export function alertChip(alert, app, ...description) {
  const shortLength = alert.state === "acknowledged" ? "Ack".length : "Shelved".length;
  const state =
    alert.state !== "active" && h("span.state", truncatable(alertStateLabel(alert, app.clock), shortLength));
  const attributes = { class: `alert ${alertClasses(alert)}`, title: alert.message };
  return h(
    "li",
    attributes,
    priorityBadge(alert),
    h("span.description", description),
    state,
    acknowledgeButton(alert, app),
  );
}
