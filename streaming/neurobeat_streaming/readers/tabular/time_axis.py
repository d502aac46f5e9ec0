"""A table's time axis: the unit and origin of its time column, and the conversion of its timestamps to rising times.

A numeric time column may hold serial days (as in a spreadsheet), Unix time or elapsed time. In this package, stamps
are the column's values in microseconds. Times are those values after midnight and clock changes are resolved.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import DAY_S, DAY_US, SECOND_US, Floats
from neurobeat_streaming.readers.errors import quote_text, read_error
from neurobeat_streaming.readers.options import ReadOptions
from neurobeat_streaming.readers.source import MAX_DAYS, MAX_DURATION_US, MAX_MAGNITUDE
from neurobeat_streaming.readers.tabular.blocks import SpillBuffer
from neurobeat_streaming.readers.tabular.sample_rate import TimeNotation
from neurobeat_streaming.readers.tabular.wall_clock import MAX_STEP_BACK_US, WallClock
from neurobeat_streaming.readers.timezones import (
    EXCEL_SERIAL_1970,
    TIME_UNITS_US,
    UNIX_TIME_RANGE_S,
    fold_offset_us,
    is_second_fold,
    is_valid_time,
    wall_to_utc_us,
)

_UNIT_PATTERN = "|".join(TIME_UNITS_US)
_TIME_LABEL = re.compile(
    rf"((date|sample|abs|rel|local|unix|epoch|elapsed|utc|clock)_?)*(t|time(_?stamp)?s?|date|elapsed|epoch|unix|ts|clock"
    r"|time_?of_?day"
    rf"|zeit|uhrzeit|datum|temps|tempo|tiempo|tijd|tid|hora|fecha)(_?(in_)?({_UNIT_PATTERN}|utc|local))*"
    rf"|{_UNIT_PATTERN}"
)
_ROW_NUMBER_LABEL = re.compile(r"|n|no|nr|row|line|index|idx|samples?(_?(no|nr|number|index))?|unnamed_\d+")
_MAX_LABEL_CHARS = 80

_TREND_PERIODS_S = (5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1800, 3600)
_MAX_ECG_STEP_DAYS = 1e-6
_SERIAL_DAYS_OF_1970 = (EXCEL_SERIAL_1970, 719_529)  # In a spreadsheet and in MATLAB.
_MAX_DAYS_SINCE_1970 = 47_000
# To hide who a patient is, dates are often moved a century or two ahead.
_MAX_SHIFTED_DAYS_SINCE_1970 = 110_000


class RowError(Exception):
    """A fault in a table's times. The reader of the file's format turns it into a ReadError that names the place."""

    def __init__(self, reason: str, row: int | None = None) -> None:
        self.reason = reason
        self.row = row


@dataclass(frozen=True)
class TimeScale:
    """The unit and the origin of a numeric time column. Bookmarks store these fields."""

    unit_us: float = 1.0
    zero: float = 0.0  # The number that stands for the start of 1970, if the column gives a clock.

    def stamps_us(self, numbers: Floats) -> Floats:
        """Convert the column's numbers to microseconds."""
        return (np.clip(numbers, -MAX_MAGNITUDE, MAX_MAGNITUDE) - self.zero) * self.unit_us


@dataclass
class TimeAxis:
    """Converts a table's stamps to times that rise through midnight and clock changes. Bookmarks store these fields."""

    notation: TimeNotation
    has_clock: bool  # Whether the stamps have dates.
    is_local: bool = False
    wrap_us: int = 0  # Times without a date start again after this long.
    clock: WallClock = field(default_factory=WallClock)
    first_us: float | None = None  # The first stamp.
    latest_us: float | None = None  # The latest time so far.

    def convert(self, stamps: SpillBuffer, zone: tzinfo) -> SpillBuffer:
        """Return the times of the next rows. Raises RowError."""
        before = deepcopy(self)
        times = self._convert_once(stamps, zone)
        if self.clock.turns_us != before.clock.turns_us:
            # Some rows proved to be in the second occurrence of a repeated hour, so all are converted again.
            before.clock.turns_us = self.clock.turns_us
            self.clock = before.clock
            self.latest_us = before.latest_us
            times = self._convert_once(stamps, zone)
        return times

    def start_after(self, stamps: SpillBuffer, after_us: int, zone: tzinfo) -> None:
        """Resolve a start in an hour that the clock shows twice, from a time that is known to be just before it."""
        if not self.is_local or not len(stamps):
            return
        local_us = float(stamps.column(0, 0, 1)[0])
        if is_valid_time(local_us):
            start_us = wall_to_utc_us(round(local_us), zone)
            if is_second_fold(start_us, fold_offset_us(start_us, zone), after_us):
                self.clock.start_in_second_occurrence(local_us, zone)

    def check_range(self, stamps_us: Floats, first_row: int) -> None:
        """Raise RowError for a stamp that is missing or too far from the table's first."""
        if self.first_us is None:
            self.first_us = float(stamps_us[0])
        low_us = self.first_us - MAX_DURATION_US
        high_us = self.first_us + MAX_DURATION_US
        if not (
            is_valid_time(low_us) and is_valid_time(high_us) and low_us <= stamps_us.min() <= stamps_us.max() <= high_us
        ):
            reason = f"the time is missing, or not within {MAX_DAYS} days of the first. Fix or remove the row."
            raise RowError(reason, first_row + int(np.argmin((stamps_us >= low_us) & (stamps_us <= high_us))))

    def _convert_once(self, stamps: SpillBuffer, zone: tzinfo) -> SpillBuffer:
        times = SpillBuffer(1)
        for block in stamps.blocks():
            stamps_us = block[:, 0]
            self.check_range(stamps_us, len(times))
            times_us = self.clock.to_utc(stamps_us, zone) if self.is_local else self._unwrap(stamps_us)
            self._check_order(times_us, len(times))
            times.append(times_us)
        return times

    def _unwrap(self, stamps_us: Floats) -> Floats:
        if not self.wrap_us:
            return stamps_us
        steps_us = np.diff(stamps_us, prepend=stamps_us[0] if self.latest_us is None else self.latest_us)
        wraps: Floats = np.cumsum(np.maximum(np.rint(-steps_us / self.wrap_us), 0))
        return stamps_us + self.wrap_us * wraps

    def _check_order(self, times_us: Floats, first_row: int) -> None:
        """Raise RowError where the times step back too far, and keep `latest_us` up to date."""
        if times_us[0] >= (self.latest_us or times_us[0]) and np.all(times_us[1:] >= times_us[:-1]):
            self.latest_us = float(times_us[-1])
            return
        previous_us = times_us[0] if self.latest_us is None else self.latest_us
        reached_us = np.maximum.accumulate(np.append(previous_us, times_us))
        late_rows = np.flatnonzero(reached_us[1:] - times_us > MAX_STEP_BACK_US)
        if len(late_rows):
            row = int(late_rows[0])
            step_back_s = (reached_us[row] - times_us[row]) / SECOND_US
            advice = "Put the rows in order, or split the file here."
            if 1200 < step_back_s <= 3610 and self.is_local:
                advice = f"If the clocks went back, give their zone with --timezone. If not: {advice.lower()}"
            raise RowError(f"the time is {step_back_s:,.0f} s earlier than in a row before. {advice}", first_row + row)
        self.latest_us = float(reached_us[-1])


def detect_time_scale(
    heading: str, numbers: Floats, signal: Floats, has_ecg: bool, options: ReadOptions
) -> tuple[TimeScale, TimeAxis, list[str]]:
    """Detect what a numeric time column stands for, and return notes on what was assumed. Raises RowError.

    `numbers` are the first values of the time column, and `signal` those of the first signal.
    """
    numbers = numbers[np.abs(numbers) < MAX_MAGNITUDE]
    if not len(numbers):
        raise RowError("its time column is empty. Fill it, or remove it and give --rate.")
    if is_descending(numbers):
        numbers = numbers[::-1]
    given_unit = options.unit_for(heading)
    if given_unit and not parse_time_unit_us(given_unit):
        raise RowError(f"--unit gives its times the unit {quote_text(given_unit)}. Use s, ms, us, min, h or days.")
    stated_us = parse_time_unit_us(given_unit or heading)
    first = float(np.median(numbers[:9]))
    step = _typical_step(numbers)

    max_days = _MAX_SHIFTED_DAYS_SINCE_1970 if "date" in _slug(heading) else _MAX_DAYS_SINCE_1970
    for zero in _SERIAL_DAYS_OF_1970:
        if 0 < first - zero < max_days and (stated_us == DAY_US or (not stated_us and _are_days(heading, step))):
            return TimeScale(DAY_US, zero), TimeAxis("days", has_clock=True, is_local=not is_utc_label(heading)), []
    for unit_us in [stated_us] if stated_us else (1e6, 1e3, 1.0, 1e-3):
        if UNIX_TIME_RANGE_S[0] < first * unit_us / SECOND_US < UNIX_TIME_RANGE_S[1]:
            return TimeScale(unit_us), TimeAxis("count", has_clock=True), []
    if stated_us == DAY_US:
        return TimeScale(DAY_US), TimeAxis("days", has_clock=False), []
    if stated_us:
        return TimeScale(stated_us), TimeAxis("count", has_clock=False), []
    if has_day_steps(numbers) and (step < _MAX_ECG_STEP_DAYS or not has_ecg):
        return _day_fraction_scale(heading, first)
    unit_us = _guess_elapsed_unit_us(heading, step, signal, has_ecg, options)
    note = f"Its times state no unit, and were taken as {'s' if unit_us == SECOND_US else 'ms'}."
    return TimeScale(unit_us), TimeAxis("count", has_clock=False), [note]


def has_day_steps(numbers: Floats) -> bool:
    """Whether the numbers step as days do in a waveform or a trend. As seconds, they would give an impossible rate."""
    lag = min(max(len(numbers) // 8, 1), 100)
    steps = np.abs(numbers[lag:] - numbers[:-lag])
    if not len(steps):
        return False
    step_s = float(np.median(steps)) / lag * DAY_S
    return 0 < step_s < 2.1 or any(abs(step_s / period_s - 1) < 0.015 for period_s in _TREND_PERIODS_S)


def is_time_label(label: str) -> bool:
    """Whether a column's label names a time or a date."""
    return bool(_TIME_LABEL.fullmatch(_slug(label)))


def is_row_number_label(label: str) -> bool:
    """Whether a column's label is empty, or names row numbers or sample numbers."""
    return bool(_ROW_NUMBER_LABEL.fullmatch(_slug(label)))


def is_utc_label(label: str) -> bool:
    """Whether a column's label says that its times are in UTC."""
    return "utc" in _slug(label).split("_")


def parse_time_unit_us(text: str | None) -> float | None:
    """Return the length of the time unit that ends a heading or a value of --unit, if one does."""
    last_word = _slug(text or "").rpartition("_")[2]
    return next((unit_us for names, unit_us in TIME_UNITS_US.items() if re.fullmatch(names, last_word)), None)


def is_descending(stamps: Floats) -> bool:
    """Whether the stamps mostly fall. Midnight and a clock change may step the other way."""
    return bool(np.sum(stamps[1:] < stamps[:-1]) > 2 * np.sum(stamps[1:] > stamps[:-1]))


def is_newest_first(stamps: SpillBuffer) -> bool:
    """Whether a table's newest row comes first. Raises RowError if that leaves the order of some rows unknown."""
    if not len(stamps):
        return False
    first_stamps = next(stamps.blocks())[:, 0]
    if not is_descending(first_stamps):
        return False
    # Sorting keeps the order of rows that share a time, and writing backwards does not.
    if np.mean(first_stamps[1:] == first_stamps[:-1]) > 0.01:
        advice = "Export it with its oldest row first."
        raise RowError(f"its newest row comes first and rows share their times, so their order is lost. {advice}")
    return True


@contextmanager
def locate_row_errors(path: Path, find_line: Callable[[int], int | None] = lambda row: None) -> Iterator[None]:
    """Turn a RowError into a ReadError that names the line, or the row if `find_line` does not know its line."""
    try:
        yield
    except RowError as error:
        if error.row is None:
            raise read_error(path, error.reason) from None
        line = find_line(error.row)
        place = f"in row {error.row + 1:,} of its data, " if line is None else ""
        raise read_error(path, place + error.reason, line) from None


@contextmanager
def count_rows_from_end(row_count: int) -> Iterator[None]:
    """Give a RowError in reversed rows its place in the file."""
    try:
        yield
    except RowError as error:
        row = None if error.row is None else row_count - 1 - error.row
        raise RowError(error.reason.replace("a row before", "a row below"), row) from None


def _slug(label: str) -> str:
    return re.sub(r"[\W_]+", "_", label[:_MAX_LABEL_CHARS].casefold()).strip("_")


def _typical_step(numbers: Floats) -> float:
    """Return the median step. If rows share their values, it is measured over many rows."""
    steps = np.diff(numbers)
    if not len(steps):
        return 0.0
    if np.all(steps != 0):
        return float(np.median(steps))
    lag = max(len(numbers) // 8, 1)
    return float(np.median(numbers[lag:] - numbers[:-lag])) / lag


def _are_days(heading: str, step: float) -> bool:
    """Whether a column with no stated unit is in days. In seconds, so small a step would give an impossible rate."""
    minutes = step * 1440
    is_whole_minutes = step < 0.05 and abs(minutes - round(minutes)) < 0.02
    is_round_decimal = step < 0.05 and abs(step * 1e4 - round(step * 1e4)) <= 0.01
    return "date" in _slug(heading) or step < 4e-4 or (is_whole_minutes and not is_round_decimal)


def _day_fraction_scale(heading: str, first: float) -> tuple[TimeScale, TimeAxis, list[str]]:
    """Interpret a column of days that gives no date. It must start within day 0."""
    if not 0 <= first < 1:
        advice = f"Fix the dates, or give --unit {heading or '1'}=days to read it with no clock."
        raise RowError(f"its times step like serial days, but day {first:,.0f} is no likely date. {advice}")
    note = "Its times state no unit, and were taken as parts of a day."
    return TimeScale(DAY_US), TimeAxis("days", has_clock=False, wrap_us=DAY_US), [note]


def _guess_elapsed_unit_us(heading: str, step: float, signal: Floats, has_ecg: bool, options: ReadOptions) -> float:
    """Choose between s and ms for elapsed times with no stated unit. Raises RowError if both are plausible."""
    second_us = 1e6
    millisecond_us = 1e3
    for unit_us in (second_us, millisecond_us):
        if options.rate_hz and abs(step * unit_us * options.rate_hz / second_us - 1) < 0.05:
            return unit_us
    if step < 0.45:
        return second_us
    # Steps of 1 beside an ECG are as likely to be its sample numbers.
    if (has_ecg and step != 1) or (step >= 250 and step % 250 == 0):
        return millisecond_us
    if has_ecg or (step <= 50 and _is_pulsatile(signal, step)):
        advice = f"Give --unit {heading or '1'}=s or =ms, or the rows per second with --rate."
        raise RowError(f"its times rise by {step:g} a row, in a unit that is not stated. {advice}")
    return second_us


def _is_pulsatile(values: Floats, step_ms: float) -> bool:
    """Whether the values would be a pressure waveform if their times were in ms."""
    values = values[np.abs(values) < MAX_MAGNITUDE]
    if len(values) < 20 or not np.ptp(values):
        return False
    is_smooth = np.diff(values).std() < 0.6 * values.std()
    mean_crossings = np.count_nonzero(np.diff(values > values.mean()))
    return bool(is_smooth and mean_crossings >= 0.8 * len(values) * step_ms / 1000)
