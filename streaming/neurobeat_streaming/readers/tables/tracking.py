"""Lays stamped rows out as evenly spaced runs, a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.tables.pace import Notation, Pace, Rows, guessed, refined, stamps_at, ticks_of

_LARGEST_DRIFT_US = 20_000
_JUDGED_ROWS = 4096
_MOST_CHANGES = 20  # Of pace, in one block.


@dataclass(frozen=True)
class Run:
    rows: range
    start_us: float
    period_us: float

    @property
    def rate_hz(self) -> float:
        return float(f"{SECOND_US / self.period_us:.14g}")


@dataclass
class Tracker:
    """A run lasts until a gap. If the stamps drift away from it, the next run goes on from its end at a truer rate."""

    pace: Pace
    notation: Notation
    origin_us: float = 0.0  # Of the current run.
    period_us: float = 0.0
    count: int = 0
    tick_us: float | None = None  # The latest stamp, and how many rows have had it.
    tick_rows: int = 0

    @property
    def end_us(self) -> float:
        return self.origin_us + self.count * self.period_us

    def runs(self, stamps_us: Floats, first_row: int) -> Iterator[Run]:
        """A row that repeats a time already covered is in no run."""
        ticks = ticks_of(stamps_us)
        for _ in range(_MOST_CHANGES):
            if not (change := self._change(stamps_us, ticks)):
                break
            yield from self._runs(stamps_us[: change[0]], ticks[ticks < change[0]], first_row)
            stamps_us, first_row, self.pace = stamps_us[change[0] :], first_row + change[0], change[1]
            self.tick_us, ticks = None, ticks_of(stamps_us)
        yield from self._runs(stamps_us, ticks, first_row)

    def _change(self, stamps_us: Floats, ticks: Rows) -> tuple[int, Pace] | None:
        """Where the pace stops fitting nearly every other row, and the one that fits from there."""
        breaks, _ = self._misfits(ticks, stamps_at(stamps_us, ticks))
        if not len(crowded := np.flatnonzero(breaks[8:] - breaks[:-8] <= 24)):
            return None
        row = int(ticks[breaks[crowded[0]]])
        if not (pace := guessed(judged := stamps_us[row : row + _JUDGED_ROWS], self.notation)):
            return None
        pace = refined(pace, [judged])
        ratio = pace.period_us / self.pace.period_us
        # In a trend, rows that are further apart are only rows that are missing.
        is_other = ratio < 0.99 or (ratio > 1.01 and self.pace.period_us < SECOND_US)
        return (row, pace) if pace.is_sure and (is_other or pace.quantum_us > 1.5 * self.pace.quantum_us) else None

    def _misfits(self, ticks: Rows, times_us: Floats) -> tuple[Rows, Floats]:
        """The ticks whose next step does not fit the pace, and by how much."""
        unexplained_us = np.diff(times_us) - np.diff(ticks) * self.pace.period_us
        breaks = np.flatnonzero(np.abs(unexplained_us) > self.pace.tolerance_us)
        return breaks, unexplained_us[breaks]

    def _runs(self, stamps_us: Floats, ticks: Rows, first_row: int) -> Iterator[Run]:
        if not len(stamps_us):
            return
        times_us, goes_on = stamps_at(stamps_us, ticks), self.tick_us is not None
        if self.tick_us is not None:
            again = int(times_us[0] == self.tick_us)
            ticks, times_us = np.append(-self.tick_rows, ticks[again:]), np.append(self.tick_us, times_us[again:])
        self.tick_us, self.tick_rows = float(times_us[-1]), len(stamps_us) - int(ticks[-1])
        for first, stop in pairwise([*self._starts(ticks, times_us, goes_on), len(ticks)]):
            end_row = int(ticks[stop]) if stop < len(ticks) else len(stamps_us)
            rows = range(max(int(ticks[first]), 0), end_row if self.pace.is_coarse else int(ticks[stop - 1]) + 1)
            is_new = first > 0 or not goes_on
            # The first stamp of a stretch says little if several rows share each stamp.
            firm = slice(first + (not is_new or (self.pace.is_coarse and stop - first > 1)), stop)
            due_us = times_us[firm] - self.pace.lead_us + self.pace.blur_us / 2
            if is_new:
                rows = self._begin(rows, ticks[firm], due_us)
            for run in self._extend(rows, ticks[firm], due_us):
                yield Run(range(first_row + run.rows.start, first_row + run.rows.stop), run.start_us, run.period_us)

    def _starts(self, ticks: Rows, times_us: Floats, goes_on: bool) -> list[int]:
        (breaks, misfits_us), starts = self._misfits(ticks, times_us), [0]
        for tick, misfit_us in zip(breaks.tolist(), misfits_us.tolist(), strict=True):
            is_first = tick == starts[-1] and (tick > 0 or not goes_on)
            if not (is_first and self.pace.is_coarse and 0 < misfit_us < self.pace.quantum_us):
                starts.append(tick + 1)
        return starts

    def _begin(self, rows: range, ticks: Rows, due_us: Floats) -> range:
        pace, origins_us = self.pace, due_us - (ticks - rows.start) * self.pace.period_us
        if np.ptp(origins_us) > _LARGEST_DRIFT_US + pace.tolerance_us:
            origins_us = origins_us[:64]
        low_us, high_us = origins_us.max() - pace.blur_us / 2 - 1, origins_us.min() + pace.blur_us / 2 + 1
        if pace.is_coarse and ticks[0] == rows.start:
            high_us += max(pace.quantum_us - len(rows) * pace.period_us, 0)
        middle_us = float((low_us + high_us) / 2 if low_us <= high_us else origins_us.mean())
        round_us = (round(middle_us / size) * size for size in (1e7, 1e6, pace.period_us, 1e4, 1e3))
        origin_us = next((one for one in round_us if low_us <= one <= high_us), middle_us)
        early_us = self.end_us - origin_us if self.count else 0.0
        if pace.is_coarse and 0 < early_us <= pace.quantum_us:
            origin_us, early_us = self.end_us, 0.0
        spare = max(round(early_us / pace.period_us - 0.01), 0)
        self.origin_us, self.period_us, self.count = origin_us + spare * pace.period_us, pace.period_us, 0
        if spare >= len(rows):
            # Still within time that is covered: the run's end must not fall back.
            self.origin_us, self.count, self.tick_us = (
                self.origin_us - pace.period_us,
                1,
                None if rows else self.tick_us,
            )
        return rows[spare:]

    def _extend(self, rows: range, ticks: Rows, due_us: Floats) -> Iterator[Run]:
        if not rows:
            return
        due_us, ticks = due_us[(first := np.searchsorted(ticks, rows.start)) :], ticks[first:]
        ahead_us = due_us - self.end_us - (ticks - rows.start) * self.period_us
        allowed_us = _LARGEST_DRIFT_US + self.pace.tolerance_us
        if len(ticks) > 1 and np.abs(ahead_us).max() > allowed_us:
            slope_us = float(np.clip(ahead_us[-1] / (ticks[-1] - rows.start), -self.period_us / 4, self.period_us / 4))
            if len(ticks) > 16 and np.abs(ahead_us - (ticks - rows.start) * slope_us).max() > allowed_us:
                half = len(ticks) // 2
                yield from self._extend(range(rows.start, ticks[half]), ticks[:half], due_us[:half])
                yield from self._extend(range(ticks[half], rows.stop), ticks[half:], due_us[half:])
                return
            self.origin_us, self.period_us, self.count = self.end_us, self.period_us + slope_us, 0
        yield Run(rows, self.end_us, self.period_us)
        self.count += len(rows)
