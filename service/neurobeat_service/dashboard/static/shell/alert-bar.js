// The alert bar, which lists the ward's open alerts on every page. Its height is fixed, so that tiles never move.

import { h, remPx, renderOnChange, setChildren, setText } from "../base/dom.js";
import { alertLabel, PRIORITIES } from "../base/labels.js";
import { toSeconds, twoDigits } from "../base/times.js";
import { Alarm } from "./alarm.js";
import { alertChip, isUnacknowledged, sortedOpenAlerts } from "./alerts.js";
import { openDialog } from "./dialogs.js";
import { bedUrl } from "./routes.js";
import { onAbort } from "./timers.js";
import { bedLabel, button, note } from "./widgets.js";

const CHIP_WIDTH_REM = 23;

const bedLink = (alert) => h("a", { href: bedUrl(alert.bed) }, h("b", bedLabel(alert.bed)), ` ${alertLabel(alert)}`);

function openAlertsDialog(app, signal) {
  const list = h("div");
  const dialog = openDialog("Open alerts", list, signal, "mid-width");
  function detailedChip(alert) {
    const details = h("small", `${app.clock.dateTime(toSeconds(alert.time))}. ${alert.message}`);
    return alertChip(alert, app, bedLink(alert), details);
  }
  app.ward.subscribe(() => {
    const alerts = sortedOpenAlerts(app.ward.beds);
    const render = () => (alerts.length ? h("ul.alerts.full", alerts.map(detailedChip)) : note("No open alerts."));
    renderOnChange(list, alerts, render);
  }, dialog.signal);
}

function soundButtonState(alarm) {
  if (alarm.isBlocked) return { label: "Sound is blocked: click to allow", classes: "primary blocked" };
  const remainingS = Math.ceil(alarm.pauseRemainingS);
  if (!remainingS) return { label: "Pause sound 2 min", classes: "" };
  return { label: `Sound paused ${Math.floor(remainingS / 60)}:${twoDigits(remainingS % 60)}`, classes: "primary" };
}

function soundButton(alarm, ward, signal) {
  const control = button("", () => {
    // Check the class and not the alarm: this same click may have unblocked the sound, and must not also pause it.
    if (!control.classList.contains("blocked")) alarm.togglePause();
    ward.notify();
  });
  ward.subscribe(() => {
    const { label, classes } = soundButtonState(alarm);
    setText(control, label);
    control.className = classes;
  }, signal);
  return control;
}

/** Tells screen readers about new unacknowledged alerts. Returns the messages to pass as `announced` next time. */
function announceNewAlerts(liveRegion, alerts, announced) {
  const toMessage = (alert) => `${PRIORITIES[alert.priority].label}: ${alertLabel(alert)}, ${bedLabel(alert.bed)}.`;
  const messages = alerts.filter(isUnacknowledged).map(toMessage);
  const newMessages = messages.filter((message) => !announced.includes(message));
  if (newMessages.length) setText(liveRegion, newMessages.join(" "));
  return messages;
}

/** Renders the alert bar and sounds the alarm, until `signal` aborts. */
export function renderAlertBar(bar, app, signal) {
  const alarm = new Alarm(signal);
  const list = h("div.alert-list");
  const liveRegion = h("p.visually-hidden", { "aria-live": "assertive" });
  const moreButton = button("", () => openAlertsDialog(app, signal), { hidden: true });
  const chip = (alert) => alertChip(alert, app, bedLink(alert));
  let announced = [];
  let maxChips = 1;
  const observer = new ResizeObserver(() => {
    maxChips = Math.max(Math.floor(list.clientWidth / remPx() / CHIP_WIDTH_REM), 1);
    requestAnimationFrame(() => app.ward.notify());
  });
  app.ward.subscribe(() => {
    const alerts = sortedOpenAlerts(app.ward.beds);
    const visible = alerts.slice(0, maxChips);
    const emptyText = app.ward.isDisconnected ? "Alerts cannot be shown without a connection." : "No open alerts.";
    const render = () => (visible.length ? h("ul.alerts", visible.map(chip)) : note(emptyText));
    renderOnChange(list, [visible, emptyText], render);
    setText(moreButton, alerts.length > maxChips ? `+${alerts.length - maxChips} more` : "Details");
    moreButton.hidden = !alerts.length;
    announced = announceNewAlerts(liveRegion, alerts, announced);
    alarm.update(alerts);
  }, signal);
  setChildren(bar, list, moreButton, soundButton(alarm, app.ward, signal), liveRegion);
  observer.observe(list);
  onAbort(signal, () => {
    observer.disconnect();
    setChildren(bar);
  });
}
