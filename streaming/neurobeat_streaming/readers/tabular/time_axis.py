"""Turns blocks of local wall-clock stamps into UTC, through both clock changes.

Makes a table's stamps into times that rise: through midnight, and through a clock change.

Turns round a table whose newest row comes first.

Works out what a column of numbers that rise stands for: serial days, Unix time or time elapsed, in which unit.
"""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.errors import quoted, read_error
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import MAX_DAYS, MAX_DURATION_US
from neurobeat_streaming.readers.tabular.blocks import SpillBuffer
from neurobeat_streaming.readers.tabular.sample_rate import Notation
from neurobeat_streaming.readers.timezones import (
    DAY_US,
    EXCEL_1970,
    TIME_UNITS_US,
    UNIX_TIMES_S,
    epoch_us,
    is_repeat,
    is_time,
    moment_of,
    repeat_us,
    utc_us,
)

LONGEST_STEP_BACK_US = 10 * SECOND_US

_ROUNDING_US = 2 * SECOND_US  # A stamp can be rounded across the change.
_LEAST_GAP_US = 61 * SECOND_US


@dataclass(frozen=True)
class _Change:
    at_us: int
    before_us: int  # The zone's offsets.
    after_us: int


@dataclass
class WallClock:
    """Rows enter the second of two like hours where their stamps step back.

    Rows that leave such an hour without a step back were in the second since their last gap, or since the file's
    start. That shows only afterwards, so it is entered in `turns_us` for a second pass.
    """

    latest_us: float | None = None
    passed_us: int | None = None  # The latest change that the rows have gone through.
    gap_us: float | None = None
    turns_us: dict[int, float] = field(default_factory=dict)

    def utc(self, walls_us: Floats, zone: tzinfo) -> Floats:
        from_us, to_us = walls_us.min() - 2 * DAY_US, walls_us.max() + 2 * DAY_US
        times_us = walls_us - _offset_us(zone, from_us)
        for year in range(moment_of(from_us).year, moment_of(to_us).year + 1):
            for change in (change for change in _changes(zone, year) if from_us < change.at_us <= to_us):
                shift_us = change.after_us - change.before_us
                if shift_us > 0:
                    times_us[walls_us >= change.at_us + change.before_us + shift_us / 2] -= shift_us
                else:
                    times_us[self._first_after(change, walls_us) :] -= shift_us
        self.latest_us = float(walls_us[-1])
        return times_us

    def start_in_repeat(self, wall_us: float, zone: tzinfo) -> None:
        changes = _changes(zone, moment_of(wall_us).year)
        self.turns_us = {change.at_us: wall_us for change in changes if abs(change.at_us - wall_us) < DAY_US}

    def _first_after(self, change: _Change, walls_us: Floats) -> int:
        if self.passed_us is not None and change.at_us <= self.passed_us:
            return 0
        start_us, end_us = change.at_us + change.after_us, change.at_us + change.before_us
        steps_us = np.diff(walls_us, prepend=-np.inf if self.latest_us is None else self.latest_us)
        inside = (walls_us >= start_us - _ROUNDING_US) & (walls_us <= end_us + _ROUNDING_US)
        back = inside & (steps_us < -LONGEST_STEP_BACK_US)
        beyond = walls_us >= np.where(steps_us > _LEAST_GAP_US, end_us, end_us + _ROUNDING_US)
        turned = back | beyond | (walls_us >= self.turns_us.get(change.at_us, np.inf))
        first = int(turned.argmax()) if turned.any() else len(walls_us)
        usual_us = float(np.median(steps_us[1:1000])) if len(steps_us) > 1 else 0.0
        if len(
            gaps := np.flatnonzero(((inside | beyond) & (steps_us > max(_LEAST_GAP_US, 2.5 * usual_us)))[: first + 1])
        ):
            self.gap_us = float(walls_us[gaps[-1]])
        if first < len(walls_us):
            if not back[first] and self.gap_us is not None:
                self.turns_us.setdefault(change.at_us, self.gap_us)
            self.passed_us, self.gap_us = change.at_us, None
        return first


def _offset_us(zone: tzinfo, time_us: float) -> int:
    offset = moment_of(time_us).astimezone(zone).utcoffset()
    return round(offset.total_seconds()) * SECOND_US if offset else 0


@lru_cache(maxsize=16)
def _changes(zone: tzinfo, year: int) -> list[_Change]:
    start_us, end_us = (epoch_us(datetime(year + more, 1, 1, tzinfo=UTC)) for more in (0, 1))
    changes = []
    for day_us in range(start_us, end_us, DAY_US):
        before_us, after_us = _offset_us(zone, day_us), _offset_us(zone, day_us + DAY_US)
        if before_us != after_us:
            seconds_us = range(day_us, day_us + DAY_US + 1, SECOND_US)
            at = bisect_left(seconds_us, True, key=lambda time_us: _offset_us(zone, time_us) == after_us)
            changes.append(_Change(seconds_us[at], before_us, after_us))
    return changes


class RowError(Exception):
    """A fault in a table's times. The reader of the format knows where the row is."""

    def __init__(self, reason: str, row: int | None = None) -> None:
        self.reason, self.row = reason, row


@contextmanager
def rows_placed(path: Path, line_of: Callable[[int], int | None] = lambda row: None) -> Iterator[None]:
    """Turn a RowError into a ReadError that names the line, or else the row."""
    try:
        yield
    except RowError as error:
        line = None if error.row is None else line_of(error.row)
        place = f"in row {error.row + 1:,} of its data, " if line is None and error.row is not None else ""
        raise read_error(path, place + error.reason, line) from None


@dataclass
class Timing:
    """Stamps are in microseconds. Times of day start again every `wrap_us`."""

    notation: Notation
    has_clock: bool
    is_local: bool = False
    wrap_us: int = 0
    clock: WallClock = field(default_factory=WallClock)
    first_us: float | None = None
    latest_us: float | None = None

    def times(self, stamps: SpillBuffer, zone: tzinfo) -> SpillBuffer:
        """The times of the next rows. Raises RowError."""
        before = deepcopy(self)
        times = self._pass(stamps, zone)
        if self.clock.turns_us != before.clock.turns_us:
            before.clock.turns_us = self.clock.turns_us
            self.clock, self.latest_us = before.clock, before.latest_us
            times = self._pass(stamps, zone)
        return times

    def _pass(self, stamps: SpillBuffer, zone: tzinfo) -> SpillBuffer:
        times = SpillBuffer(1)
        for block in stamps.blocks():
            self.check_range(block[:, 0], len(times))
            times_us = self.clock.utc(block[:, 0], zone) if self.is_local else self._unwrapped(block[:, 0])
            self._check_order(times_us, len(times))
            times.append(times_us)
        return times

    def start_after(self, stamps: SpillBuffer, after_us: int, zone: tzinfo) -> None:
        """Settle a start in an hour that the clock shows twice, by a moment just before it."""
        if self.is_local and len(stamps) and is_time(wall_us := float(stamps.column(0, 0, 1)[0])):
            start_us = utc_us(round(wall_us), zone)
            if is_repeat(start_us, repeat_us(start_us, zone), after_us):
                self.clock.start_in_repeat(wall_us, zone)

    def _unwrapped(self, stamps_us: Floats) -> Floats:
        if not self.wrap_us:
            return stamps_us
        steps_us = np.diff(stamps_us, prepend=stamps_us[0] if self.latest_us is None else self.latest_us)
        wraps: Floats = np.cumsum(np.maximum(np.rint(-steps_us / self.wrap_us), 0))
        return stamps_us + self.wrap_us * wraps

    def check_range(self, stamps_us: Floats, first_row: int) -> None:
        self.first_us = float(stamps_us[0]) if self.first_us is None else self.first_us
        low_us, high_us = self.first_us - MAX_DURATION_US, self.first_us + MAX_DURATION_US
        if not (is_time(low_us) and is_time(high_us) and low_us <= stamps_us.min() <= stamps_us.max() <= high_us):
            reason = f"the time is missing, or not within {MAX_DAYS} days of the first. Fix or remove the row."
            raise RowError(reason, first_row + int(np.argmin((stamps_us >= low_us) & (stamps_us <= high_us))))

    def _check_order(self, times_us: Floats, first_row: int) -> None:
        if times_us[0] >= (self.latest_us or times_us[0]) and np.all(times_us[1:] >= times_us[:-1]):
            self.latest_us = float(times_us[-1])
            return
        reached_us = np.maximum.accumulate(
            np.append(times_us[0] if self.latest_us is None else self.latest_us, times_us)
        )
        if len(back := np.flatnonzero(reached_us[1:] - times_us > LONGEST_STEP_BACK_US)):
            back_s = (reached_us[back[0]] - times_us[back[0]]) / SECOND_US
            advice = "Put the rows in order, or split the file here."
            if 1200 < back_s <= 3610 and self.is_local:
                advice = f"If the clocks went back, give their zone with --timezone. If not: {advice.lower()}"
            raise RowError(
                f"the time is {back_s:,.0f} s earlier than in a row before. {advice}", first_row + int(back[0])
            )
        self.latest_us = float(reached_us[-1])


TURNED_NOTE = "Its newest row comes first, so it was read from its end."


def falls(stamps: Floats) -> bool:
    """Midnight and a clock change step the other way."""
    return bool(np.sum(stamps[1:] < stamps[:-1]) > 2 * np.sum(stamps[1:] > stamps[:-1]))


def is_newest_first(stamps: SpillBuffer) -> bool:
    """Raises RowError if that leaves the order of some rows open."""
    if not len(stamps) or not falls(first := next(stamps.blocks())[:, 0]):
        return False
    # Sorting keeps the order of rows that share a time, and writing backwards does not.
    if np.mean(first[1:] == first[:-1]) > 0.01:
        advice = "Export it with its oldest row first."
        raise RowError(f"its newest row comes first and rows share their times, so their order is lost. {advice}")
    return True


@contextmanager
def counted_from_end(rows: int) -> Iterator[None]:
    """Give a fault in the turned rows its place in the file."""
    try:
        yield
    except RowError as error:
        row = None if error.row is None else rows - 1 - error.row
        raise RowError(error.reason.replace("a row before", "a row below"), row) from None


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
