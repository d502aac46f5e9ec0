"""Sample rate estimation from a table's timestamps, and the splitting of its rows into evenly spaced runs.

The timestamps may jitter, or may be rounded more coarsely than the sample period, so that several rows share one.
A tick is a row whose timestamp differs from the one before it.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import DAY_US, HOUR_US, MINUTE_US, SECOND_US, Floats

# How a table writes its times: as serial days, as text, or as a count of some other unit. Bookmarks store these values.
TimeNotation = Literal["days", "text", "count"]
RowIndices = NDArray[np.intp]

# The resolutions that timestamps may have, from coarse to fine.
_SERIAL_DAY_QUANTA_US = [DAY_US / 10**decimals for decimals in range(3, 11)]
_DECIMAL_QUANTA_US = [float(MINUTE_US), *(10.0**power for power in range(6, 0, -1))]
_MIN_QUANTUM_US = 2.0
_QUANTUM_STEPS = 2000  # The resolution is judged from this many steps.

_SLOW_PERIOD_US = 0.9 * SECOND_US  # A longer period is that of numerics, and not of a waveform.
_MAX_HOLD_US = MINUTE_US  # An irregularly timed value lasts at most this long.
_MAX_PERIOD_US = HOUR_US
_BURST_ROWS = 128  # Bursts are averaged out over this many rows.

_MAX_DRIFT_US = 20_000
_RATE_CHANGE_ROWS = 4096  # A new rate is estimated from this many rows.
_MAX_RATE_CHANGES = 20  # In one block.
# The rate may have changed where this many breaks follow a break within this many ticks.
_CROWDED_BREAKS = 8
_CROWDED_TICKS = 24


@dataclass(frozen=True)
class SamplePeriod:
    """The period of a table's rows, and how exact their timestamps are. Bookmarks store these fields."""

    period_us: float
    quantum_us: float = _MIN_QUANTUM_US  # The resolution: timestamps are multiples of this.
    lead_us: float = _MIN_QUANTUM_US / 2  # A timestamp is at most this much later than its row's true time.
    jitter_us: float = 0.0
    is_sure: bool = True  # Whether there were enough rows to trust the estimate.

    @property
    def is_coarse(self) -> bool:
        """Whether several rows share a timestamp."""
        return self.quantum_us > self.period_us

    @property
    def uncertainty_us(self) -> float:
        """How well the time of a tick is known."""
        return min(self.quantum_us, self.period_us)

    @property
    def tolerance_us(self) -> float:
        """The largest error in a step between ticks that is not a gap."""
        # Any error in the period adds up over the rows that share a timestamp.
        rounding_us = (1.2 if self.is_coarse else 1.01) * self.uncertainty_us + _MIN_QUANTUM_US
        return max(min(self.period_us, SECOND_US) / 2, rounding_us, self.jitter_us)


@dataclass(frozen=True)
class RowRun:
    """Consecutive rows that are evenly spaced in time."""

    rows: range
    start_us: float
    period_us: float

    @property
    def rate_hz(self) -> float:
        """The sample rate, without floating-point noise in its last digits."""
        return float(f"{SECOND_US / self.period_us:.14g}")


def find_ticks(stamps_us: Floats) -> RowIndices:
    """Return the rows whose timestamp differs from the one before, and the first row."""
    return np.flatnonzero(np.append(True, stamps_us[1:] != stamps_us[:-1]))


def estimate_period(stamps_us: Floats, notation: TimeNotation, grid_us: float = 0.0) -> SamplePeriod | None:
    """Make a first estimate of the sample period. Return None if there are too few timestamps.

    If the timestamps are those of only some of a table's rows, `grid_us` is the period of all its rows.
    """
    ticks = find_ticks(stamps_us)
    steps_us = np.diff(stamps_us[ticks])
    row_counts = np.diff(ticks)
    if not (steps_us > 0).any():
        return None
    quantum_us = _find_quantum_us(steps_us[:_QUANTUM_STEPS], notation)
    typical_us = _lower_quantile(steps_us[steps_us > 0], 0.5)
    steps_by_quantum = typical_us < 1.5 * quantum_us

    is_shared = row_counts > 1
    if _is_regular_pattern(is_shared) or (notation == "days" and steps_by_quantum and is_shared.any()):
        is_floored = notation == "text" or (notation == "count" and quantum_us >= SECOND_US)
        lead_us = 0.0 if is_floored or typical_us > 1.5 * quantum_us else typical_us / 2
        return _period_from_shared_stamps(steps_us, row_counts, typical_us, lead_us)

    steps_us = steps_us[steps_us > 0]
    if not grid_us and notation == "days":
        grid_us = 1000  # Serial days are often made from times that were first rounded to a millisecond.
    is_off_by_grid = np.abs(np.abs(steps_us - typical_us) - grid_us) <= 1.5 * quantum_us
    if grid_us >= 3 * quantum_us and np.mean(is_off_by_grid) > 0.1:
        quantum_us += grid_us
    elif notation != "days" and (
        quantum_us >= SECOND_US or (steps_by_quantum and not _is_regular_pattern(steps_us > 1.5 * typical_us))
    ):
        quantum_us = _MIN_QUANTUM_US  # The timestamps are exact, and a longer step is a missing row.
    return _period_from_steps(steps_us, typical_us, quantum_us)


def refine_period(period: SamplePeriod, blocks: Iterable[Floats]) -> SamplePeriod:
    """Measure the period over all gapless stretches of the timestamps, and round it as far as they allow."""
    span_us = 0.0
    row_count = 0
    stretch_count = 0
    previous_fits = False
    previous_is_used = False
    for steps_us, row_counts in _tick_steps(blocks):
        fits = np.abs(steps_us - row_counts * period.period_us) <= period.tolerance_us
        # After a gap, only some of the rows that share the first timestamp are there.
        is_used = fits & np.append(previous_fits, fits[:-1]) if period.is_coarse else fits
        span_us += float(steps_us.sum(where=is_used))
        row_count += int(row_counts.sum(where=is_used))
        stretch_count += int(np.count_nonzero(np.diff(is_used, prepend=previous_is_used) & is_used))
        previous_fits = fits[-1]
        previous_is_used = is_used[-1]
    if span_us <= 0:
        return replace(period, is_sure=False)

    stretch_error_us = period.uncertainty_us + period.jitter_us + _MIN_QUANTUM_US
    span_error_us = stretch_error_us * min(stretch_count, 2 * math.sqrt(stretch_count))
    # A lost row or two can hide in rounded timestamps, and is no reason to doubt a round rate.
    span_error_us = max(span_error_us, min(1e4, 1e-5 * span_us))
    relative_error = span_error_us / span_us
    if period.period_us > _SLOW_PERIOD_US:
        is_sure = row_count >= 2 and relative_error < 0.02
    else:
        is_sure = row_count >= 50 and relative_error < 0.002
    return replace(period, period_us=_round_period_us(span_us / row_count, relative_error), is_sure=is_sure)


@dataclass
class RunBuilder:
    """Splits timestamped rows into evenly spaced runs, a block at a time. Bookmarks store these fields.

    A run lasts until a gap. If the timestamps drift away from it, the next run starts at its end, at a corrected rate.
    """

    pace: SamplePeriod  # The estimate for the rows in general.
    notation: TimeNotation
    # The start, the period and the number of rows of the current run.
    origin_us: float = 0.0
    period_us: float = 0.0
    count: int = 0
    # The latest timestamp, and the number of rows that have had it.
    tick_us: float | None = None
    tick_rows: int = 0

    @property
    def end_us(self) -> float:
        """When the next row of the current run is due."""
        return self.origin_us + self.count * self.period_us

    def push(self, stamps_us: Floats, first_row: int) -> Iterator[RowRun]:
        """Yield the runs in the next block of timestamps. A row whose time is already covered is in no run."""
        ticks = find_ticks(stamps_us)
        for _ in range(_MAX_RATE_CHANGES):
            change = self._find_rate_change(stamps_us, ticks)
            if change is None:
                break
            row, new_period = change
            yield from self._split_at_gaps(stamps_us[:row], ticks[ticks < row], first_row)
            self.pace = new_period
            self.tick_us = None
            stamps_us = stamps_us[row:]
            first_row += row
            ticks = find_ticks(stamps_us)
        yield from self._split_at_gaps(stamps_us, ticks, first_row)

    def _find_rate_change(self, stamps_us: Floats, ticks: RowIndices) -> tuple[int, SamplePeriod] | None:
        """Find the row from which the period keeps failing to fit, and the period that fits from there."""
        breaks, _ = self._find_breaks(ticks, _tick_times_us(stamps_us, ticks))
        crowded = np.flatnonzero(breaks[_CROWDED_BREAKS:] - breaks[:-_CROWDED_BREAKS] <= _CROWDED_TICKS)
        if not len(crowded):
            return None
        row = int(ticks[breaks[crowded[0]]])
        sample_us = stamps_us[row : row + _RATE_CHANGE_ROWS]
        period = estimate_period(sample_us, self.notation)
        if period is None:
            return None
        period = refine_period(period, [sample_us])
        ratio = period.period_us / self.pace.period_us
        # In a trend, rows that are further apart only show that some are missing.
        has_other_rate = ratio < 0.99 or (ratio > 1.01 and self.pace.period_us < SECOND_US)
        is_coarser = period.quantum_us > 1.5 * self.pace.quantum_us
        return (row, period) if period.is_sure and (has_other_rate or is_coarser) else None

    def _find_breaks(self, ticks: RowIndices, times_us: Floats) -> tuple[RowIndices, Floats]:
        """Return the index of each tick whose next step does not fit the period, and the error of that step."""
        residuals_us = np.diff(times_us) - np.diff(ticks) * self.pace.period_us
        breaks = np.flatnonzero(np.abs(residuals_us) > self.pace.tolerance_us)
        return breaks, residuals_us[breaks]

    def _split_at_gaps(self, stamps_us: Floats, ticks: RowIndices, first_row: int) -> Iterator[RowRun]:
        """Yield the runs in rows that have one rate."""
        if not len(stamps_us):
            return
        times_us = _tick_times_us(stamps_us, ticks)
        continues = self.tick_us is not None
        if self.tick_us is not None:
            # The last tick of the previous block goes in front, at a negative row.
            first_new = 1 if times_us[0] == self.tick_us else 0
            ticks = np.append(-self.tick_rows, ticks[first_new:])
            times_us = np.append(self.tick_us, times_us[first_new:])
        self.tick_us = float(times_us[-1])
        self.tick_rows = len(stamps_us) - int(ticks[-1])

        for first, stop in pairwise([*self._stretch_starts(ticks, times_us, continues), len(ticks)]):
            if not self.pace.is_coarse:
                stop_row = int(ticks[stop - 1]) + 1
            elif stop < len(ticks):
                stop_row = int(ticks[stop])
            else:
                stop_row = len(stamps_us)
            rows = range(max(int(ticks[first]), 0), stop_row)
            is_new = first > 0 or not continues
            # The first tick of a stretch says little if several rows share each timestamp.
            skips_first = not is_new or (self.pace.is_coarse and stop - first > 1)
            reliable = slice(first + 1 if skips_first else first, stop)
            true_times_us = times_us[reliable] - self.pace.lead_us + self.pace.uncertainty_us / 2
            if is_new:
                rows = self._start_run(rows, ticks[reliable], true_times_us)
            for run in self._extend_run(rows, ticks[reliable], true_times_us):
                yield RowRun(range(first_row + run.rows.start, first_row + run.rows.stop), run.start_us, run.period_us)

    def _stretch_starts(self, ticks: RowIndices, times_us: Floats, continues: bool) -> list[int]:
        """Return the index of the first tick of each gapless stretch."""
        breaks, residuals_us = self._find_breaks(ticks, times_us)
        starts = [0]
        for index, residual_us in zip(breaks.tolist(), residuals_us.tolist(), strict=True):
            is_first_of_stretch = index == starts[-1] and (index > 0 or not continues)
            # A stretch may start part of the way through the rows that share a timestamp.
            is_partial_tick = is_first_of_stretch and self.pace.is_coarse and 0 < residual_us < self.pace.quantum_us
            if not is_partial_tick:
                starts.append(index + 1)
        return starts

    def _start_run(self, rows: range, ticks: RowIndices, true_times_us: Floats) -> range:
        """Start a run after a gap, and return its rows without those whose times are already covered."""
        period_us = self.pace.period_us
        origin_us = self._estimate_origin_us(rows, ticks, true_times_us)
        overlap_us = self.end_us - origin_us if self.count else 0.0
        if self.pace.is_coarse and 0 < overlap_us <= self.pace.quantum_us:
            origin_us = self.end_us
            overlap_us = 0.0
        covered_rows = max(round(overlap_us / period_us - 0.01), 0)
        self.origin_us = origin_us + covered_rows * period_us
        self.period_us = period_us
        self.count = 0
        if covered_rows >= len(rows):
            # All the rows are within covered time, and the end of the run must not move back.
            self.origin_us -= period_us
            self.count = 1
            if rows:
                self.tick_us = None
        return rows[covered_rows:]

    def _estimate_origin_us(self, rows: range, ticks: RowIndices, true_times_us: Floats) -> float:
        """Return the roundest time for the first of the rows that agrees with all their ticks."""
        period = self.pace
        origins_us = true_times_us - (ticks - rows.start) * period.period_us
        if np.ptp(origins_us) > _MAX_DRIFT_US + period.tolerance_us:
            origins_us = origins_us[:64]  # The clock drifts, so only the first ticks count.
        low_us = origins_us.max() - period.uncertainty_us / 2 - 1
        high_us = origins_us.min() + period.uncertainty_us / 2 + 1
        if period.is_coarse and ticks[0] == rows.start:
            high_us += max(period.quantum_us - len(rows) * period.period_us, 0)
        middle_us = float((low_us + high_us) / 2 if low_us <= high_us else origins_us.mean())
        rounded_us = (round(middle_us / unit_us) * unit_us for unit_us in (1e7, 1e6, period.period_us, 1e4, 1e3))
        return next((origin_us for origin_us in rounded_us if low_us <= origin_us <= high_us), middle_us)

    def _extend_run(self, rows: range, ticks: RowIndices, true_times_us: Floats) -> Iterator[RowRun]:
        """Add rows to the current run. Where they drift too far, start a new run at its end with a corrected period."""
        if not rows:
            return
        first = np.searchsorted(ticks, rows.start)
        ticks = ticks[first:]
        true_times_us = true_times_us[first:]
        drift_us = true_times_us - self.end_us - (ticks - rows.start) * self.period_us
        max_drift_us = _MAX_DRIFT_US + self.pace.tolerance_us
        if len(ticks) > 1 and np.abs(drift_us).max() > max_drift_us:
            max_correction_us = self.period_us / 4
            drift_per_row_us = drift_us[-1] / (ticks[-1] - rows.start)
            correction_us = float(np.clip(drift_per_row_us, -max_correction_us, max_correction_us))
            if len(ticks) > 16 and np.abs(drift_us - (ticks - rows.start) * correction_us).max() > max_drift_us:
                # No single period fits, so each half gets its own.
                half = len(ticks) // 2
                yield from self._extend_run(range(rows.start, ticks[half]), ticks[:half], true_times_us[:half])
                yield from self._extend_run(range(ticks[half], rows.stop), ticks[half:], true_times_us[half:])
                return
            self.origin_us = self.end_us
            self.period_us += correction_us
            self.count = 0
        yield RowRun(rows, self.end_us, self.period_us)
        self.count += len(rows)


def _tick_times_us(stamps_us: Floats, ticks: RowIndices) -> Floats:
    """Return the timestamps of the ticks, without a copy if every row is a tick."""
    return stamps_us if len(ticks) == len(stamps_us) else stamps_us[ticks]


def _lower_quantile(values: Floats | RowIndices, share: float) -> float:
    return float(np.quantile(values, share, method="lower"))


def _find_quantum_us(steps_us: Floats, notation: TimeNotation) -> float:
    """Return the coarsest resolution of which the steps are multiples.

    One step may be off, because the hour of a clock change is not a multiple of a serial day's last digit.
    """
    max_exceptions = 1 if len(steps_us) > 1 else 0
    for quantum_us in _SERIAL_DAY_QUANTA_US if notation == "days" else _DECIMAL_QUANTA_US:
        errors_us = np.abs(steps_us - np.rint(steps_us / quantum_us) * quantum_us)
        if np.count_nonzero(errors_us > 1.5) <= max_exceptions:
            return quantum_us
    return _MIN_QUANTUM_US


def _is_regular_pattern(flags: NDArray[np.bool_]) -> bool:
    """Whether flagged steps are frequent or evenly spaced, as rounding makes them and lost or repeated rows do not."""
    spacings = np.diff(np.flatnonzero(flags))
    is_even = len(spacings) > 2 and np.mean(np.abs(spacings - np.median(spacings)) <= 1) > 0.9
    return bool(flags.mean() > 0.45 or (is_even and flags.mean() > 0.01))


def _period_from_shared_stamps(
    steps_us: Floats, row_counts: RowIndices, quantum_us: float, lead_us: float
) -> SamplePeriod | None:
    """Estimate the period from the number of rows that share each timestamp."""
    is_one_quantum = (steps_us > 0) & (steps_us < 1.5 * quantum_us)
    has_all_rows = is_one_quantum & np.append(False, is_one_quantum[:-1])
    if not has_all_rows.any():
        return None
    has_all_rows &= np.abs(row_counts - _lower_quantile(row_counts[has_all_rows], 0.5)) <= 2
    period = SamplePeriod(float(steps_us[has_all_rows].sum() / row_counts[has_all_rows].sum()), quantum_us, lead_us)
    residuals_us = (steps_us - row_counts * period.period_us)[is_one_quantum]
    return replace(period, jitter_us=_estimate_jitter_us(residuals_us, period))


def _period_from_steps(steps_us: Floats, typical_us: float, quantum_us: float) -> SamplePeriod:
    """Estimate the period of rows that each have a timestamp of their own."""
    shortest_us = _lower_quantile(steps_us, 0.05)
    multiples = np.rint(steps_us / shortest_us)
    is_multiple = np.abs(steps_us - multiples * shortest_us) <= quantum_us * (1 + multiples)
    is_on_grid = shortest_us > 4 * quantum_us and np.mean(is_multiple) > 0.9
    if is_on_grid:
        typical_us = shortest_us
    is_typical = np.abs(steps_us - typical_us) <= max(1.01 * quantum_us, min(0.45 * typical_us, 2 * SECOND_US))
    period = SamplePeriod(float(steps_us[is_typical].mean()), quantum_us, quantum_us / 2)

    is_irregular = not is_on_grid and is_typical.mean() < 0.7
    if typical_us > _SLOW_PERIOD_US and (is_irregular or typical_us > _MAX_PERIOD_US):
        # The values were taken at irregular times, so each stands alone.
        return replace(period, period_us=min(max(round(steps_us.min(), -6), SECOND_US), _MAX_HOLD_US))
    if not is_on_grid and is_typical.mean() < 0.95 and len(steps_us) >= 2 * _BURST_ROWS:
        # A logger timestamps rows as they arrive, in bursts.
        groups_us = steps_us[: len(steps_us) // _BURST_ROWS * _BURST_ROWS].reshape(-1, _BURST_ROWS)
        mean_us = float(np.median(groups_us.mean(axis=1)))
        if np.mean(steps_us < 0.55 * mean_us) > 0.05:
            return replace(period, period_us=mean_us, jitter_us=2 * _lower_quantile(np.abs(steps_us - mean_us), 0.995))
    return replace(period, jitter_us=_estimate_jitter_us(steps_us - period.period_us, period))


def _estimate_jitter_us(residuals_us: Floats, period: SamplePeriod) -> float:
    """Estimate the jitter from the steps that are too short, because a gap never makes a step short."""
    shortfall_us = -float(np.quantile(residuals_us, 0.03, method="higher"))
    return 3 * max(shortfall_us - period.uncertainty_us, 0.0)


def _tick_steps(blocks: Iterable[Floats]) -> Iterator[tuple[Floats, RowIndices]]:
    """Yield, for each block, the time and the number of rows from each tick to the next."""
    latest_us = np.empty(0)
    latest_row = np.empty(0, np.intp)
    for stamps_us in blocks:
        ticks = find_ticks(stamps_us)
        if stamps_us[0] in latest_us:
            ticks = ticks[1:]
        times_us = np.append(latest_us, _tick_times_us(stamps_us, ticks))
        ticks = np.append(latest_row, ticks)
        latest_us = times_us[-1:]
        latest_row = ticks[-1:] - len(stamps_us)
        if len(ticks) > 1:
            yield np.diff(times_us), np.diff(ticks)


def _round_period_us(period_us: float, relative_error: float) -> float:
    """Return the period with the roundest rate, or the roundest length, that is within the error."""
    rate_hz = SECOND_US / period_us
    period_s = period_us / SECOND_US
    is_fast = rate_hz > 1
    larger = max(rate_hz, period_s)
    round_values = [_round_significant(larger, 1), _round_significant(larger, 2), round(larger)]
    candidates_s = [1 / value if is_fast else value for value in round_values]
    for digits in range(1, 5):
        by_period_s = _round_significant(period_s, digits)
        by_rate_s = 1 / _round_significant(rate_hz, digits)
        candidates_s += [by_rate_s, by_period_s] if is_fast else [by_period_s, by_rate_s]
    close_s = (candidate_s for candidate_s in candidates_s if abs(candidate_s - period_s) <= relative_error * period_s)
    return SECOND_US * next(close_s, period_s)


def _round_significant(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
