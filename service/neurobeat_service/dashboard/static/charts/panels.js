// What each panel of the stack shows. `range` is the least that its scale covers, and `limits` are thresholds.

export const PANELS = [
  {
    source: "trends",
    series: ["icp", "cpp"],
    range: [0, 100],
    limits: { icp_high_mmhg: "ICP", cpp_low_mmhg: "CPP" },
    alerts: ["plateau_wave", "icp_high", "cpp_low"],
    isTall: true,
  },
  {
    source: "trends",
    series: ["pbto2"],
    range: [0, 40],
    limits: { pbto2_low_mmhg: "PbtO₂" },
    alerts: ["pbto2_low"],
    isOptional: true,
  },
  {
    source: "trends",
    series: ["prx"],
    range: [-1, 1],
    limits: { prx_impaired: "PRx" },
    alerts: ["autoregulation_impaired"],
    // The line runs along the top while this alert is in force.
    namesBelow: true,
  },
  { source: "trends", series: ["hr"], range: [60, 100], limits: {}, alerts: ["rhythm_not_sinus"] },
  {
    source: "windows",
    series: ["d"],
    error: "d_se",
    range: [0, 1],
    limits: { hrv_d: "d" },
    alerts: ["hrv_plateau_pattern", "hrv_shift"],
  },
  {
    source: "windows",
    series: ["u_plus_v", "u", "v"],
    range: [0, 1],
    limits: { hrv_u_plus_v: "u+v" },
    alerts: ["volatility_loss"],
  },
  { source: "windows", series: ["lfn", "hfn"], range: [0, 1], limits: {}, alerts: [] },
];

// A longer silence is a gap. Means come every 10 s, and a hop of 64 beats takes 128 s at 30 a minute.
export const LONGEST_STEP_S = { trends: 25, windows: 140 };
// Standard errors on each side of an estimate, for its 95% interval.
export const INTERVAL_SE = 1.96;
