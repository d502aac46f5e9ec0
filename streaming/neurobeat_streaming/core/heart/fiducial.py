"""Times each beat between samples, by matching its slopes in all leads to a running template of the usual beat.

Every lead's template is learnt about the same instant, so a lead can join or leave without a step in the intervals.
"""

import math

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.heart.kernels import inner, inner_simd, kernel
from neurobeat_streaming.core.heart.types import FAULTS, Codes, Indices, Singles

HALF = 12
WIDTH = 2 * HALF + 1
SEARCH = 14
MARGIN = HALF + SEARCH + 10  # How far from a candidate the signal is read.
ALIKE = 0.75
FREE_VALUES = 10  # How many of the WIDTH slopes have independent noise, as found by simulation.
MEMORY_BEATS = 24
PATIENCE_BEATS = 8

# A lead's row holds its template, then these.
_COUNT, _MISSES, _MISFIT = range(WIDTH, WIDTH + 3)

_PHASES = 512
_LAGS = np.arange(-5, 7) - np.linspace(0, 1, _PHASES + 1)[:, None]
_SINC = np.sinc(_LAGS) * np.i0(6 * np.sqrt(1 - (_LAGS / 6) ** 2)) / np.i0(6)
_TAPER = np.minimum(2 * np.hanning(WIDTH + 2)[1:-1], 1)


def new_template() -> Floats:
    return np.zeros(WIDTH + 3)


@kernel
def time_beats(
    signal: Singles, envelope: Singles, flags: Codes, beats: Indices, templates: Floats
) -> tuple[Floats, Floats]:
    """Each beat's offset from its candidate and its likely error, in samples. The error is NaN for an odd shape."""
    offsets, errors = np.empty(len(beats)), np.empty(len(beats))
    slopes, shape = np.empty((len(signal), 2 * MARGIN + 1)), np.empty((len(signal), WIDTH + 4))
    fits = np.zeros(len(signal))
    for k in range(len(beats)):
        _read_slopes(signal, flags, beats[k], slopes)
        offset = _best_shift(slopes, templates)
        stiffness, likeness = 0.0, 0.0
        for _ in range(3):
            _interpolate(slopes, offset, shape)
            step, stiffness = _refinement(shape, templates, fits)
            offset += step
            if abs(step) < 0.03:
                break
        for lead in range(len(signal)):
            likeness = max(likeness, fits[lead])
        if likeness < ALIKE:
            offset = _largest_deflection(signal, envelope, beats[k])
        _interpolate(slopes, offset, shape)
        _learn(shape, fits, likeness, templates)
        offsets[k], errors[k] = offset, 1 / math.sqrt(FREE_VALUES * stiffness) if likeness >= ALIKE else np.nan
    return offsets, errors


@inner
def _read_slopes(signal: Singles, flags: Codes, beat: int, slopes: Floats) -> None:
    for lead in range(len(signal)):
        usable = not (flags[lead, beat - HALF] | flags[lead, beat] | flags[lead, beat + HALF]) & FAULTS
        around = signal[lead, beat - MARGIN - 1 :]
        for j in range(slopes.shape[1]):
            slopes[lead, j] = (around[j + 2] - around[j]) * usable


@inner_simd
def _best_shift(slopes: Floats, templates: Floats) -> float:
    totals = np.zeros(2 * SEARCH + 1)
    for lead in range(len(slopes)):
        if templates[lead, _COUNT] == 0:
            continue
        products, energy = np.zeros(2 * SEARCH + 1), 0.0
        for j in range(WIDTH):
            weight, shifted = templates[lead, j] * _TAPER[j], slopes[lead, MARGIN - SEARCH - HALF + j :]
            for shift in range(2 * SEARCH + 1):
                products[shift] += weight * shifted[shift]
        for j in range(slopes.shape[1]):
            energy += slopes[lead, j] ** 2
        if energy > 0:
            scale = 1 / (energy * (templates[lead, _MISFIT] + 0.05))
            for shift in range(2 * SEARCH + 1):
                totals[shift] += scale * products[shift] * abs(products[shift])
    best = SEARCH
    for shift in range(2 * SEARCH + 1):
        if totals[shift] > totals[best]:
            best = shift
    return float(best - SEARCH)


@inner_simd
def _interpolate(slopes: Floats, offset: float, shape: Floats) -> None:
    whole = math.floor(offset)
    phase = int((offset - whole) * _PHASES + 0.5)
    for lead in range(len(slopes)):
        around = slopes[lead, MARGIN + min(max(whole, -SEARCH - 2), SEARCH + 2) - HALF - 7 :]
        for j in range(shape.shape[1]):
            total = 0.0
            for tap in range(12):
                total += _SINC[phase, tap] * around[j + tap]
            shape[lead, j] = total


@inner_simd
def _refinement(shape: Floats, templates: Floats, fits: Floats) -> tuple[float, float]:
    """A Gauss-Newton step towards the highest correlation, each lead weighted by its precision. Fills in `fits`."""
    pull, stiffness = 0.0, 0.0
    for lead in range(len(shape)):
        yy, yt, dt, dy, dd = 0.0, 0.0, 0.0, 0.0, 0.0
        for j in range(WIDTH):
            y, t = _TAPER[j] * shape[lead, j + 2], templates[lead, j]
            d = _TAPER[j] * (
                0.8 * (shape[lead, j + 3] - shape[lead, j + 1]) - 0.2 * (shape[lead, j + 4] - shape[lead, j])
            )
            yy, yt, dt, dy, dd = yy + y * y, yt + y * t, dt + d * t, dy + d * y, dd + d * d
        fits[lead] = yt / math.sqrt(yy) if yy > 0 else 0.0
        if fits[lead] > 0.5:
            weight = fits[lead] ** 2 / (max(1 - fits[lead] ** 2, templates[lead, _MISFIT]) + 1e-4)
            pull += weight * (dt / yt - dy / yy)
            stiffness += weight * dd / yy
    return min(max(pull / stiffness, -0.7), 0.7) if stiffness > 0 else 0.0, stiffness


@inner
def _largest_deflection(signal: Singles, envelope: Singles, beat: int) -> float:
    lead = 0
    for other in range(len(signal)):
        if envelope[other, beat] > envelope[lead, beat]:
            lead = other
    x = signal[lead]
    baseline = 0.5 * (x[beat - HALF] + x[beat + HALF])
    peak = beat
    for i in range(beat - 7, beat + 8):
        if abs(x[i] - baseline) > abs(x[peak] - baseline):
            peak = i
    curvature = x[peak - 1] - 2 * x[peak] + x[peak + 1]
    vertex = 0.5 * (x[peak - 1] - x[peak + 1]) / curvature if curvature != 0 else 0.0
    return float(peak - beat + min(max(vertex, -0.5), 0.5))


@inner
def _learn(shape: Floats, fits: Floats, likeness: float, templates: Floats) -> None:
    """Templates have unit length. One that keeps failing starts again from the present beat."""
    any_known = False
    for lead in range(len(shape)):
        any_known |= templates[lead, _COUNT] > 0
    for lead in range(len(shape)):
        row, energy = templates[lead], 0.0
        for j in range(WIDTH):
            energy += (_TAPER[j] * shape[lead, j + 2]) ** 2
        if energy == 0:
            continue
        if fits[lead] >= ALIKE:
            row[_COUNT], row[_MISSES] = min(row[_COUNT] + 1, MEMORY_BEATS), 0
            row[_MISFIT] += 0.25 * (1 - fits[lead] ** 2 - row[_MISFIT])
        elif row[_MISSES] >= min(row[_COUNT], PATIENCE_BEATS):
            row[_COUNT], row[_MISSES], row[_MISFIT] = 1, 0, 0.3 if any_known else 0.05
        else:
            row[_MISSES] += 1
            if likeness >= ALIKE:
                row[_MISFIT] += 0.25 * (1 - row[_MISFIT])
            continue
        share, length = 1 / row[_COUNT], 0.0
        for j in range(WIDTH):
            row[j] += share * (_TAPER[j] * shape[lead, j + 2] / math.sqrt(energy) - row[j])
            length += row[j] ** 2
        for j in range(WIDTH):
            row[j] /= math.sqrt(length)
