// The stay that a bed's view is about. Requests name it, so that its history is never the next patient's.

import { seconds } from "../base/times.js";
import { allItems, request } from "../shell/api.js";
import { bedAddress } from "../shell/routes.js";

// Data older than this is a recording or a feed that has stopped, and a chart up to now would show little of it.
const RECENT_S = 600;
const MARGIN_S = 900;

export class Subject extends EventTarget {
  constructor(app, stay) {
    super();
    Object.assign(this, { app, stay, bed: stay.bed, isCurrent: !stay.end });
  }

  address(tab) {
    return bedAddress(this.bed, tab, !this.isCurrent && this.stay.id);
  }

  /** Of the trends, with some time on each side. */
  addressAround(from, to) {
    const span = [from - MARGIN_S, Math.max(Math.min(to + MARGIN_S, this.extent().end), from)].map(Math.round);
    return `${this.address("trends")}${this.isCurrent ? "?" : "&"}span=${span.join("-")}`;
  }

  request(path, options = {}) {
    return request(`beds/${this.bed}/${path}`, { ...options, query: { ...options.query, stay: this.stay.id } });
  }

  events(signal) {
    return allItems(`beds/${this.bed}/events`, { query: { stay: this.stay.id }, signal });
  }

  /** The ward's entry for its bed, while it is this stay's. */
  get entry() {
    const bed = this.app.watch.bed(this.bed);
    return bed?.stay.id === this.stay.id ? bed : null;
  }

  follow(show, signal) {
    this.app.watch.follow(() => this.entry && show(this.entry), signal);
  }

  /** Calls `refresh` when an alert, an event or a threshold changes, and when the connection is back. */
  onChange(refresh, signal) {
    let known;
    this.follow(({ alerts, technical_alerts, shelves }) => {
      const [before, all] = [known, [...alerts, ...technical_alerts]];
      known = JSON.stringify([all.map(({ id, state, priority }) => [id, state, priority]), shelves]);
      if (before && before !== known) refresh();
    }, signal);
    this.addEventListener("change", refresh, { signal });
    this.app.watch.addEventListener("back", refresh, { signal });
  }

  changed() {
    this.dispatchEvent(new Event("change"));
  }

  /** From its start to now, or to its last data where that is long past. */
  extent() {
    const stay = this.entry?.stay ?? this.stay;
    const [start, latest, now] = [seconds(stay.start), seconds(stay.latest), seconds(stay.end) ?? this.app.watch.now()];
    const isCut = latest != null && now - latest > RECENT_S;
    return { start, end: isCut ? latest : Math.max(now, latest ?? now), isCut };
  }
}
