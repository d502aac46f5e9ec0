// The ward as the server last told it, and how long ago that was.

import { seconds } from "../base/times.js";
import { apiAddress, request } from "./api.js";
import { onAbort, repeat, stopwatch } from "./pacing.js";

const POLL_S = 2;
const LONGEST_SILENCE_S = 12;

export class Watch extends EventTarget {
  ward = null;
  hasFailed = false;

  constructor(signal) {
    super();
    this.signal = signal;
    this.sinceS = stopwatch();
    this.refresh = repeat(
      () => this.poll(),
      () => POLL_S,
      signal,
      { whenHidden: true },
    );
    // Numbers go on ageing while the server is silent, and a tab that wakes is put right before it is painted.
    const ticker = setInterval(() => this.tell(), 1000);
    document.addEventListener("visibilitychange", () => this.tell(), { signal });
    onAbort(signal, () => {
      clearInterval(ticker);
      this.socket?.close();
    });
  }

  get beds() {
    return this.ward?.items ?? [];
  }

  get isLost() {
    return this.hasFailed || this.sinceS() > LONGEST_SILENCE_S;
  }

  bed(name) {
    return this.beds.find((bed) => bed.bed === name);
  }

  /** By the server's clock. */
  now() {
    return seconds(this.ward.time) + this.sinceS();
  }

  /** Calls `show` at least once a second, from when the ward is known. */
  follow(show, signal) {
    this.addEventListener("change", () => this.ward && show(), { signal });
    if (this.ward) show();
  }

  tell() {
    this.dispatchEvent(new Event("change"));
  }

  async poll() {
    // Counted from the asking, so that a reply that was held up is not taken as fresh.
    const [sinceS, wasLost] = [stopwatch(), this.isLost];
    try {
      this.ward = await request("beds", { signal: this.signal, timeoutS: LONGEST_SILENCE_S });
      [this.sinceS, this.hasFailed] = [sinceS, false];
      if (wasLost) this.dispatchEvent(new Event("back"));
      if (!this.socket || this.socket.readyState > WebSocket.OPEN) this.listen();
    } catch {
      this.hasFailed = true;
    }
    if (!this.signal.aborted) this.tell();
  }

  /** An alert need not wait for the next poll. Messages also reach a hidden tab, whose timers the browser slows. */
  listen() {
    if (!this.ward.cursor) return;
    this.socket = new WebSocket(apiAddress("live", { cursor: this.ward.cursor }).href.replace(/^http/, "ws"));
    this.socket.onmessage = ({ data }) => {
      const isOverdue = document.hidden && this.sinceS() > 2 * POLL_S;
      if (isOverdue || JSON.parse(data).type === "alert") this.refresh();
    };
  }
}
