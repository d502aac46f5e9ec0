// Times as people read them. Everywhere else a time is in seconds since 1970, in UTC.

const DAY_S = 86400;
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const TICK_STEPS_S = [10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, DAY_S];

export const seconds = (time) => (typeof time === "string" ? Date.parse(time) / 1000 : time);
export const iso = (t) => new Date(Math.round(t * 1000)).toISOString();
const twoDigits = (count) => String(Math.floor(count)).padStart(2, "0");

/** One unit, rounded down: "45 s", "12 min", "3 h". */
export function roughly(s) {
  if (s < 120) return `${Math.max(Math.floor(s), 0)} s`;
  if (s < 7200) return `${Math.floor(s / 60)} min`;
  if (s >= 731 * DAY_S) return `${Math.floor(s / DAY_S / 365.25)} y`;
  return s < 2 * DAY_S ? `${Math.floor(s / 3600)} h` : `${Math.floor(s / DAY_S)} d`;
}

/** Two units: "4 min 10 s", "3 h 5 min". */
export function duration(s) {
  const whole = Math.max(Math.round(s), 0);
  const parts = [
    [whole / DAY_S, "d"],
    [(whole / 3600) % 24, "h"],
    [(whole / 60) % 60, "min"],
    [whole % 60, "s"],
  ];
  const first = parts.findIndex(([count]) => count >= 1);
  const shown = parts.slice(first, first + 2).filter(([count]) => count >= 1);
  return shown.map(([count, unit]) => `${Math.floor(count)} ${unit}`).join(" ") || "0 min";
}

function tickStep(spanS, most) {
  return TICK_STEPS_S.find((step) => spanS / step <= most) ?? Math.ceil(spanS / most / DAY_S) * DAY_S;
}

function multiples(step, from, to) {
  const first = Math.ceil(from / step);
  return Array.from({ length: Math.floor(to / step) - first + 1 }, (_, i) => (first + i) * step);
}

/** Tells the time in one zone: the browser's, if none is named. */
export class ZoneClock {
  constructor(zone) {
    const fields = Object.fromEntries(["year", "month", "day", "hour", "minute", "second"].map((f) => [f, "numeric"]));
    this.format = new Intl.DateTimeFormat("en-GB", { ...fields, hourCycle: "h23", timeZone: zone ?? undefined });
    this.zone = zone ?? this.format.resolvedOptions().timeZone;
  }

  offsetS(t) {
    const at = Object.fromEntries(this.format.formatToParts(Math.floor(t) * 1000).map((p) => [p.type, +p.value]));
    return Date.UTC(at.year, at.month - 1, at.day, at.hour, at.minute, at.second) / 1000 - Math.floor(t);
  }

  /** As a date-and-time field holds it: "2026-01-05T08:00:00". */
  written(t) {
    return iso(Math.floor(t) + this.offsetS(t)).slice(0, 19);
  }

  /** The times at which the clock on the wall shows this: two in the hour that repeats, none in the one skipped. */
  instants(wallS) {
    const offsets = new Set([this.offsetS(wallS - DAY_S), this.offsetS(wallS + DAY_S)]);
    return [...offsets].map((offset) => wallS - offset).filter((t) => t + this.offsetS(t) === wallS);
  }

  time(t, withSeconds = false) {
    return this.written(t).slice(11, withSeconds ? 19 : 16);
  }

  day(t) {
    const [, month, day] = this.written(t).split(/\D/);
    return `${+day} ${MONTHS[month - 1]}`;
  }

  moment(t, withSeconds = false) {
    return `${this.day(t)} ${this.written(t).slice(0, 4)}, ${this.time(t, withSeconds)}`;
  }

  /** Round times of the wall clock, on both sides of a change to or from summer time. */
  ticks(start, end, most) {
    const step = tickStep(end - start, most);
    const offsets = [this.offsetS(start), this.offsetS(end)];
    const walls = multiples(step, start + Math.min(...offsets), end + Math.max(...offsets));
    const times = walls.flatMap((wallS) => this.instants(wallS));
    return times.filter((t) => t >= start && t <= end).sort((a, b) => a - b);
  }
}

/** Stands in for it where a recording has no clock, and times count from its start. */
export class ElapsedClock {
  time(t, withSeconds = false) {
    const parts = [t / 3600, (t / 60) % 60, ...(withSeconds ? [t % 60] : [])];
    return parts.map(twoDigits).join(":");
  }

  day() {
    return "";
  }

  moment(t, withSeconds = false) {
    return this.time(t, withSeconds);
  }

  ticks(start, end, most) {
    return multiples(tickStep(end - start, most), Math.max(start, 0), end);
  }
}
