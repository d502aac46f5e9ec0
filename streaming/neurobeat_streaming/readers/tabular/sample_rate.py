"""Finds the period of rows from their stamps, which may be rounded more coarsely than that, or may jitter.

Lays stamped rows out as evenly spaced runs, a block at a time.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.timezones import DAY_US

Notation = Literal["days", "text", "count"]
Rows = NDArray[np.intp]

_DAY_QUANTA_US = [DAY_US / 10**decimals for decimals in range(3, 11)]
_QUANTA_US = [60e6, *(10.0**power for power in range(6, 0, -1))]
_FINEST_US = 2.0
_SLOW_US = 0.9 * SECOND_US
_LONGEST_HOLD_US = 60 * SECOND_US
_LONGEST_PERIOD_US = 3600 * SECOND_US


@dataclass(frozen=True)
class Pace:
    """Stamps are multiples of `quantum_us`, and lie at most `lead_us` ahead of their row's true time."""

    period_us: float
    quantum_us: float = _FINEST_US
    lead_us: float = _FINEST_US / 2
    jitter_us: float = 0.0
    is_sure: bool = True

    @property
    def is_coarse(self) -> bool:
        return self.quantum_us > self.period_us

    @property
    def blur_us(self) -> float:
        """How well the time of a row is known, if its stamp differs from the one before."""
        return min(self.quantum_us, self.period_us)

    @property
    def tolerance_us(self) -> float:
        # Any error in the period adds up over the rows that share a stamp.
        rounding_us = (1.2 if self.is_coarse else 1.01) * self.blur_us + _FINEST_US
        return max(min(self.period_us, SECOND_US) / 2, rounding_us, self.jitter_us)


def ticks_of(stamps_us: Floats) -> Rows:
    """The rows whose stamp is new."""
    return np.flatnonzero(np.append(True, stamps_us[1:] != stamps_us[:-1]))


def stamps_at(stamps_us: Floats, ticks: Rows) -> Floats:
    return stamps_us if len(ticks) == len(stamps_us) else stamps_us[ticks]


def guessed(stamps_us: Floats, notation: Notation, grid_us: float = 0.0) -> Pace | None:
    """None if the stamps are too few. `grid_us` is the period of the rows that these were picked from."""
    ticks = ticks_of(stamps_us)
    steps, counts = np.diff(stamps_us[ticks]), np.diff(ticks)
    if not (steps > 0).any():
        return None
    quantum, usual = _quantum_us(steps[:2000], notation), _low(steps[steps > 0], 0.5)
    is_cut = notation == "text" or (notation == "count" and quantum >= SECOND_US)
    if _is_pattern(counts > 1) or (notation == "days" and usual < 1.5 * quantum and (counts > 1).any()):
        return _of_repeats(steps, counts, usual, 0.0 if is_cut or usual > 1.5 * quantum else usual / 2)
    steps = steps[steps > 0]
    # Serial days are often made from times that were rounded to a millisecond first.
    grid_us = grid_us or (1000 if notation == "days" else 0)
    if grid_us >= 3 * quantum and np.mean(np.abs(np.abs(steps - usual) - grid_us) <= 1.5 * quantum) > 0.1:
        quantum += grid_us
    elif notation != "days" and (
        quantum >= SECOND_US or (usual < 1.5 * quantum and not _is_pattern(steps > 1.5 * usual))
    ):
        quantum = _FINEST_US  # The stamps are exact, and a longer step is a missing row.
    return _of_steps(steps, usual, quantum)


def _low(values: Floats | Rows, share: float) -> float:
    return float(np.quantile(values, share, method="lower"))


def _quantum_us(steps_us: Floats, notation: Notation) -> float:
    """One step may be off, as an hour is no whole number of serial days' last digit."""
    quanta = _DAY_QUANTA_US if notation == "days" else _QUANTA_US
    fitting = (
        size
        for size in quanta
        if np.count_nonzero(np.abs(steps_us - np.rint(steps_us / size) * size) > 1.5) <= (len(steps_us) > 1)
    )
    return next(fitting, _FINEST_US)


def _is_pattern(flags: NDArray[np.bool_]) -> bool:
    """Rounding makes its odd steps at even intervals, and lost or doubled rows do not."""
    spacings = np.diff(np.flatnonzero(flags))
    is_even = len(spacings) > 2 and np.mean(np.abs(spacings - np.median(spacings)) <= 1) > 0.9
    return bool(flags.mean() > 0.45 or (is_even and flags.mean() > 0.01))


def _of_repeats(steps: Floats, counts: Rows, quantum: float, lead: float) -> Pace | None:
    is_next = (steps > 0) & (steps < 1.5 * quantum)
    whole = is_next & np.append(False, is_next[:-1])
    if not whole.any():
        return None
    whole &= np.abs(counts - _low(counts[whole], 0.5)) <= 2
    pace = Pace(float(steps[whole].sum() / counts[whole].sum()), quantum, lead)
    return replace(pace, jitter_us=_jitter_us((steps - counts * pace.period_us)[is_next], pace))


def _of_steps(steps: Floats, usual: float, quantum: float) -> Pace:
    least = _low(steps, 0.05)
    multiples = np.rint(steps / least)
    is_grid = least > 4 * quantum and np.mean(np.abs(steps - multiples * least) <= quantum * (1 + multiples)) > 0.9
    usual = least if is_grid else usual
    near = np.abs(steps - usual) <= max(1.01 * quantum, min(0.45 * usual, 2 * SECOND_US))
    pace = Pace(float(steps[near].mean()), quantum, quantum / 2)
    if usual > _SLOW_US and ((not is_grid and near.mean() < 0.7) or usual > _LONGEST_PERIOD_US):
        # Values taken at odd times: each stands alone.
        return replace(pace, period_us=min(max(round(steps.min(), -6), SECOND_US), _LONGEST_HOLD_US))
    if not is_grid and near.mean() < 0.95 and len(steps) >= 256:
        # A logger stamps rows as they arrive, in bursts.
        period = float(np.median(steps[: len(steps) // 128 * 128].reshape(-1, 128).mean(axis=1)))
        if np.mean(steps < 0.55 * period) > 0.05:
            return replace(pace, period_us=period, jitter_us=2 * _low(np.abs(steps - period), 0.995))
    return replace(pace, jitter_us=_jitter_us(steps - pace.period_us, pace))


def _jitter_us(unexplained_us: Floats, pace: Pace) -> float:
    """Jitter also makes steps short, which a gap never does."""
    return 3 * max(-float(np.quantile(unexplained_us, 0.03, method="higher")) - pace.blur_us, 0.0)


def refined(pace: Pace, blocks: Iterable[Floats]) -> Pace:
    """The period over all unbroken stretches, as the roundest figure that the stamps allow."""
    span_us, rows, stretches = 0.0, 0, 0
    fitted, was_kept = False, False
    for steps, counts in _steps(blocks):
        fits = np.abs(steps - counts * pace.period_us) <= pace.tolerance_us
        # After a gap, only some of the rows that share the first stamp are there.
        kept = fits & np.append(fitted, fits[:-1]) if pace.is_coarse else fits
        span_us, rows = span_us + float(steps.sum(where=kept)), rows + int(counts.sum(where=kept))
        stretches += int(np.count_nonzero(np.diff(kept, prepend=was_kept) & kept))
        fitted, was_kept = fits[-1], kept[-1]
    if span_us <= 0:
        return replace(pace, is_sure=False)
    # A lost row or two can hide in rounded stamps, and is no reason to doubt a round rate.
    doubt_us = max(
        (pace.blur_us + pace.jitter_us + _FINEST_US) * min(stretches, 2 * math.sqrt(stretches)),
        min(1e4, 1e-5 * span_us),
    )
    is_slow, doubt = pace.period_us > _SLOW_US, doubt_us / span_us
    is_sure = (rows >= 2 and doubt < 0.02) if is_slow else (rows >= 50 and doubt < 0.002)
    return replace(pace, period_us=_roundest_us(span_us / rows, doubt), is_sure=is_sure)


def _steps(blocks: Iterable[Floats]) -> Iterator[tuple[Floats, Rows]]:
    """From each new stamp to the next: the time, and the number of rows."""
    latest_us, latest_row = np.empty(0), np.empty(0, np.intp)
    for stamps_us in blocks:
        ticks = ticks_of(stamps_us)[int(stamps_us[0] in latest_us) :]
        times_us, ticks = np.append(latest_us, stamps_at(stamps_us, ticks)), np.append(latest_row, ticks)
        latest_us, latest_row = times_us[-1:], ticks[-1:] - len(stamps_us)
        if len(ticks) > 1:
            yield np.diff(times_us), np.diff(ticks)


def _roundest_us(period_us: float, doubt: float) -> float:
    def rounded(value: float, digits: int) -> float:
        return float(f"{value:.{digits}g}")

    rate_hz, period_s = SECOND_US / period_us, period_us / SECOND_US
    whole = [rounded(max(rate_hz, period_s), digits) for digits in (1, 2)] + [round(max(rate_hz, period_s))]
    periods_s = [1 / value if rate_hz > 1 else value for value in whole]
    for digits in range(1, 5):
        periods_s += [rounded(period_s, digits), 1 / rounded(rate_hz, digits)][:: -1 if rate_hz > 1 else 1]
    return SECOND_US * next((one for one in periods_s if abs(one - period_s) <= doubt * period_s), period_s)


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
