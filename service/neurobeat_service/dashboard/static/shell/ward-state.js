// The latest state of all beds, kept up to date by polling and by a websocket.

import { toSeconds } from "../base/times.js";
import { apiUrl, request } from "./api.js";
import { onAbort, poll, stopwatch } from "./timers.js";

const POLL_INTERVAL_S = 2;
const CONNECTION_TIMEOUT_S = 12;

/** The latest response of `GET /beds`, and its age. It fires "change" every second, and "reconnect" after an outage. */
export class WardState extends EventTarget {
  snapshot = null;
  lastRequestFailed = false;

  constructor(signal) {
    super();
    this.signal = signal;
    this.snapshotAgeS = stopwatch();
    this.refresh = poll(() => this.fetchBeds(), POLL_INTERVAL_S, signal, { whenHidden: true });
    // Values must go stale even when the server is silent, and a tab must be updated before it is shown again.
    const timer = setInterval(() => this.notify(), 1000);
    document.addEventListener("visibilitychange", () => this.notify(), { signal });
    onAbort(signal, () => {
      clearInterval(timer);
      this.socket?.close();
    });
  }

  get beds() {
    return this.snapshot?.items ?? [];
  }

  get isDisconnected() {
    return this.lastRequestFailed || this.snapshotAgeS() > CONNECTION_TIMEOUT_S;
  }

  bed(name) {
    return this.beds.find((bed) => bed.bed === name);
  }

  /** The current time by the server's clock. */
  now() {
    return toSeconds(this.snapshot.time) + this.snapshotAgeS();
  }

  /** Calls `listener` at least once a second, starting when the first snapshot has arrived. */
  subscribe(listener, signal) {
    this.addEventListener("change", () => this.snapshot && listener(), { signal });
    if (this.snapshot) listener();
  }

  notify() {
    this.dispatchEvent(new Event("change"));
  }

  async fetchBeds() {
    // The age counts from the request, so that a delayed response does not look fresh.
    const requestAgeS = stopwatch();
    const wasDisconnected = this.isDisconnected;
    try {
      this.snapshot = await request("beds", { signal: this.signal, timeoutS: CONNECTION_TIMEOUT_S });
      this.snapshotAgeS = requestAgeS;
      this.lastRequestFailed = false;
      if (wasDisconnected) this.dispatchEvent(new Event("reconnect"));
      if (!this.socket || this.socket.readyState > WebSocket.OPEN) this.openSocket();
    } catch {
      this.lastRequestFailed = true;
    }
    if (!this.signal.aborted) this.notify();
  }

  /** Opens the websocket, so that an alert need not wait for the next poll. */
  openSocket() {
    if (!this.snapshot.cursor) return;
    const url = apiUrl("live", { cursor: this.snapshot.cursor });
    this.socket = new WebSocket(url.href.replace(/^http/, "ws"));
    this.socket.onmessage = ({ data }) => {
      // The browser slows the timers of a hidden tab, but still delivers its messages.
      const isPollOverdue = document.hidden && this.snapshotAgeS() > 2 * POLL_INTERVAL_S;
      if (isPollOverdue || JSON.parse(data).type === "alert") this.refresh();
    };
  }
}
