// Open alerts: their order, and how one is shown.

import { h } from "../base/dom.js";
import { seconds } from "../base/times.js";
import { alertName, PRIORITIES } from "../base/words.js";
import { request } from "./api.js";
import { bedName, button, shortened, toast } from "./widgets.js";

const ORDER = Object.keys(PRIORITIES);

export const isSounding = (alert) => alert.state === "active" && ["high", "medium"].includes(alert.priority);
export const isUnanswered = (alert) => alert.state === "active" || (alert.state === "ended" && alert.open);

/** What sounds comes first, so that its cause is always in sight. Then by priority, the unanswered, a wave, and the newest. */
export function openAlerts(beds) {
  const ranks = (alert) => [
    -isSounding(alert),
    ORDER.indexOf(alert.priority),
    -isUnanswered(alert),
    -(alert.kind === "plateau_wave"),
    -seconds(alert.time),
  ];
  const compare = (a, b) =>
    ranks(a)
      .map((rank, i) => rank - ranks(b)[i])
      .find(Boolean) ?? 0;
  return beds.flatMap((bed) => [...bed.alerts, ...bed.technical_alerts]).sort(compare);
}

/** Solid while in force and unanswered, and otherwise an outline. */
export const alertClasses = (alert) => `${alert.priority} ${alert.state === "active" ? "loud" : "calm"}`;

export function priorityMark({ priority }) {
  const { sign, word } = PRIORITIES[priority];
  return h("span.priority", h("span.sign", { "aria-hidden": "true" }, sign), h("span.word", word));
}

export function stateWords(alert, clock) {
  if (alert.state === "shelved") return `Shelved until ${clock.time(seconds(alert.shelved_until))}`;
  return { active: "Active", acknowledged: "Acknowledged", ended: "Ended" }[alert.state];
}

export function acknowledgeButton(alert, app) {
  const acknowledge = () =>
    request(`alerts/${alert.id}/acknowledge`, { method: "POST" }).then(app.watch.refresh, (error) =>
      toast(`The alert was not acknowledged. ${error.message}`),
    );
  const name = `Acknowledge ${alertName(alert)}, ${bedName(alert.bed)}`;
  // The second click of a double one would land on the alert that has moved into this place.
  const onclick = (event) => event.detail < 2 && acknowledge();
  return app.mayAct && isUnanswered(alert) && button(shortened("Acknowledge", 3), onclick, { "aria-label": name });
}

/** `words` say which alert it is. */
export function alertChip(alert, app, ...words) {
  const state =
    alert.state !== "active" &&
    h("span.state", shortened(stateWords(alert, app.clock), alert.state === "acknowledged" ? 3 : 7));
  const attributes = { class: `alert ${alertClasses(alert)}`, title: alert.message };
  return h("li", attributes, priorityMark(alert), h("span.what", words), state, acknowledgeButton(alert, app));
}
