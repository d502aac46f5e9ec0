// What the measures, alerts and events are called, and what each measure means.

const about = (label, unit, digits, help) => ({ label, unit, digits, help });

export const MEASURES = {
  icp: about("ICP", "mmHg", 0, "Intracranial pressure: the mean pressure inside the skull over 10 s."),
  cpp: about("CPP", "mmHg", 0, "Cerebral perfusion pressure: mean arterial pressure minus ICP."),
  abp: about("ABP", "mmHg", 0, "Arterial blood pressure: its mean over 10 s."),
  pbto2: about("PbtO₂", "mmHg", 0, "The oxygen pressure in the brain tissue around the probe."),
  hr: about("HR", "/min", 0, "Heart rate, in beats a minute."),
  prx: about("PRx", "", 2, "How closely ICP follows arterial pressure: above about 0.3, autoregulation is impaired."),
  cppopt: about("CPPopt", "mmHg", 0, "The CPP at which PRx has been lowest, so autoregulation best, in recent hours."),
  d: about("d", "", 2, "Long memory of the heartbeat: at 0 it forgets its past at once, and near 1 it drifts."),
  u: about("u", "", 2, "How strongly one unexpected beat raises the variability of the next."),
  v: about("v", "", 2, "How much of the variability carries over from one beat to the next."),
  u_plus_v: about("u+v", "", 2, "How long bursts of variability last: 0 is steady, and near 1 they persist."),
  lfn: about("LFn", "", 2, "The share of heart rate variability in slow waves, which pressure reflexes drive."),
  hfn: about("HFn", "", 2, "The share of heart rate variability at the pace of breathing, which is mostly vagal."),
};

export const PRIORITIES = {
  high: { sign: "▲", word: "High" },
  medium: { sign: "◆", word: "Medium" },
  low: { sign: "●", word: "Low" },
  technical: { sign: "■", word: "Technical" },
};

export const ALERT_NAMES = {
  plateau_wave: "Plateau wave",
  icp_high: "ICP high",
  cpp_low: "CPP low",
  pbto2_low: "PbtO₂ low",
  autoregulation_impaired: "Autoregulation impaired",
  hrv_plateau_pattern: "HRV plateau pattern",
  hrv_shift: "HRV shift",
  volatility_loss: "Volatility loss",
  signal_lost: "Signal lost",
  signal_poor: "Signal poor",
  rhythm_not_sinus: "Rhythm not sinus",
  feed_stalled: "Feed stalled",
  feed_lagging: "Feed lagging",
  input_set_aside: "Input set aside",
  pipeline_behind: "Processing behind",
};

export const spelled = (code) => code.replaceAll("_", " ").replace(/^./, (first) => first.toUpperCase());
export const channelLabel = (name) => MEASURES[name]?.label ?? name.replaceAll("_", " ").toUpperCase();
export const kindName = (kind) => ALERT_NAMES[kind] ?? spelled(kind);
export const eventText = (event) => [spelled(event.kind), event.note].filter(Boolean).join(": ");
export const percent = (share) => `${Math.round(share * 100)}%`;

export function alertName({ kind, channel }) {
  return channel && kind.startsWith("signal_") ? kind.replace("signal_", `${channelLabel(channel)} `) : kindName(kind);
}

/** With a true minus sign, and none on a value that rounds to zero. */
export function fixed(value, digits) {
  return value == null
    ? "–"
    : value
        .toFixed(digits)
        .replace(/^-(?=[0.]*$)/, "")
        .replace("-", "−");
}

export const measured = (name, value) => fixed(value, MEASURES[name].digits);
