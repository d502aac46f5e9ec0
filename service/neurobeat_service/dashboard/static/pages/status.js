// Feeds, files, workers and backlog, for whoever keeps the service running.

import { fill, h } from "../base/dom.js";
import { duration, seconds } from "../base/times.js";
import { spelled } from "../base/words.js";
import { request } from "../shell/api.js";
import { repeat } from "../shell/pacing.js";
import { bedAddress } from "../shell/routes.js";
import { bedName, card, facts, load, note, table } from "../shell/widgets.js";
import { ageWords, signalQuality } from "../ward/readings.js";

const PAUSE_S = 5;
const MOST_FILES = 100;
const NEWEST_FILES = 10;
const count = (number) => number.toLocaleString("en");

function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(bytes || 1) / 3), 4);
  return `${(bytes / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function service({ pipeline, version, beds, storage, webhooks_waiting }) {
  return facts([
    ["Processing", pipeline.ok ? "Keeping up" : h("b", pipeline.message)],
    ["Version", version],
    ["Beds", count(beds)],
    [
      "Database",
      `${{ sqlite: "SQLite", postgresql: "PostgreSQL" }[storage.database]}, ${size(storage.database_bytes)}`,
    ],
    storage.free_bytes != null && ["Free on disk", size(storage.free_bytes)],
    ["Webhooks waiting", count(webhooks_waiting)],
  ]);
}

function workers(status) {
  if (!status.workers) return note("Not known while Redis is away.");
  const rows = Object.entries(status.workers).map(([role, names]) => [
    spelled(role),
    names.length || h("b", "None"),
    names.join(", "),
  ]);
  return table("Workers", ["Role", "Running>", "Names"], rows);
}

function backlog({ backlog }) {
  if (!backlog) return note("Not known while Redis is away.");
  return facts([
    ["Posts to monitor", count(backlog.samples)],
    ["Windows to fit", count(backlog.jobs)],
    ["Results to store", count(backlog.results)],
    ["Longest wait", backlog.longest_wait_s < 1 ? "Under 1 s" : duration(backlog.longest_wait_s)],
    ["Set aside", count(backlog.set_aside)],
  ]);
}

function beds({ watch }) {
  const rows = watch.beds.map((bed) => [
    h("a", { href: bedAddress(bed.bed) }, bedName(bed.bed)),
    bed.age_s == null ? "None yet" : ageWords(bed.age_s + watch.sinceS()),
    signalQuality(bed, watch)[1],
    bed.technical_alerts.map((alert) => alert.message).join(" "),
  ]);
  return table("Feeds of beds", ["Bed", "Newest sample", "Signal", "Technical alerts"], rows, "No bed is connected.");
}

function hl7({ enabled, alive, port, senders }, when) {
  if (!enabled) return note("Off. Start the service with --hl7-port to turn it on.");
  const rows = senders.map((sender) => [
    sender.listed ? sender.address : `${sender.address} (not listed)`,
    sender.beds.join(", "),
    when(sender.last_message_at),
    count(sender.messages),
    count(sender.refused),
    [sender.last_refusal?.reason, ...sender.notes].filter(Boolean).join(" "),
  ]);
  const headings = ["Sender", "Beds", "Last message", "Messages>", "Refused>", "Notes"];
  return [
    h("p", alive ? `Listening on port ${port}.` : h("b", "The listener is not running.")),
    table("HL7 senders", headings, rows, "No sender has connected."),
  ];
}

function folder({ enabled, alive, problems, files }, [unreadable, newest], when) {
  if (!enabled) return note("Off. Start the service with --watch to turn it on.");
  const rows = unreadable?.items.map((file) => [file.bed, file.name, when(file.modified_at), file.reason]);
  const noted = newest?.items
    .filter((file) => file.notes.length)
    .map((file) => [file.bed, file.name, file.notes.join(" ")]);
  return [
    [...(alive ? [] : ["The watcher is not running."]), ...problems].map((problem) => h("p", h("b", problem))),
    facts(Object.entries(files).map(([state, number]) => [`Files ${state}`, count(number)])),
    rows && table("Unreadable files", ["Bed", "Unreadable file", "Changed", "Reason"], rows, "No file is unreadable."),
    unreadable?.next && note(`The first ${MOST_FILES} are listed.`),
    noted?.length > 0 &&
      table("Notes on the newest files", ["Bed", "Recent file", "What was assumed or left out"], noted),
  ];
}

async function cards(app, signal) {
  const files = (query) => (app.mayAct ? request("feeds/files", { query, signal }) : null);
  const [status, feeds, ...listed] = await Promise.all([
    request("status", { signal }),
    request("feeds", { signal }),
    files({ state: "unreadable", limit: MOST_FILES }),
    files({ limit: NEWEST_FILES }),
  ]);
  const when = (time) => (time ? app.clock.moment(seconds(time), true) : "Never");
  const aside = status.set_aside.map((entry) => [when(entry.time), entry.role, entry.bed, entry.cause]);
  return [
    h(
      "div.cards",
      card("Service", service(status)),
      card("Workers", workers(status)),
      card("Backlog", backlog(status)),
    ),
    h("div.cards", card("Watched folder", folder(feeds.watch, listed, when)), card("HL7", hl7(feeds.hl7, when))),
    card("Beds", beds(app)),
    card(
      "Set aside",
      table("Set aside", ["Time", "Worker", "Bed", "Cause"], aside, "No entry has made a worker fail."),
    ),
  ];
}

export function showStatus(root, app, signal) {
  const holder = h("div.column", note("Loading…"));
  document.title = "Status · neurobeat";
  fill(root, h("div.heading", h("h1", "Status")), holder);
  // Left alone under the keyboard's focus, which filling it anew would lose.
  repeat(
    () => holder.querySelector(":focus-visible") ?? load(holder, signal, () => cards(app, signal), ""),
    () => PAUSE_S,
    signal,
  );
}
