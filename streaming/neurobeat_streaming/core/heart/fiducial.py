"""QRS fiducial timing: the time of each beat between samples, found by template matching.

The slopes of a beat in all leads are matched to running templates of the usual beat. Every lead's template is aligned
to the same instant of the beat, so a lead can start or stop without causing a jump in the RR intervals.
"""

import math

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.heart.kernels import inner, inner_simd, kernel
from neurobeat_streaming.core.heart.types import SAMPLE_FAULTS, Codes, Float32s, Indices

# In grid samples.
_HALF_WIDTH = 12
_WIDTH = 2 * _HALF_WIDTH + 1  # The length of a template.
_MAX_SHIFT = 14  # How far from the candidate the best match is searched for.
_SHIFTS = 2 * _MAX_SHIFT + 1
MARGIN = _HALF_WIDTH + _MAX_SHIFT + 10  # How far from the candidate the signal is read.
_PEAK_SEARCH = 7
_MAX_NEWTON_STEP = 0.7
_NEWTON_TOLERANCE = 0.03

_MAX_NEWTON_ITERATIONS = 3
_MIN_MATCH_CORRELATION = 0.75  # A beat that reaches this in no lead has an odd shape.
_MIN_LEAD_CORRELATION = 0.5  # A lead that does not exceed this takes no part in the timing.
_DEGREES_OF_FREEDOM = 10  # How many of a template's slopes have independent noise, as found by simulation.
_MAX_AVERAGED_BEATS = 24
_MAX_MISMATCHES = 8
_RESIDUAL_SMOOTHING = 0.25

# A lead's row holds its template, which has unit length, and then these values.
_BEAT_COUNT = _WIDTH  # The number of beats averaged into the template.
_MISMATCHES = _WIDTH + 1  # The number of consecutive beats that did not match.
_RESIDUAL = _WIDTH + 2  # The running mean of 1 - correlation², which measures the lead's noise.

# A Kaiser-windowed sinc for each fractional delay from 0 to 1 sample.
_PHASES = 512
_SINC_TAPS = 12
_LAGS = np.arange(-5, 7) - np.linspace(0, 1, _PHASES + 1)[:, None]
_SINC = np.sinc(_LAGS) * np.i0(6 * np.sqrt(1 - (_LAGS / 6) ** 2)) / np.i0(6)
_TAPER = np.minimum(2 * np.hanning(_WIDTH + 2)[1:-1], 1)


def new_template() -> Floats:
    """Return the row of a lead that has no template yet."""
    return np.zeros(_WIDTH + 3)


@kernel
def time_beats(
    signal: Float32s, envelope: Float32s, flags: Codes, beats: Indices, templates: Floats
) -> tuple[Floats, Floats]:
    """Return the offset of each beat's fiducial point from its candidate, and the standard error of that offset.

    Both are in grid samples. A beat with an odd shape is timed at its largest deflection, and its error is NaN.
    `templates` is updated in place.
    """
    offsets = np.empty(len(beats))
    errors = np.empty(len(beats))
    slopes = np.empty((len(signal), 2 * MARGIN + 1))
    aligned = np.empty((len(signal), _WIDTH + 4))  # The derivative needs two more values at each end.
    correlations = np.zeros(len(signal))
    for k in range(len(beats)):
        _read_slopes(signal, flags, beats[k], slopes)
        offset = _best_whole_shift(slopes, templates)
        precision = 0.0
        for _ in range(_MAX_NEWTON_ITERATIONS):
            _interpolate(slopes, offset, aligned)
            step, precision = _gauss_newton_step(aligned, templates, correlations)
            offset += step
            if abs(step) < _NEWTON_TOLERANCE:
                break
        best_correlation = 0.0
        for lead in range(len(signal)):
            best_correlation = max(best_correlation, correlations[lead])
        if best_correlation < _MIN_MATCH_CORRELATION:
            offset = _largest_deflection(signal, envelope, beats[k])
            errors[k] = np.nan
        else:
            errors[k] = 1 / math.sqrt(_DEGREES_OF_FREEDOM * precision)
        offsets[k] = offset
        _interpolate(slopes, offset, aligned)
        _update_templates(aligned, correlations, best_correlation, templates)
    return offsets, errors


@inner
def _read_slopes(signal: Float32s, flags: Codes, beat: int, slopes: Floats) -> None:
    """Fill `slopes` with the central differences around a beat. A faulty lead gets zeros."""
    for lead in range(len(signal)):
        beat_flags = flags[lead, beat - _HALF_WIDTH] | flags[lead, beat] | flags[lead, beat + _HALF_WIDTH]
        gain = np.float32(0 if beat_flags & SAMPLE_FAULTS else 1)
        around = signal[lead, beat - MARGIN - 1 :]
        for j in range(slopes.shape[1]):
            slopes[lead, j] = (around[j + 2] - around[j]) * gain


@inner_simd
def _best_whole_shift(slopes: Floats, templates: Floats) -> float:
    """Return the shift, in whole samples, at which the leads' weighted cross-correlation with the templates peaks."""
    totals = np.zeros(_SHIFTS)
    for lead in range(len(slopes)):
        if templates[lead, _BEAT_COUNT] == 0:
            continue
        products = np.zeros(_SHIFTS)
        energy = 0.0
        for j in range(_WIDTH):
            weight = templates[lead, j] * _TAPER[j]
            shifted = slopes[lead, MARGIN - _MAX_SHIFT - _HALF_WIDTH + j :]
            for shift in range(_SHIFTS):
                products[shift] += weight * shifted[shift]
        for j in range(slopes.shape[1]):
            energy += slopes[lead, j] ** 2
        if energy > 0:
            scale = 1 / (energy * (templates[lead, _RESIDUAL] + 0.05))
            for shift in range(_SHIFTS):
                totals[shift] += scale * products[shift] * abs(products[shift])
    best = _MAX_SHIFT
    for shift in range(_SHIFTS):
        if totals[shift] > totals[best]:
            best = shift
    return float(best - _MAX_SHIFT)


@inner_simd
def _interpolate(slopes: Floats, offset: float, aligned: Floats) -> None:
    """Fill `aligned` with the slopes around a fractional offset, by sinc interpolation."""
    whole = math.floor(offset)
    phase = int((offset - whole) * _PHASES + 0.5)
    centre = MARGIN + min(max(whole, -_MAX_SHIFT - 2), _MAX_SHIFT + 2)
    for lead in range(len(slopes)):
        around = slopes[lead, centre - _HALF_WIDTH - 7 :]  # 2 values for the derivative, and 5 for the sinc.
        for j in range(aligned.shape[1]):
            total = 0.0
            for tap in range(_SINC_TAPS):
                total += _SINC[phase, tap] * around[j + tap]
            aligned[lead, j] = total


@inner_simd
def _gauss_newton_step(aligned: Floats, templates: Floats, correlations: Floats) -> tuple[float, float]:
    """Return a Gauss-Newton step towards the highest correlation, and its precision. Fill in `correlations`.

    Each lead is weighted by its signal-to-noise ratio.
    """
    gradient = 0.0
    precision = 0.0
    for lead in range(len(aligned)):
        # The dot products of the tapered beat (y), its derivative (d) and the template (t).
        yy = yt = dt = dy = dd = 0.0
        for j in range(_WIDTH):
            y = _TAPER[j] * aligned[lead, j + 2]
            t = templates[lead, j]
            d = _TAPER[j] * (
                0.8 * (aligned[lead, j + 3] - aligned[lead, j + 1]) - 0.2 * (aligned[lead, j + 4] - aligned[lead, j])
            )
            yy += y * y
            yt += y * t
            dt += d * t
            dy += d * y
            dd += d * d
        correlations[lead] = yt / math.sqrt(yy) if yy > 0 else 0.0
        if correlations[lead] > _MIN_LEAD_CORRELATION:
            weight = correlations[lead] ** 2 / (max(1 - correlations[lead] ** 2, templates[lead, _RESIDUAL]) + 1e-4)
            gradient += weight * (dt / yt - dy / yy)
            precision += weight * dd / yy
    step = min(max(gradient / precision, -_MAX_NEWTON_STEP), _MAX_NEWTON_STEP) if precision > 0 else 0.0
    return step, precision


@inner
def _largest_deflection(signal: Float32s, envelope: Float32s, beat: int) -> float:
    """Return the offset of the peak in the lead with the highest envelope, refined by parabolic interpolation."""
    lead = 0
    for other in range(len(signal)):
        if envelope[other, beat] > envelope[lead, beat]:
            lead = other
    x = signal[lead]
    baseline = 0.5 * (x[beat - _HALF_WIDTH] + x[beat + _HALF_WIDTH])
    peak = beat
    for i in range(beat - _PEAK_SEARCH, beat + _PEAK_SEARCH + 1):
        if abs(x[i] - baseline) > abs(x[peak] - baseline):
            peak = i
    curvature = x[peak - 1] - 2 * x[peak] + x[peak + 1]
    vertex = 0.5 * (x[peak - 1] - x[peak + 1]) / curvature if curvature != 0 else 0.0
    return float(peak - beat + min(max(vertex, -0.5), 0.5))


@inner
def _update_templates(aligned: Floats, correlations: Floats, best_correlation: float, templates: Floats) -> None:
    """Average the beat into each template that it matches. A template that keeps failing restarts from this beat."""
    has_any_template = False
    for lead in range(len(aligned)):
        has_any_template |= templates[lead, _BEAT_COUNT] > 0
    for lead in range(len(aligned)):
        template = templates[lead]
        energy = 0.0
        for j in range(_WIDTH):
            energy += (_TAPER[j] * aligned[lead, j + 2]) ** 2
        if energy == 0:
            continue
        if correlations[lead] >= _MIN_MATCH_CORRELATION:
            template[_BEAT_COUNT] = min(template[_BEAT_COUNT] + 1, _MAX_AVERAGED_BEATS)
            template[_MISMATCHES] = 0
            template[_RESIDUAL] += _RESIDUAL_SMOOTHING * (1 - correlations[lead] ** 2 - template[_RESIDUAL])
        elif template[_MISMATCHES] >= min(template[_BEAT_COUNT], _MAX_MISMATCHES):
            template[_BEAT_COUNT] = 1
            template[_MISMATCHES] = 0
            template[_RESIDUAL] = 0.3 if has_any_template else 0.05
        else:
            template[_MISMATCHES] += 1
            if best_correlation >= _MIN_MATCH_CORRELATION:  # Another lead matches, so this one is noisy.
                template[_RESIDUAL] += _RESIDUAL_SMOOTHING * (1 - template[_RESIDUAL])
            continue
        share = 1 / template[_BEAT_COUNT]
        template_energy = 0.0
        for j in range(_WIDTH):
            template[j] += share * (_TAPER[j] * aligned[lead, j + 2] / math.sqrt(energy) - template[j])
            template_energy += template[j] ** 2
        for j in range(_WIDTH):
            template[j] /= math.sqrt(template_energy)
