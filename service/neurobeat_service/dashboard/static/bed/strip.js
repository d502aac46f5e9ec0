// The last seconds of ECG, ICP and arterial pressure.

import { h, setText } from "../base/dom.js";
import { seconds } from "../base/times.js";
import { onAbort, repeat } from "../shell/pacing.js";
import { note, unlessRefused } from "../shell/widgets.js";
import { ageWords } from "../ward/readings.js";
import { Lane, SWEEP_S } from "./lane.js";

const LANES = [
  { label: "ECG", pattern: /^ecg/ },
  { label: "ICP", pattern: /^icp$/, step: 5 },
  { label: "ABP", pattern: /^abp$/, step: 20 },
];
// Samples come in bursts. The pen runs up to this far behind them, so that it can move evenly.
const LONGEST_LAG_S = 3;
const FRAME_S = 0.05;
const STALE_S = 15;

class Strip {
  end = null;
  head = null;

  constructor(subject, signal) {
    Object.assign(this, { subject, signal, state: note(), lanes: LANES.map((spec) => new Lane(spec, signal)) });
    const lanes = h(
      "div.lanes",
      this.lanes.map((lane) => lane.root),
    );
    this.root = h("section.card.strip", h("div.heading", h("h2", "Waveforms"), this.state), lanes);
  }

  async fetch() {
    const found = await this.subject.request("waveforms", {
      query: { seconds: SWEEP_S + LONGEST_LAG_S },
      signal: this.signal,
    });
    if (found.stay !== this.subject.stay.id) return;
    this.end = seconds(found.end);
    for (const lane of this.lanes) lane.take(found);
    const isStill = matchMedia("(prefers-reduced-motion: reduce)").matches;
    const isNear = this.head <= this.end && this.end - this.head <= LONGEST_LAG_S;
    if (isStill || !isNear) this.moveTo(isStill ? this.end : this.end - LONGEST_LAG_S / 2);
    this.tell();
  }

  advance() {
    const lagS = this.end - this.head;
    // A little faster when far behind, since timers run slow.
    if (lagS > 0 && !document.hidden) this.moveTo(this.head + Math.min(FRAME_S * (lagS > 2 ? 1.5 : 1), lagS));
  }

  moveTo(t) {
    this.head = t;
    for (const lane of this.lanes) lane.drawTo(t);
  }

  tell() {
    const { watch } = this.subject.app;
    const ageS = watch.now() - this.end;
    const isStale = this.end != null && (watch.isLost || Math.abs(ageS) > STALE_S);
    this.root.classList.toggle("stale", isStale);
    setText(
      this.state,
      this.end == null
        ? "None in the last 5 min"
        : isStale
          ? `Not live: ${ageWords(ageS)}`
          : `Live, ${SWEEP_S} s across`,
    );
  }
}

export function liveStrip(subject, signal) {
  const strip = new Strip(subject, signal);
  const timer = setInterval(() => strip.end != null && strip.advance(), FRAME_S * 1000);
  onAbort(signal, () => clearInterval(timer));
  repeat(
    () => strip.fetch().catch(unlessRefused),
    () => (strip.end == null ? 3 : 0.8),
    signal,
  );
  subject.follow(() => strip.tell(), signal);
  return strip.root;
}
