"""The conversion of blocks of local wall-clock times to UTC, through both daylight saving time (DST) transitions."""

from bisect import bisect_left
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from functools import lru_cache

import numpy as np

from neurobeat_streaming.core.chunks import DAY_US, SECOND_US, Floats
from neurobeat_streaming.readers.timezones import datetime_to_us, us_to_datetime

MAX_STEP_BACK_US = 10 * SECOND_US  # A longer step back is a clock change or an error.

_ROUNDING_US = 2 * SECOND_US  # A timestamp can be rounded across a transition.
_MIN_GAP_US = 61 * SECOND_US


@dataclass(frozen=True)
class _Transition:
    """A change of a zone's UTC offset."""

    at_us: int
    offset_before_us: int
    offset_after_us: int


@dataclass
class WallClock:
    """Converts a table's local times to UTC, a block at a time. Bookmarks store these fields.

    When the clocks go back, an hour occurs twice. Rows enter its second occurrence where their times step back. Rows
    that leave the hour without a step back were in the second occurrence since their last gap, or since the start of
    the file. That shows only afterwards, so it is entered in `turns_us` for a second pass.
    """

    latest_us: float | None = None  # The local time of the latest row.
    passed_us: int | None = None  # The latest transition back that the rows have passed.
    gap_us: float | None = None  # The local time at which the latest gap in the repeated hour ended.
    # For a transition, the local time from which the rows are in the second occurrence of the hour.
    turns_us: dict[int, float] = field(default_factory=dict)

    def to_utc(self, local_us: Floats, zone: tzinfo) -> Floats:
        """Convert the next block of local times."""
        from_us = local_us.min() - 2 * DAY_US
        to_us = local_us.max() + 2 * DAY_US
        times_us = local_us - _utc_offset_us(zone, from_us)
        for year in range(us_to_datetime(from_us).year, us_to_datetime(to_us).year + 1):
            for transition in _find_transitions(zone, year):
                if not from_us < transition.at_us <= to_us:
                    continue
                shift_us = transition.offset_after_us - transition.offset_before_us
                if shift_us > 0:
                    middle_of_skipped_hour_us = transition.at_us + transition.offset_before_us + shift_us / 2
                    times_us[local_us >= middle_of_skipped_hour_us] -= shift_us
                else:
                    times_us[self._first_row_after(transition, local_us) :] -= shift_us
        self.latest_us = float(local_us[-1])
        return times_us

    def start_in_second_occurrence(self, local_us: float, zone: tzinfo) -> None:
        """Record that the first row, at this local time, is in the second occurrence of a repeated hour."""
        transitions = _find_transitions(zone, us_to_datetime(local_us).year)
        self.turns_us = {one.at_us: local_us for one in transitions if abs(one.at_us - local_us) < DAY_US}

    def _first_row_after(self, transition: _Transition, local_us: Floats) -> int:
        """Return the first row that comes after the clocks went back, or the number of rows if none does."""
        if self.passed_us is not None and transition.at_us <= self.passed_us:
            return 0
        hour_start_us = transition.at_us + transition.offset_after_us
        hour_end_us = transition.at_us + transition.offset_before_us
        steps_us = np.diff(local_us, prepend=-np.inf if self.latest_us is None else self.latest_us)
        is_in_hour = (local_us >= hour_start_us - _ROUNDING_US) & (local_us <= hour_end_us + _ROUNDING_US)
        steps_back = is_in_hour & (steps_us < -MAX_STEP_BACK_US)
        is_past_hour = local_us >= np.where(steps_us > _MIN_GAP_US, hour_end_us, hour_end_us + _ROUNDING_US)
        is_after = steps_back | is_past_hour | (local_us >= self.turns_us.get(transition.at_us, np.inf))
        first = int(is_after.argmax()) if is_after.any() else len(local_us)

        typical_step_us = float(np.median(steps_us[1:1000])) if len(steps_us) > 1 else 0.0
        ends_gap = (is_in_hour | is_past_hour) & (steps_us > max(_MIN_GAP_US, 2.5 * typical_step_us))
        gaps = np.flatnonzero(ends_gap[: first + 1])
        if len(gaps):
            self.gap_us = float(local_us[gaps[-1]])
        if first < len(local_us):
            if not steps_back[first] and self.gap_us is not None:
                self.turns_us.setdefault(transition.at_us, self.gap_us)
            self.passed_us = transition.at_us
            self.gap_us = None
        return first


def _utc_offset_us(zone: tzinfo, time_us: float) -> int:
    offset = us_to_datetime(time_us).astimezone(zone).utcoffset()
    return round(offset.total_seconds()) * SECOND_US if offset else 0


@lru_cache(maxsize=16)
def _find_transitions(zone: tzinfo, year: int) -> list[_Transition]:
    """Find a zone's transitions in a year: first the day of each, and then its second by bisection."""
    start_us = datetime_to_us(datetime(year, 1, 1, tzinfo=UTC))
    end_us = datetime_to_us(datetime(year + 1, 1, 1, tzinfo=UTC))
    transitions = []
    for day_us in range(start_us, end_us, DAY_US):
        before_us = _utc_offset_us(zone, day_us)
        after_us = _utc_offset_us(zone, day_us + DAY_US)
        if before_us != after_us:
            seconds_us = range(day_us, day_us + DAY_US + 1, SECOND_US)
            index = bisect_left(seconds_us, True, key=lambda time_us: _utc_offset_us(zone, time_us) == after_us)
            transitions.append(_Transition(seconds_us[index], before_us, after_us))
    return transitions
