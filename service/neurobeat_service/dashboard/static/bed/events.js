// Marking what happened to the patient, and the list of it.

import { h } from "../base/dom.js";
import { seconds } from "../base/times.js";
import { eventText, spelled } from "../base/words.js";
import { request } from "../shell/api.js";
import { ask, enteredTime, timeField } from "../shell/dialogs.js";
import { repeat } from "../shell/pacing.js";
import { bedName, button, card, field, load, select, table, toast } from "../shell/widgets.js";

const KINDS = ["note", "osmotherapy", "suction", "craniectomy", "zero_flow"];

export function markEvent(subject, signal) {
  const { app } = subject;
  const { end, isCut } = subject.extent();
  const isLive = subject.isCurrent && !isCut;
  const fields = [
    field("Kind", select({ name: "kind" }, Object.fromEntries(KINDS.map((kind) => [kind, spelled(kind)])))),
    field("Note", h("textarea", { name: "note", maxlength: 2000 }), "Leave out names and birth dates."),
    timeField("Time", app.clock, isLive ? { hint: "Empty means now." } : { at: end }),
  ];
  async function act({ kind, note, time }) {
    if (kind === "note" && !note.trim()) throw new Error("Write a note, or choose another kind.");
    const event = await subject.request("events", {
      method: "POST",
      body: { kind, note, time: enteredTime(time, app) },
    });
    toast(`${spelled(kind)} marked at ${app.clock.moment(seconds(event.time))}.`);
    subject.changed();
  }
  ask({ title: `Mark an event for ${bedName(subject.bed)}`, fields, verb: "Mark", act }, signal);
}

function remove(event, subject, signal) {
  const fields = h("p.written", `${subject.app.clock.moment(seconds(event.time))}. ${eventText(event)}`);
  const act = () => request(`events/${event.id}`, { method: "DELETE" }).then(() => subject.changed());
  ask({ title: "Remove this event", fields, verb: "Remove", act }, signal);
}

export function showEvents(subject, signal) {
  const [{ clock, mayAct }, holder] = [subject.app, h("div")];
  const row = (event, t = seconds(event.time)) => [
    h("a", { href: subject.addressAround(t, t) }, h("time", clock.moment(t))),
    spelled(event.kind),
    h("span.written", event.note),
    event.marked_by,
    ...(mayAct ? [button("Remove", () => remove(event, subject, signal))] : []),
  ];
  const headings = ["Time", "Kind", "Note", "Marked by", ...(mayAct ? ["In error>"] : [])];
  const list = async () =>
    table(
      "Events",
      headings,
      (await subject.events(signal)).reverse().map((event) => row(event)),
      "No event has been marked.",
    );
  subject.onChange(
    repeat(
      () => load(holder, signal, list, ""),
      () => 60,
      signal,
    ),
    signal,
  );
  return card("Events", holder);
}
