// The ward's open alerts by priority, on every page. Its height is fixed, so that no alert moves a bed.

import { fill, fillOnChange, h, setText } from "../base/dom.js";
import { seconds } from "../base/times.js";
import { alertName, PRIORITIES } from "../base/words.js";
import { remPx } from "../charts/plot.js";
import { alertChip, isUnanswered, openAlerts } from "./alerts.js";
import { openDialog } from "./dialogs.js";
import { onAbort } from "./pacing.js";
import { bedAddress } from "./routes.js";
import { Alarm } from "./sound.js";
import { bedName, button, note } from "./widgets.js";

const CHIP_REM = 23;

const bedLink = (alert) => h("a", { href: bedAddress(alert.bed) }, h("b", bedName(alert.bed)), ` ${alertName(alert)}`);

function showAll(app, signal) {
  const list = h("div");
  const dialog = openDialog("Open alerts", list, signal, "middling");
  const sentence = (alert) => h("small", `${app.clock.moment(seconds(alert.time))}. ${alert.message}`);
  app.watch.follow(() => {
    const alerts = openAlerts(app.watch.beds);
    const chips = () => alerts.map((alert) => alertChip(alert, app, bedLink(alert), sentence(alert)));
    fillOnChange(list, alerts, () => (alerts.length ? h("ul.alerts.full", chips()) : note("No open alerts.")));
  }, dialog.signal);
}

function soundWords(alarm) {
  if (alarm.isBlocked) return "Sound is blocked: click to allow";
  const left = Math.ceil(alarm.pausedForS);
  return left ? `Sound paused ${Math.floor(left / 60)}:${String(left % 60).padStart(2, "0")}` : "Pause sound 2 min";
}

function soundButton(alarm, watch, signal) {
  // By the time of the click, the press may have let sound through. It then must not pause it.
  const control = button("", () => {
    if (!control.classList.contains("blocked")) alarm.togglePause();
    watch.tell();
  });
  watch.follow(() => {
    setText(control, soundWords(alarm));
    control.className = alarm.isBlocked ? "primary blocked" : alarm.pausedForS ? "primary" : "";
  }, signal);
  return control;
}

function announce(herald, alerts, heard) {
  const waiting = alerts.filter(isUnanswered);
  const words = (alert) => `${PRIORITIES[alert.priority].word}: ${alertName(alert)}, ${bedName(alert.bed)}.`;
  const fresh = waiting.map(words).filter((said) => !heard.includes(said));
  if (fresh.length) setText(herald, fresh.join(" "));
  return waiting.map(words);
}

export function showAlertBar(bar, app, signal) {
  const [alarm, list, herald] = [new Alarm(signal), h("div.first"), h("p.unseen", { "aria-live": "assertive" })];
  const all = button("", () => showAll(app, signal), { hidden: true });
  let [heard, room] = [[], 1];
  const observer = new ResizeObserver(() => {
    room = Math.max(Math.floor(list.clientWidth / remPx() / CHIP_REM), 1);
    requestAnimationFrame(() => app.watch.tell());
  });
  app.watch.follow(() => {
    const alerts = openAlerts(app.watch.beds);
    const first = alerts.slice(0, room);
    const none = app.watch.isLost ? "Alerts are not known." : "No open alerts.";
    const chips = () =>
      h(
        "ul.alerts",
        first.map((alert) => alertChip(alert, app, bedLink(alert))),
      );
    fillOnChange(list, [first, none], () => (first.length ? chips() : note(none)));
    setText(all, alerts.length > room ? `+${alerts.length - room} more` : "Details");
    all.hidden = !alerts.length;
    heard = announce(herald, alerts, heard);
    alarm.follow(alerts);
  }, signal);
  fill(bar, list, all, soundButton(alarm, app.watch, signal), herald);
  observer.observe(list);
  onAbort(signal, () => {
    observer.disconnect();
    fill(bar);
  });
}
