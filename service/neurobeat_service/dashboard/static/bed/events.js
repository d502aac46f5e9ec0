// Marked events, such as suction or osmotherapy: the Events tab, and the dialogs that mark and remove one.

import { h } from "../base/dom.js";
import { eventLabel, humanize } from "../base/labels.js";
import { toSeconds } from "../base/times.js";
import { request } from "../shell/api.js";
import { openFormDialog, parseTimeField, timeField } from "../shell/dialogs.js";
import { poll } from "../shell/timers.js";
import { bedLabel, button, card, field, renderAsync, select, table, toast } from "../shell/widgets.js";

const EVENT_KINDS = ["note", "osmotherapy", "suction", "craniectomy", "zero_flow"];
const POLL_INTERVAL_S = 60;

/** Opens the dialog that marks an event. The default time is now, or the end of the data if that is in the past. */
export function openMarkEventDialog(context, signal) {
  const { app } = context;
  const { end, endsAtLastData } = context.timeRange();
  const isLive = context.isCurrent && !endsAtLastData;
  const kinds = Object.fromEntries(EVENT_KINDS.map((kind) => [kind, humanize(kind)]));
  const fields = [
    field("Kind", select({ name: "kind" }, kinds)),
    field("Note", h("textarea", { name: "note", maxlength: 2000 }), "Do not write names or birth dates."),
    timeField("Time", app.clock, isLive ? { hint: "Leave empty to use the current time." } : { initialTime: end }),
  ];
  async function onSubmit({ kind, note, time }) {
    if (kind === "note" && !note.trim()) throw new Error("Write a note, or choose another kind.");
    const body = { kind, note, time: parseTimeField(time, app) };
    const event = await context.request("events", { method: "POST", body });
    toast(`${humanize(kind)} marked at ${app.clock.dateTime(toSeconds(event.time))}.`);
    context.notifyChange();
  }
  const title = `Mark an event for ${bedLabel(context.bedName)}`;
  openFormDialog({ title, fields, submitLabel: "Mark", onSubmit }, signal);
}

function openRemoveEventDialog(event, context, signal) {
  const fields = h("p.user-text", `${context.app.clock.dateTime(toSeconds(event.time))}. ${eventLabel(event)}`);
  async function onSubmit() {
    await request(`events/${event.id}`, { method: "DELETE" });
    context.notifyChange();
  }
  openFormDialog({ title: "Remove this event", fields, submitLabel: "Remove", onSubmit }, signal);
}

function eventRow(event, context, signal) {
  const { clock, canEdit } = context.app;
  const t = toSeconds(event.time);
  const cells = [
    h("a", { href: context.trendsUrl(t, t) }, h("time", clock.dateTime(t))),
    humanize(event.kind),
    h("span.user-text", event.note),
    event.marked_by,
  ];
  if (canEdit) cells.push(button("Remove", () => openRemoveEventDialog(event, context, signal)));
  return cells;
}

/** The content of the Events tab, newest first. */
export function eventsTab(context, signal) {
  const container = h("div");
  const headings = ["Time", "Kind", "Note", "Marked by"];
  if (context.app.canEdit) headings.push("Action>");
  async function eventsTable() {
    const events = await context.fetchEvents(signal);
    const rows = events.toReversed().map((event) => eventRow(event, context, signal));
    return table("Events", headings, rows, "No event has been marked.");
  }
  const refresh = poll(() => renderAsync(container, signal, eventsTable, ""), POLL_INTERVAL_S, signal);
  context.onChange(refresh, signal);
  return card("Events", container);
}
