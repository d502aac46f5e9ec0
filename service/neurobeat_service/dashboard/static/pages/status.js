// The Status view for operators: workers, backlog, feeds, watched files and dead letters.

import { h, setChildren } from "../base/dom.js";
import { formatCount, humanize } from "../base/labels.js";
import { formatDuration, toSeconds } from "../base/times.js";
import { request } from "../shell/api.js";
import { bedUrl } from "../shell/routes.js";
import { poll } from "../shell/timers.js";
import { bedLabel, card, definitionList, note, renderAsync, table } from "../shell/widgets.js";
import { formatAge, signalQuality } from "../ward/readings.js";

const POLL_INTERVAL_S = 5;
const MAX_UNREADABLE_FILES = 100;
const MAX_RECENT_FILES = 10;
const DATABASE_LABELS = { sqlite: "SQLite", postgresql: "PostgreSQL" };
const BYTE_UNITS = ["B", "kB", "MB", "GB", "TB"];
const REDIS_UNAVAILABLE = "Not known, because Redis cannot be reached.";

function formatBytes(bytes) {
  const power = Math.min(Math.floor(Math.log10(bytes || 1) / 3), BYTE_UNITS.length - 1);
  return `${(bytes / 1000 ** power).toFixed(power ? 1 : 0)} ${BYTE_UNITS[power]}`;
}

const formatTime = (time, clock) => (time ? clock.dateTime(toSeconds(time), true) : "Never");

function serviceSummary({ pipeline, version, beds, storage, webhooks_waiting }) {
  return definitionList([
    ["Processing", pipeline.ok ? "Up to date" : h("b", pipeline.message)],
    ["Version", version],
    ["Beds", formatCount(beds)],
    ["Database", `${DATABASE_LABELS[storage.database]}, ${formatBytes(storage.database_bytes)}`],
    storage.free_bytes != null && ["Free disk space", formatBytes(storage.free_bytes)],
    ["Webhooks waiting", formatCount(webhooks_waiting)],
  ]);
}

function workersTable({ workers }) {
  if (!workers) return note(REDIS_UNAVAILABLE);
  const row = ([role, names]) => [humanize(role), names.length || h("b", "None"), names.join(", ")];
  return table("Workers", ["Role", "Running>", "Names"], Object.entries(workers).map(row));
}

function backlogSummary({ backlog }) {
  if (!backlog) return note(REDIS_UNAVAILABLE);
  return definitionList([
    ["Posts to process", formatCount(backlog.samples)],
    ["Windows to fit", formatCount(backlog.jobs)],
    ["Results to store", formatCount(backlog.results)],
    ["Longest wait", backlog.longest_wait_s < 1 ? "Under 1 s" : formatDuration(backlog.longest_wait_s)],
    ["Dead letters", formatCount(backlog.set_aside)],
  ]);
}

function bedsTable(ward) {
  const rows = ward.beds.map((bed) => [
    h("a", { href: bedUrl(bed.bed) }, bedLabel(bed.bed)),
    bed.age_s == null ? "None yet" : formatAge(bed.age_s + ward.snapshotAgeS()),
    signalQuality(bed, ward).label,
    bed.technical_alerts.map((alert) => alert.message).join(" "),
  ]);
  return table("Feeds of beds", ["Bed", "Newest sample", "Signal", "Technical alerts"], rows, "No bed is connected.");
}

function deadLettersTable(status, clock) {
  const rows = status.set_aside.map((entry) => [formatTime(entry.time, clock), entry.role, entry.bed, entry.cause]);
  const emptyText = "None. Data that a worker cannot process is listed here.";
  return table("Dead letters", ["Time", "Worker", "Bed", "Cause"], rows, emptyText);
}

function hl7Summary({ enabled, alive, port, senders }, clock) {
  if (!enabled) return note("Off. Start the service with --hl7-port to turn it on.");
  const rows = senders.map((sender) => [
    sender.listed ? sender.address : `${sender.address} (not an allowed sender)`,
    sender.beds.join(", "),
    formatTime(sender.last_message_at, clock),
    formatCount(sender.messages),
    formatCount(sender.refused),
    [sender.last_refusal?.reason, ...sender.notes].filter(Boolean).join(" "),
  ]);
  const headings = ["Sender", "Beds", "Last message", "Messages>", "Refused>", "Notes"];
  return [
    h("p", alive ? `Listening on port ${port}.` : h("b", "The HL7 listener is not running.")),
    table("HL7 senders", headings, rows, "No sender has connected."),
  ];
}

function unreadableFilesTable(page, clock) {
  const rows = page.items.map((file) => [file.bed, file.name, formatTime(file.modified_at, clock), file.reason]);
  return table("Unreadable files", ["Bed", "Unreadable file", "Changed", "Reason"], rows, "No file is unreadable.");
}

function fileNotesTable(page) {
  const filesWithNotes = page.items.filter((file) => file.notes.length);
  if (!filesWithNotes.length) return null;
  const rows = filesWithNotes.map((file) => [file.bed, file.name, file.notes.join(" ")]);
  return table("Notes on the newest files", ["Bed", "Recent file", "What was assumed or left out"], rows);
}

/** The state of the watched folder. The two pages of files are null for a viewer, who may not list files. */
function watchedFolderSummary({ enabled, alive, problems, files }, unreadablePage, recentPage, clock) {
  if (!enabled) return note("Off. Start the service with --watch to turn it on.");
  const warnings = alive ? problems : ["The folder watcher is not running.", ...problems];
  return [
    warnings.map((warning) => h("p", h("b", warning))),
    definitionList(Object.entries(files).map(([state, count]) => [`Files ${state}`, formatCount(count)])),
    unreadablePage && unreadableFilesTable(unreadablePage, clock),
    unreadablePage?.next && note(`Only the first ${MAX_UNREADABLE_FILES} files are listed.`),
    recentPage && fileNotesTable(recentPage),
  ];
}

async function statusCards({ canEdit, clock, ward }, signal) {
  const requestFiles = (query) => (canEdit ? request("feeds/files", { query, signal }) : null);
  const [status, feeds, unreadablePage, recentPage] = await Promise.all([
    request("status", { signal }),
    request("feeds", { signal }),
    requestFiles({ state: "unreadable", limit: MAX_UNREADABLE_FILES }),
    requestFiles({ limit: MAX_RECENT_FILES }),
  ]);
  return [
    h(
      "div.cards",
      card("Service", serviceSummary(status)),
      card("Workers", workersTable(status)),
      card("Backlog", backlogSummary(status)),
    ),
    h(
      "div.cards",
      card("Watched folder", watchedFolderSummary(feeds.watch, unreadablePage, recentPage, clock)),
      card("HL7", hl7Summary(feeds.hl7, clock)),
    ),
    card("Beds", bedsTable(ward)),
    card("Dead letters", deadLettersTable(status, clock)),
  ];
}

/** Renders the Status view and refreshes it until `signal` aborts. */
export function renderStatusView(root, app, signal) {
  const container = h("div.column", note("Loading…"));
  document.title = "Status · neurobeat";
  setChildren(root, h("div.heading", h("h1", "Status")), container);
  async function refresh() {
    // Rendering again would lose the keyboard focus.
    if (container.querySelector(":focus-visible")) return;
    await renderAsync(container, signal, () => statusCards(app, signal), "");
  }
  poll(refresh, POLL_INTERVAL_S, signal);
}
