// The thresholds by alert, each with its words and its unit.

const FOR = ["for", "s"];

export const THRESHOLDS = {
  "Plateau wave": {
    plateau_wave_mmhg: ["ICP at or above", "mmHg"],
    plateau_wave_s: FOR,
    plateau_confirmed_s: ["confirmed after", "s"],
  },
  "ICP high": { icp_high_mmhg: ["ICP above", "mmHg"], icp_high_s: FOR },
  "CPP low": { cpp_low_mmhg: ["CPP below", "mmHg"], cpp_low_s: FOR },
  "CPP low, at high priority": { cpp_critical_mmhg: ["CPP below", "mmHg"], cpp_critical_s: FOR },
  "PbtO₂ low": { pbto2_low_mmhg: ["PbtO₂ below", "mmHg"], pbto2_low_s: FOR },
  "Autoregulation impaired": { prx_impaired: ["Mean PRx above"], prx_span_s: ["over", "s"] },
  "HRV plateau pattern": { hrv_d: ["d above"], hrv_u_plus_v: ["with u+v above"] },
  "HRV shift": {
    hrv_shift_windows: ["Windows in a row with the pattern"],
    hrv_shift_d: ["with d over its baseline by"],
  },
  "Volatility loss": {
    volatile_u_plus_v: ["A window is volatile from a u+v of"],
    volatility_seen_share: ["Their share was once above"],
    volatility_loss_share: ["and is now below"],
    volatility_back_share: ["It ends at a share of"],
  },
  "Signals and feeds": {
    signal_lost_s: ["A signal is lost or poor after", "s"],
    feed_stalled_s: ["A feed has stalled after", "s"],
    feed_lagging_s: ["A feed lags from a delay of", "s"],
  },
};

/** The API's message, with each threshold called as the page calls it. */
export function inWords(message) {
  const named = Object.entries(THRESHOLDS).flatMap(([title, group]) =>
    Object.entries(group).map(([name, [words]]) => [name, `“${title}: ${words}”`]),
  );
  const words = new Map(named);
  return message
    .replace(/\bbody\.\w+: (?=\w+ \()/, "")
    .replace(/\b(?:body\.)?(\w+)/g, (all, name) => words.get(name) ?? all);
}
