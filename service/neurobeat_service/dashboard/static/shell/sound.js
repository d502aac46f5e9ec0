// The alarm: ten quick notes for high priority, and three slow ones for medium.

import { isSounding } from "./alerts.js";
import { onAbort, stopwatch } from "./pacing.js";

const PAUSE_S = 120;
const NOTE_S = 0.14;
const BURSTS = {
  high: { pitchHz: 880, everyS: 8, startsS: [0, 0.2, 0.4, 0.8, 1, 1.9, 2.1, 2.3, 2.7, 2.9] },
  medium: { pitchHz: 587, everyS: 20, startsS: [0, 0.35, 0.7] },
};

export class Alarm {
  constructor(signal) {
    this.audio = new AudioContext();
    // Browsers allow sound only once the user has touched the page.
    for (const type of ["click", "keydown"]) addEventListener(type, () => this.audio.resume(), { signal });
    onAbort(signal, () => this.audio.close());
  }

  get isBlocked() {
    return this.audio.state !== "running";
  }

  get pausedForS() {
    return this.pause ? Math.max(PAUSE_S - this.pause.sinceS(), 0) : 0;
  }

  togglePause() {
    this.pause = this.pausedForS ? null : { sinceS: stopwatch(), known: this.highIds };
    this.hush();
  }

  /** `alerts` are in order. A high one that was not there when the pause began ends it. */
  follow(alerts) {
    const sounding = alerts.filter(isSounding);
    this.highIds = sounding.filter((alert) => alert.priority === "high").map((alert) => alert.id);
    if (this.pause && this.highIds.some((id) => !this.pause.known.includes(id))) this.pause = null;
    const burst = !this.pausedForS && !this.isBlocked && BURSTS[sounding[0]?.priority];
    if (!burst) this.hush();
    else if (this.last?.burst !== burst || this.last.sinceS() >= burst.everyS) this.play(burst);
  }

  hush() {
    this.last?.volume.disconnect();
    this.last = null;
  }

  play(burst) {
    this.hush();
    const tone = new OscillatorNode(this.audio, { type: "triangle", frequency: burst.pitchHz });
    const volume = new GainNode(this.audio, { gain: 0 });
    const starts = burst.startsS.map((s) => this.audio.currentTime + s);
    for (const start of starts) {
      volume.gain.setTargetAtTime(0.5, start, 0.008).setTargetAtTime(0, start + NOTE_S, 0.012);
    }
    tone.connect(volume).connect(this.audio.destination);
    tone.start();
    tone.stop(starts.at(-1) + 2 * NOTE_S);
    this.last = { burst, volume, sinceS: stopwatch() };
  }
}
