// The audible alarm: ten fast beeps for a high-priority alert, and three slow beeps for a medium one.

import { isAudible } from "./alerts.js";
import { onAbort, stopwatch } from "./timers.js";

const PAUSE_S = 120;
const BEEP_S = 0.14;
const PATTERNS = {
  high: { pitchHz: 880, repeatS: 8, beepStartsS: [0, 0.2, 0.4, 0.8, 1, 1.9, 2.1, 2.3, 2.7, 2.9] },
  medium: { pitchHz: 587, repeatS: 20, beepStartsS: [0, 0.35, 0.7] },
};

/** Plays the beep pattern of the most urgent audible alert. The user can pause it for 2 minutes. */
export class Alarm {
  pause = null;
  playing = null;
  highAlertIds = [];

  constructor(signal) {
    this.audio = new AudioContext();
    // Browsers allow sound only after the user has interacted with the page.
    for (const type of ["click", "keydown"]) addEventListener(type, () => this.audio.resume(), { signal });
    onAbort(signal, () => this.audio.close());
  }

  get isBlocked() {
    return this.audio.state !== "running";
  }

  get pauseRemainingS() {
    return this.pause ? Math.max(PAUSE_S - this.pause.elapsedS(), 0) : 0;
  }

  togglePause() {
    this.pause = this.pauseRemainingS ? null : { elapsedS: stopwatch(), highAlertIds: this.highAlertIds };
    this.stop();
  }

  /** Plays or stops the sound for these alerts, which come most urgent first. A new high alert ends a pause. */
  update(alerts) {
    const audible = alerts.filter(isAudible);
    this.highAlertIds = audible.filter((alert) => alert.priority === "high").map((alert) => alert.id);
    if (this.pause && this.highAlertIds.some((id) => !this.pause.highAlertIds.includes(id))) this.pause = null;
    const pattern = PATTERNS[audible[0]?.priority];
    if (!pattern || this.pauseRemainingS || this.isBlocked) this.stop();
    else if (this.playing?.pattern !== pattern || this.playing.elapsedS() >= pattern.repeatS) this.play(pattern);
  }

  stop() {
    this.playing?.volume.disconnect();
    this.playing = null;
  }

  play(pattern) {
    this.stop();
    const tone = new OscillatorNode(this.audio, { type: "triangle", frequency: pattern.pitchHz });
    const volume = new GainNode(this.audio, { gain: 0 });
    const starts = pattern.beepStartsS.map((offsetS) => this.audio.currentTime + offsetS);
    for (const start of starts) {
      volume.gain.setTargetAtTime(0.5, start, 0.008).setTargetAtTime(0, start + BEEP_S, 0.012);
    }
    tone.connect(volume).connect(this.audio.destination);
    tone.start();
    tone.stop(starts.at(-1) + 2 * BEEP_S);
    this.playing = { pattern, volume, elapsedS: stopwatch() };
  }
}
