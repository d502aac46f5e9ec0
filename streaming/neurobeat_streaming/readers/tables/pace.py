"""Finds the period of rows from their stamps, which may be rounded more coarsely than that, or may jitter."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers.clock import DAY_US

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
