// Formatting of times and durations. In all other modules, a time is a number of seconds since 1970 in UTC.

const DAY_S = 86400;
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const TICK_STEPS_S = [10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, DAY_S];

/** Converts an ISO 8601 string to seconds. A number or null is returned unchanged. */
export const toSeconds = (time) => (typeof time === "string" ? Date.parse(time) / 1000 : time);

/** Converts seconds to an ISO 8601 string in UTC. */
export const toIso = (t) => new Date(Math.round(t * 1000)).toISOString();

/** Formats the whole part of a number with at least two digits. */
export const twoDigits = (count) => String(Math.floor(count)).padStart(2, "0");

/** Formats a duration in one unit, rounded down: "45 s", "12 min", "3 h". */
export function formatShortDuration(seconds) {
  if (seconds < 120) return `${Math.max(Math.floor(seconds), 0)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 2 * DAY_S) return `${Math.floor(seconds / 3600)} h`;
  if (seconds < 731 * DAY_S) return `${Math.floor(seconds / DAY_S)} d`;
  return `${Math.floor(seconds / DAY_S / 365.25)} y`;
}

/** Formats a duration in up to two units: "4 min 10 s", "3 h 5 min". */
export function formatDuration(seconds) {
  const whole = Math.max(Math.round(seconds), 0);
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

function tickStep(spanS, maxTicks) {
  return TICK_STEPS_S.find((step) => spanS / step <= maxTicks) ?? Math.ceil(spanS / maxTicks / DAY_S) * DAY_S;
}

function multiplesBetween(step, from, to) {
  const first = Math.ceil(from / step);
  const last = Math.floor(to / step);
  return Array.from({ length: last - first + 1 }, (_, i) => (first + i) * step);
}

/** Formats times in one time zone. The default is the browser's zone. */
export class ZoneClock {
  constructor(zone) {
    const fields = ["year", "month", "day", "hour", "minute", "second"];
    const numeric = Object.fromEntries(fields.map((field) => [field, "numeric"]));
    this.format = new Intl.DateTimeFormat("en-GB", { ...numeric, hourCycle: "h23", timeZone: zone ?? undefined });
    this.zone = zone ?? this.format.resolvedOptions().timeZone;
  }

  /** The zone's offset from UTC at time `t`, in seconds. */
  offsetS(t) {
    const parts = this.format.formatToParts(Math.floor(t) * 1000);
    const local = Object.fromEntries(parts.map(({ type, value }) => [type, Number(value)]));
    const localS = Date.UTC(local.year, local.month - 1, local.day, local.hour, local.minute, local.second) / 1000;
    return localS - Math.floor(t);
  }

  /** The local time in the format of a datetime-local input: "2026-01-05T08:00:00". */
  toLocalIso(t) {
    return toIso(Math.floor(t) + this.offsetS(t)).slice(0, 19);
  }

  /** The UTC times that have this local time. At a daylight saving change there may be two, or none. */
  fromLocal(localS) {
    const offsets = new Set([this.offsetS(localS - DAY_S), this.offsetS(localS + DAY_S)]);
    return [...offsets].map((offset) => localS - offset).filter((t) => t + this.offsetS(t) === localS);
  }

  time(t, withSeconds = false) {
    return this.toLocalIso(t).slice(11, withSeconds ? 19 : 16);
  }

  day(t) {
    const [, month, day] = this.toLocalIso(t).split(/\D/);
    return `${Number(day)} ${MONTHS[month - 1]}`;
  }

  dateTime(t, withSeconds = false) {
    const year = this.toLocalIso(t).slice(0, 4);
    return `${this.day(t)} ${year}, ${this.time(t, withSeconds)}`;
  }

  /** Axis ticks at round local times, on both sides of a daylight saving change. */
  ticks(start, end, maxTicks) {
    const step = tickStep(end - start, maxTicks);
    const offsets = [this.offsetS(start), this.offsetS(end)];
    const localTimes = multiplesBetween(step, start + Math.min(...offsets), end + Math.max(...offsets));
    const times = localTimes.flatMap((localS) => this.fromLocal(localS));
    return times.filter((t) => t >= start && t <= end).sort((a, b) => a - b);
  }
}

/** Formats times as the time since the start. It replaces a ZoneClock for a recording that has no date. */
export class ElapsedClock {
  time(t, withSeconds = false) {
    const parts = [t / 3600, (t / 60) % 60];
    if (withSeconds) parts.push(t % 60);
    return parts.map(twoDigits).join(":");
  }

  day() {
    return "";
  }

  dateTime(t, withSeconds = false) {
    return this.time(t, withSeconds);
  }

  ticks(start, end, maxTicks) {
    return multiplesBetween(tickStep(end - start, maxTicks), Math.max(start, 0), end);
  }
}
