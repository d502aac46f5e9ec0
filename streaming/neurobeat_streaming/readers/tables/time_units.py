"""Works out what a column of numbers that rise stands for: serial days, Unix time or time elapsed, in which unit."""

import re
from dataclasses import dataclass

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.readers.clock import DAY_US, EXCEL_1970, TIME_UNITS_US, UNIX_TIMES_S
from neurobeat_streaming.readers.errors import quoted
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.tables.newest_first import falls
from neurobeat_streaming.readers.tables.timing import RowError, Timing

_UNIT = "|".join(TIME_UNITS_US)
_TIME = re.compile(
    rf"((date|sample|abs|rel|local|unix|epoch|elapsed|utc|clock)_?)*(t|time(_?stamp)?s?|date|elapsed|epoch|unix|ts|clock"
    r"|time_?of_?day"
    rf"|zeit|uhrzeit|datum|temps|tempo|tiempo|tijd|tid|hora|fecha)(_?(in_)?({_UNIT}|utc|local))*|{_UNIT}"
)
_ROW_NUMBERS = re.compile(r"|n|no|nr|row|line|index|idx|samples?(_?(no|nr|number|index))?|unnamed_\d+")
_TREND_PERIODS_S = (5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600)
_ECG_STEP_DAYS = 1e-6
_DAY_ZEROS = (EXCEL_1970, 719_529)  # 1970 in a spreadsheet and in MATLAB.


@dataclass(frozen=True)
class Scale:
    """What makes a time column's numbers into microseconds."""

    unit_us: float = 1.0
    zero: float = 0.0

    def stamps_us(self, numbers: Floats) -> Floats:
        return (np.clip(numbers, -1e30, 1e30) - self.zero) * self.unit_us


def _slug(label: str) -> str:
    return re.sub(r"[\W_]+", "_", label[:80].casefold()).strip("_")


def is_time_label(label: str) -> bool:
    return bool(_TIME.fullmatch(_slug(label)))


def is_row_label(label: str) -> bool:
    return bool(_ROW_NUMBERS.fullmatch(_slug(label)))


def is_utc(heading: str) -> bool:
    return "utc" in _slug(heading).split("_")


def unit_us_of(text: str | None) -> float | None:
    last = _slug(text or "").rpartition("_")[2]
    return next((size for names, size in TIME_UNITS_US.items() if re.fullmatch(names, last)), None)


def scale_of(
    heading: str, numbers: Floats, signal: Floats, has_ecg: bool, options: ReadOptions
) -> tuple[Scale, Timing, list[str]]:
    """`numbers` is the start of the time column, and `signal` that of the first signal. Raises RowError."""
    if not len(numbers := numbers[np.abs(numbers) < 1e30]):
        raise RowError("its time column is empty. Fill it, or remove it and give --rate.")
    numbers = numbers[::-1] if falls(numbers) else numbers
    given = options.unit_for(heading)
    if given and not unit_us_of(given):
        raise RowError(f"--unit gives its times the unit {quoted(given)}. Use s, ms, us, min, h or days.")
    stated_us, first, step = unit_us_of(given or heading), float(np.median(numbers[:9])), _step(numbers)
    # To hide who a patient is, dates are often moved a century or two ahead.
    most_days = 110_000 if "date" in _slug(heading) else 47_000
    for zero in _DAY_ZEROS:
        if 0 < first - zero < most_days and (stated_us == DAY_US or (not stated_us and _are_days(heading, step))):
            return Scale(DAY_US, zero), Timing("days", has_clock=True, is_local=not is_utc(heading)), []
    for unit_us in [stated_us] if stated_us else (1e6, 1e3, 1.0, 1e-3):
        if UNIX_TIMES_S[0] < first * unit_us / 1e6 < UNIX_TIMES_S[1]:
            return Scale(unit_us), Timing("count", has_clock=True), []
    if stated_us == DAY_US:
        return Scale(DAY_US), Timing("days", has_clock=False), []
    if not stated_us and has_day_steps(numbers) and (step < _ECG_STEP_DAYS or not has_ecg):
        return _loose_days(heading, first)
    unit_us = stated_us or _elapsed_unit_us(heading, step, signal, has_ecg, options)
    notes = [] if stated_us else [f"Its times state no unit, and were taken as {'s' if unit_us == 1e6 else 'ms'}."]
    return Scale(unit_us), Timing("count", has_clock=False), notes


def has_day_steps(numbers: Floats) -> bool:
    """Whether they step as days do in a wave or a trend. As seconds, they would give a rate that no monitor has."""
    lag = min(max(len(numbers) // 8, 1), 100)
    if not len(steps := np.abs(numbers[lag:] - numbers[:-lag])):
        return False
    step_s = float(np.median(steps)) / lag * 86_400
    return 0 < step_s < 2.1 or any(abs(step_s / period_s - 1) < 0.015 for period_s in _TREND_PERIODS_S)


def _loose_days(heading: str, first: float) -> tuple[Scale, Timing, list[str]]:
    """Days that give no date."""
    if not 0 <= first < 1:
        advice = f"Fix the dates, or give --unit {heading or '1'}=days to read it with no clock."
        raise RowError(f"its times step like serial days, but day {first:,.0f} is no likely date. {advice}")
    note = "Its times state no unit, and were taken as parts of a day."
    return Scale(DAY_US), Timing("days", has_clock=False, wrap_us=DAY_US), [note]


def _step(numbers: Floats) -> float:
    lag = max(len(numbers) // 8, 1)
    steps = np.diff(numbers)
    if len(steps) and np.all(steps != 0):
        return float(np.median(steps))
    return float(np.median(numbers[lag:] - numbers[:-lag])) / lag if len(steps) else 0.0


def _are_days(heading: str, step: float) -> bool:
    """In seconds, so small a step would be a rate that no monitor has."""
    minutes = step * 1440
    is_minutes = step < 0.05 and abs(minutes - round(minutes)) < 0.02 and abs(step * 1e4 - round(step * 1e4)) > 0.01
    return "date" in _slug(heading) or step < 4e-4 or is_minutes


def _elapsed_unit_us(heading: str, step: float, signal: Floats, has_ecg: bool, options: ReadOptions) -> float:
    for unit_us in (1e6, 1e3):
        if options.rate_hz and abs(step * unit_us * options.rate_hz / 1e6 - 1) < 0.05:
            return unit_us
    if step < 0.45:
        return 1e6
    # Steps of 1 beside an ECG are as likely to count its samples.
    if (has_ecg and step != 1) or (step >= 250 and step % 250 == 0):
        return 1e3
    if has_ecg or (step <= 50 and _pulses(signal, step)):
        advice = f"Give --unit {heading or '1'}=s or =ms, or the rows per second with --rate."
        raise RowError(f"its times rise by {step:g} a row, in a unit that is not stated. {advice}")
    return 1e6


def _pulses(values: Floats, step_ms: float) -> bool:
    """Whether the values would be a pressure wave if their times were in ms."""
    if len(values := values[np.abs(values) < 1e30]) < 20 or not np.ptp(values):
        return False
    crossings = np.count_nonzero(np.diff(values > values.mean()))
    return bool(np.diff(values).std() < 0.6 * values.std() and crossings >= 0.8 * len(values) * step_ms / 1000)
