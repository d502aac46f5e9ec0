// The stay that a bed view shows. Every request names the stay, so that it never returns the next patient's data.

import { toSeconds } from "../base/times.js";
import { request, requestAllPages } from "../shell/api.js";
import { bedUrl } from "../shell/routes.js";

// Older data is a recording or a stopped feed. A chart that ran up to the present would show little of it.
const MAX_RECENT_AGE_S = 600;
const LINK_MARGIN_S = 900;

/** One stay, with the requests, URLs and change notifications that the tabs of the bed view need. */
export class StayContext extends EventTarget {
  constructor(app, stay) {
    super();
    this.app = app;
    this.stay = stay;
    this.bedName = stay.bed;
    this.isCurrent = !stay.end;
  }

  /** The latest state of the bed, or null if this stay is no longer in it. */
  get bed() {
    const bed = this.app.ward.bed(this.bedName);
    return bed?.stay.id === this.stay.id ? bed : null;
  }

  tabUrl(tab) {
    return bedUrl(this.bedName, tab, !this.isCurrent && this.stay.id);
  }

  /** The URL of the trends between two times, with a margin on each side. */
  trendsUrl(from, to) {
    const start = Math.round(from - LINK_MARGIN_S);
    const end = Math.round(Math.max(Math.min(to + LINK_MARGIN_S, this.timeRange().end), from));
    const separator = this.isCurrent ? "?" : "&";
    return `${this.tabUrl("trends")}${separator}span=${start}-${end}`;
  }

  /** Sends a request about this stay to a path under its bed. */
  request(path, options = {}) {
    return request(`beds/${this.bedName}/${path}`, { ...options, query: { ...options.query, stay: this.stay.id } });
  }

  fetchEvents(signal) {
    return requestAllPages(`beds/${this.bedName}/events`, { query: { stay: this.stay.id }, signal });
  }

  /** Calls `listener` with the state of the bed at least once a second, while this stay is in it. */
  subscribe(listener, signal) {
    this.app.ward.subscribe(() => this.bed && listener(this.bed), signal);
  }

  /** Calls `refresh` when an alert, a shelf or a marked event changes, and after a lost connection returns. */
  onChange(refresh, signal) {
    let previousJson;
    this.subscribe(({ alerts, technical_alerts, shelves }) => {
      const alertStates = [...alerts, ...technical_alerts].map(({ id, state, priority }) => [id, state, priority]);
      const json = JSON.stringify([alertStates, shelves]);
      const hasChanged = previousJson && previousJson !== json;
      previousJson = json;
      if (hasChanged) refresh();
    }, signal);
    this.addEventListener("change", refresh, { signal });
    this.app.ward.addEventListener("reconnect", refresh, { signal });
  }

  notifyChange() {
    this.dispatchEvent(new Event("change"));
  }

  /** The stay's `start` and `end`. If its last data is old, the range ends there and `endsAtLastData` is true. */
  timeRange() {
    const stay = this.bed?.stay ?? this.stay;
    const lastData = toSeconds(stay.latest);
    const stayEnd = toSeconds(stay.end) ?? this.app.ward.now();
    const endsAtLastData = lastData != null && stayEnd - lastData > MAX_RECENT_AGE_S;
    const end = endsAtLastData ? lastData : Math.max(stayEnd, lastData ?? stayEnd);
    return { start: toSeconds(stay.start), end, endsAtLastData };
  }
}
