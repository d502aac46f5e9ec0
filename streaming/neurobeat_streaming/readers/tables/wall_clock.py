"""Turns blocks of local wall-clock stamps into UTC, through both clock changes."""

from bisect import bisect_left
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from functools import lru_cache

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.clock import DAY_US, epoch_us, moment_of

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
