"""Makes a table's stamps into times that rise: through midnight, and through a clock change."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.clock import is_repeat, is_time, repeat_us, utc_us
from neurobeat_streaming.readers.errors import refusal
from neurobeat_streaming.readers.source import LONGEST_DAYS, LONGEST_US
from neurobeat_streaming.readers.tables.pace import Notation
from neurobeat_streaming.readers.tables.wall_clock import LONGEST_STEP_BACK_US, WallClock
from neurobeat_streaming.readers.text.spool import Spool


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
        raise refusal(path, place + error.reason, line) from None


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

    def times(self, stamps: Spool, zone: tzinfo) -> Spool:
        """The times of the next rows. Raises RowError."""
        before = deepcopy(self)
        times = self._pass(stamps, zone)
        if self.clock.turns_us != before.clock.turns_us:
            before.clock.turns_us = self.clock.turns_us
            self.clock, self.latest_us = before.clock, before.latest_us
            times = self._pass(stamps, zone)
        return times

    def _pass(self, stamps: Spool, zone: tzinfo) -> Spool:
        times = Spool(1)
        for block in stamps.blocks():
            self.check_range(block[:, 0], len(times))
            times_us = self.clock.utc(block[:, 0], zone) if self.is_local else self._unwrapped(block[:, 0])
            self._check_order(times_us, len(times))
            times.append(times_us)
        return times

    def start_after(self, stamps: Spool, after_us: int, zone: tzinfo) -> None:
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
        low_us, high_us = self.first_us - LONGEST_US, self.first_us + LONGEST_US
        if not (is_time(low_us) and is_time(high_us) and low_us <= stamps_us.min() <= stamps_us.max() <= high_us):
            reason = f"the time is missing, or not within {LONGEST_DAYS} days of the first. Fix or remove the row."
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
