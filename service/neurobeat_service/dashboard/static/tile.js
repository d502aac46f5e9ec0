// One bed: its numbers, trends and alerts.

import { request } from "./api.js";
import { alertItem, Charts, element } from "./charts.js";

const PRIORITIES = ["high", "medium", "low", "technical"];
const SPAN_S = 3 * 3600;
const STALE_MEAN_S = 45;
// A hop of 64 beats takes this long at 30 beats a minute.
const STALE_WINDOW_S = 140;

const clock = (t) => new Date(t * 1000).toLocaleTimeString([], { hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
const day = (t) => new Date(t * 1000).toLocaleDateString([], { dateStyle: "medium" });
const moment = (t) => (day(t) === day(Date.now() / 1000) ? clock(t) : `${day(t)} ${clock(t)}`);
const seconds = (iso) => Date.parse(iso) / 1000;
const fixed = (value, digits) => value?.toFixed(digits) ?? "–";

function age(s) {
  if (s < -STALE_MEAN_S) return `${Math.round(-s / 60)} min ahead`;
  if (s < 120) return `${Math.max(Math.round(s), 0)} s ago`;
  if (s < 7200) return `${Math.round(s / 60)} min ago`;
  return s < 172800 ? `${Math.round(s / 3600)} h ago` : `${Math.round(s / 86400)} d ago`;
}

function number(label, text, ageS, isStale) {
  const cell = element("div");
  const value = element("dd", text, isStale ? "stale" : "");
  value.append(element("small", isStale && ageS != null ? age(ageS) : ""));
  cell.append(element("dt", label), value);
  return cell;
}

export class Tile {
  constructor(bed, onAcknowledged) {
    this.stay = bed.stay.id;
    this.onAcknowledged = onAcknowledged;
    this.isChanged = true;
    this.rows = { trends: new Map(), windows: new Map() };
    this.root = document.querySelector("#tile").content.firstElementChild.cloneNode(true);
    this.root.querySelector("h2").textContent = bed.bed;
    this.charts = new Charts(this.root.querySelector(".charts"), { height: 58, formatTime: clock });
  }

  async load(bed, nowS) {
    this.isLoaded = true;
    const start = new Date((nowS - bed.age_s - SPAN_S) * 1000).toISOString();
    for (const source of ["trends", "windows"]) {
      const { items } = await request(`beds/${bed.bed}/${source}?stay=${this.stay}&start=${start}&limit=5000`);
      for (const row of items) this.add(source, row);
    }
  }

  add(source, row) {
    const t = seconds(row.time);
    this.isChanged = true;
    const known = Object.fromEntries(Object.entries(row).filter(([, value]) => value !== null));
    this.rows[source].set(t, { ...this.rows[source].get(t), ...known, t });
  }

  // `sinceS` is how long ago the server said this, so that numbers keep ageing while it is silent.
  show(bed, nowS, sinceS, isLost) {
    const mean = (label, name) => {
      const ageS = bed.latest[name] && bed.latest[name].age_s + sinceS;
      return number(label, fixed(bed.latest[name]?.value, 0), ageS, isLost || !(Math.abs(ageS) <= STALE_MEAN_S));
    };
    const fit = bed.window?.valid ? bed.window : null;
    const fitAgeS = fit && bed.window_age_s + sinceS;
    const isOld = isLost || !fit || Math.abs(fitAgeS) > STALE_WINDOW_S || bed.hrv.state !== "ok";
    const measure = (label, ...names) => number(label, names.map((name) => fixed(fit?.[name], 2)).join("/"), fitAgeS, isOld);
    const numbers = [mean("ICP mmHg", "icp"), mean("CPP mmHg", "cpp"), mean("HR /min", "hr")];
    numbers.push(measure("d", "d"), measure("u+v", "u_plus_v"), measure("LFn/HFn", "lfn", "hfn"));
    this.root.querySelector(".numbers").replaceChildren(...numbers);
    this.root.querySelector(".status").textContent = status(bed, sinceS);
    const tags = [bed.stay.label, bed.simulated && "simulated", bed.stay.provisional && "provisional stay"];
    this.root.querySelector(".tags").textContent = tags.filter(Boolean).join(" · ");
    this.showAlerts([...bed.alerts, ...bed.technical_alerts]);
    // An old recording is shown where it lies, and a live bed up to now.
    const endS = bed.age_s > SPAN_S / 2 ? nowS - bed.age_s : nowS + sinceS;
    if (this.isChanged || Math.abs(endS - this.drawnS) >= 10) this.draw(endS);
  }

  showAlerts(alerts) {
    // Left alone while unchanged, so that a button is not replaced under a finger.
    if (JSON.stringify(alerts) === this.shownAlerts) return;
    this.shownAlerts = JSON.stringify(alerts);
    const worst = PRIORITIES.find((priority) => alerts.some((alert) => alert.priority === priority));
    this.root.className = `tile ${worst ?? ""}`;
    const ordered = alerts.toSorted((a, b) => PRIORITIES.indexOf(a.priority) - PRIORITIES.indexOf(b.priority));
    this.root.querySelector(".alerts").replaceChildren(...ordered.map((alert) => this.alertItem(alert)));
  }

  alertItem(alert) {
    const item = alertItem(alert, moment(seconds(alert.time)));
    if (alert.state === "ended") item.firstChild.append(` Over since ${moment(seconds(alert.ended_at))}.`);
    if (alert.state === "acknowledged" || alert.state === "shelved") {
      item.classList.add("quiet");
      item.append(element("span", alert.shelved_until ? `Shelved until ${clock(seconds(alert.shelved_until))}` : "Acknowledged"));
    } else {
      const button = item.appendChild(element("button", "Acknowledge"));
      button.onclick = () => request(`alerts/${alert.id}/acknowledge`, "POST").then(this.onAcknowledged, this.onAcknowledged);
    }
    return item;
  }

  draw(endS) {
    [this.isChanged, this.drawnS] = [false, endS];
    const data = {};
    for (const [source, rows] of Object.entries(this.rows)) {
      for (const t of rows.keys()) if (t < endS - SPAN_S) rows.delete(t);
      data[source] = [...rows.values()].sort((a, b) => a.t - b.t);
    }
    this.charts.draw(data, [endS - SPAN_S, endS]);
  }

  remove() {
    this.charts.destroy();
    this.root.remove();
  }
}

function status(bed, sinceS) {
  if (bed.age_s === null) return "No data has come yet.";
  if (bed.age_s < -STALE_MEAN_S) return `Data is stamped ${age(bed.age_s)}. Check the sender's clock.`;
  if (bed.age_s + sinceS > STALE_MEAN_S) return `The last data came ${age(bed.age_s + sinceS)}.`;
  if (bed.hrv.state !== "ok") return bed.hrv.message;
  if (bed.window?.reason) return `The last window was not fitted: ${bed.window.reason.replaceAll("_", " ")}.`;
  return bed.window?.valid === false ? "The model does not fit the last window, so its numbers are not shown." : "";
}
