// The Alerts tab: every alert of a stay, and the shelving of alert kinds.

import { ALERT_KINDS } from "../base/catalogue.js";
import { h, renderOnChange } from "../base/dom.js";
import { alertKindLabel, alertLabel } from "../base/labels.js";
import { formatDuration, toSeconds } from "../base/times.js";
import { acknowledgeButton, alertStateLabel, priorityBadge } from "../shell/alerts.js";
import { request } from "../shell/api.js";
import { openFormDialog } from "../shell/dialogs.js";
import { poll } from "../shell/timers.js";
import { bedLabel, button, field, note, renderAsync, select, table, toast } from "../shell/widgets.js";

const PAGE_SIZE = 100;
const POLL_INTERVAL_S = 60;
const SHELVE_MINUTES = { 15: "15 min", 30: "30 min", 60: "1 h", 120: "2 h", 240: "4 h", 480: "8 h" };

function openShelveDialog(context, signal) {
  const kinds = Object.fromEntries(Object.keys(ALERT_KINDS).map((kind) => [kind, alertKindLabel(kind)]));
  const fields = [
    h("p", "Shelving silences one kind of alert for this patient, on every screen. The alerts are still shown."),
    field("Kind", select({ name: "kind", required: true }, { "": "Choose…", ...kinds })),
    field("Duration", select({ name: "minutes" }, SHELVE_MINUTES, "30")),
    field("Reason", h("input", { name: "note", maxlength: 2000, autocomplete: "off" })),
  ];
  async function onSubmit({ kind, minutes, note }) {
    await context.request(`shelves/${kind}`, { method: "PUT", body: { minutes: Number(minutes), note } });
    await context.app.ward.refresh();
  }
  const title = `Shelve alerts of ${bedLabel(context.bedName)}`;
  openFormDialog({ title, fields, submitLabel: "Shelve", onSubmit }, signal);
}

function shelfNotices(context, signal) {
  const { app } = context;
  const container = h("div.column");
  function unshelve(kind) {
    context.request(`shelves/${kind}`, { method: "DELETE" }).then(app.ward.refresh, (error) => toast(error.message));
  }
  function notice({ kind, until }) {
    const text = `${alertKindLabel(kind)} is shelved until ${app.clock.time(toSeconds(until))}.`;
    return h("p.notice", text, app.canEdit && button("End shelving", () => unshelve(kind)));
  }
  context.subscribe((bed) => renderOnChange(container, bed.shelves, () => bed.shelves.map(notice)), signal);
  return container;
}

function acknowledgement(alert, clock) {
  if (!alert.acknowledged_at) return null;
  const time = clock.time(toSeconds(alert.acknowledged_at));
  return h("small.user-text", `Acknowledged by ${alert.acknowledged_by} at ${time}`);
}

function alertRow(alert, context) {
  const { app } = context;
  const raised = toSeconds(alert.time);
  const ended = toSeconds(alert.ended_at);
  const href = context.trendsUrl(toSeconds(alert.onset), ended ?? context.timeRange().end);
  const state = h("div.buttons", alertStateLabel(alert, app.clock), acknowledgeButton(alert, app));
  return [
    h("a", { href }, h("time", app.clock.dateTime(raised))),
    h(`span.${alert.priority}`, priorityBadge(alert)),
    [h("b", alertLabel(alert)), h("small", alert.message)],
    ended ? formatDuration(ended - raised) : "Ongoing",
    [state, acknowledgement(alert, app.clock)],
  ];
}

/** The content of the Alerts tab. */
export function alertsTab(context, signal) {
  const container = h("div");
  let limit = PAGE_SIZE;
  function showOlder() {
    limit *= 2;
    refresh();
  }
  async function alertsTable() {
    const page = await request("alerts", { query: { stay: context.stay.id, limit }, signal });
    const rows = page.items.map((alert) => alertRow(alert, context));
    return [
      table("Alerts", ["Raised", "Priority", "Alert", "Duration>", "State"], rows, "This stay has had no alerts."),
      page.next && button("Show older alerts", showOlder),
    ];
  }
  const refresh = poll(() => renderAsync(container, signal, alertsTable, ""), POLL_INTERVAL_S, signal);
  context.onChange(refresh, signal);
  const canShelve = context.isCurrent && context.app.canEdit;
  const shelveButton = canShelve && button("Shelve alerts", () => openShelveDialog(context, signal));
  const heading = h(
    "div.heading",
    h("h2", "Alert history"),
    note("Click a time to see the trends around it."),
    shelveButton,
  );
  return h("section.card", heading, shelfNotices(context, signal), container);
}
