// Every alert of a stay, and the kinds that are shelved.

import { fillOnChange, h } from "../base/dom.js";
import { duration, seconds } from "../base/times.js";
import { ALERT_NAMES, alertName, kindName } from "../base/words.js";
import { acknowledgeButton, priorityMark, stateWords } from "../shell/alerts.js";
import { request } from "../shell/api.js";
import { ask } from "../shell/dialogs.js";
import { repeat } from "../shell/pacing.js";
import { bedName, button, field, load, note, select, table, toast } from "../shell/widgets.js";

const PAGE = 100;
const SHELF_MIN = { 15: "15 min", 30: "30 min", 60: "1 h", 120: "2 h", 240: "4 h", 480: "8 h" };

function shelve(subject, signal) {
  const fields = [
    h("p", "Alerts of this kind stay on show for this patient, but make no sound on any screen."),
    field("Kind", select({ name: "kind", required: true }, { "": "Choose…", ...ALERT_NAMES })),
    field("For", select({ name: "minutes" }, SHELF_MIN, "30")),
    field("Reason", h("input", { name: "note", maxlength: 2000, autocomplete: "off" })),
  ];
  const act = ({ kind, minutes, note }) =>
    subject
      .request(`shelves/${kind}`, { method: "PUT", body: { minutes: Number(minutes), note } })
      .then(subject.app.watch.refresh);
  ask({ title: `Shelve alerts of ${bedName(subject.bed)}`, fields, verb: "Shelve", act }, signal);
}

function shelves(subject, signal) {
  const [{ app }, holder] = [subject, h("div.column")];
  const end = (kind) =>
    subject.request(`shelves/${kind}`, { method: "DELETE" }).then(app.watch.refresh, (error) => toast(error.message));
  const line = ({ kind, until }) =>
    h(
      "p.notice",
      `${kindName(kind)} is shelved until ${app.clock.time(seconds(until))}.`,
      app.mayAct && button("End shelving", () => end(kind)),
    );
  subject.follow((bed) => fillOnChange(holder, bed.shelves, () => bed.shelves.map(line)), signal);
  return holder;
}

function alertRow(alert, subject) {
  const { app } = subject;
  const [onset, raised, ended] = [alert.onset, alert.time, alert.ended_at].map(seconds);
  const seen =
    alert.acknowledged_at && `Seen by ${alert.acknowledged_by} at ${app.clock.time(seconds(alert.acknowledged_at))}`;
  return [
    h("a", { href: subject.addressAround(onset, ended ?? subject.extent().end) }, h("time", app.clock.moment(raised))),
    h(`span.${alert.priority}`, priorityMark(alert)),
    [h("b", alertName(alert)), h("small", alert.message)],
    ended ? duration(ended - raised) : "Ongoing",
    [h("div.buttons", stateWords(alert, app.clock), acknowledgeButton(alert, app)), seen && h("small.written", seen)],
  ];
}

export function showHistory(subject, signal) {
  const holder = h("div");
  let limit = PAGE;
  const older = () => {
    limit *= 2;
    refresh();
  };
  async function list() {
    const page = await request("alerts", { query: { stay: subject.stay.id, limit }, signal });
    const rows = page.items.map((alert) => alertRow(alert, subject));
    return [
      table("Alerts", ["Raised", "Priority", "Alert", "In force for>", "State"], rows, "This stay has had no alert."),
      page.next && button("Show older alerts", older),
    ];
  }
  const refresh = repeat(
    () => load(holder, signal, list, ""),
    () => 60,
    signal,
  );
  subject.onChange(refresh, signal);
  const shelving = subject.isCurrent && subject.app.mayAct && button("Shelve a kind", () => shelve(subject, signal));
  const heading = h("div.heading", h("h2", "Alert history"), note("A time opens the trends around it."), shelving);
  return h("section.card", heading, shelves(subject, signal), holder);
}
