"""Describes a candidate by how it resembles the lead's recent beats.

The memory learns from the first network, which has none, so it cannot lock on to its own mistakes.
"""

import math

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.heart.grid import GRID_HZ, Indices, Singles
from neurobeat_streaming.core.heart.kernels import inner, inner_simd, kernel

SHAPES, WIDTH, SHIFTS = 3, 24, 8
FEATURES = 24
HOPELESS = -7.0
LIKELY, CERTAIN = 1.0, 7.0
SAME_SHAPE = 0.8
FADING = 0.02
FAINT = 0.18
FAINT_FOR_S = 4.5  # After that, the lead itself may have changed.

# A shape's row holds its slopes, of unit length, and then these. The shapes are kept in order of WEIGHT.
_WEIGHT, _LOG_SIZE, _USUAL_FIT = range(WIDTH, WIDTH + 3)
# The last row holds these.
_BEAT_AT, _BEAT_HEIGHT, _BEAT_LEVEL, _OTHER_LEVEL, _CLARITY, _LAST_AT, _LAST_ODDS, _LAST_FIT, _USUAL_AT = range(9)


def new_memory() -> Floats:
    memory = np.zeros((SHAPES + 1, WIDTH + 3))
    memory[SHAPES, _BEAT_AT] = memory[SHAPES, _USUAL_AT] = -np.inf
    return memory


@kernel
def compare(
    signal: Singles, envelope: Singles, candidates: Indices, origin: int, hidden: Singles, odds: Singles, memory: Floats
) -> tuple[Indices, Singles, Singles]:
    """The candidates worth a second look, their features with the first network's hidden layer, and their faintness."""
    kept, faintness = np.empty(len(candidates), np.int64), np.empty(len(candidates), np.float32)
    features = np.empty((len(candidates), FEATURES + hidden.shape[1]), np.float32)
    slopes, fits, recent = np.empty(WIDTH + SHIFTS), np.empty((SHAPES, 3)), memory[SHAPES]
    count = 0
    for k in range(len(candidates)):
        i = candidates[k]
        if odds[k] < HOPELESS:
            continue
        around, row, height = signal[i - (WIDTH + SHIFTS) // 2 :], features[count], math.log(envelope[i])
        for j in range(WIDTH + SHIFTS):
            slopes[j] = around[j + 1] - around[j]
        _match(slopes, memory, fits)
        for shape in range(SHAPES):
            row[3 * shape] = 2 * fits[shape, 0] ** 3
            row[3 * shape + 1] = _squashed(2 * (fits[shape, 1] - memory[shape, _LOG_SIZE])) * (fits[shape, 0] > 0)
            row[3 * shape + 2] = _squashed(memory[shape, _WEIGHT] / 8)
        known = recent[_BEAT_AT] > -np.inf
        if not known:
            recent[_BEAT_HEIGHT], recent[_BEAT_LEVEL], recent[_OTHER_LEVEL] = height, height, height - 1
        row[9], row[10] = odds[k] / 4, 4 * (memory[0, _USUAL_FIT] - 0.8) * known
        row[11], row[12] = _squashed(height - recent[_BEAT_HEIGHT]), _squashed(2 * (height - recent[_BEAT_LEVEL]))
        row[13], row[14] = _squashed(height - recent[_OTHER_LEVEL]), 2 * recent[_CLARITY] - 1
        row[15] = min((origin + i - recent[_BEAT_AT]) / GRID_HZ, 3.0) - 1
        row[16], row[17] = _sharp_match(slopes, memory[0], int(fits[0, 2]))
        row[18], row[19] = _sharp_match(slopes, memory[1], int(fits[1, 2]))
        row[20] = min((origin + i - recent[_LAST_AT]) / 25, 3.0) - 1.5 if known else 1.5
        row[21], row[22], row[23] = recent[_LAST_ODDS] / 4, 2 * recent[_LAST_FIT] ** 3, abs(fits[0, 2] - SHIFTS / 2) / 2
        recent[_LAST_AT], recent[_LAST_ODDS], recent[_LAST_FIT] = origin + i, odds[k], fits[0, 0]
        for unit in range(hidden.shape[1]):
            row[FEATURES + unit] = hidden[k, unit] / 2
        recent[_CLARITY] += 0.1 * (min(abs(odds[k]), 6.0) / 6 - recent[_CLARITY])
        faintness[count] = _faintness(fits, memory, origin + i)
        if odds[k] > LIKELY:
            if fits[0, 0] >= SAME_SHAPE:
                recent[_USUAL_AT] = origin + i
            belief = min(odds[k] / CERTAIN, 1.0) ** 3
            recent[_BEAT_AT], recent[_BEAT_HEIGHT] = origin + i, height
            recent[_BEAT_LEVEL] += 0.25 * belief * (height - recent[_BEAT_LEVEL])
            _learn(slopes, fits, belief, memory)
        else:
            recent[_OTHER_LEVEL] += 0.2 * (height - recent[_OTHER_LEVEL])
        kept[count] = k
        count += 1
    return kept[:count], features[:count], faintness[:count]


@inner
def _faintness(fits: Floats, memory: Floats, index: int) -> float:
    """From 0 to 1: how surely this is a lone P wave, far smaller than the usual beat of a moment ago and unlike it."""
    if fits[0, 0] >= 0.9 or index - memory[SHAPES, _USUAL_AT] > FAINT_FOR_S * GRID_HZ or memory[0, _WEIGHT] < 3:
        return 0.0
    return min(max((FAINT - math.exp(fits[0, 1] - memory[0, _LOG_SIZE])) / (0.3 * FAINT), 0.0), 1.0)


@inner
def _squashed(value: float) -> float:
    return 2 * value / (1 + abs(value))


@inner_simd
def _match(slopes: Floats, memory: Floats, fits: Floats) -> None:
    """For each shape: the highest correlation, the log of the signal's size there, and the shift."""
    for shape in range(SHAPES):
        best, best_shift = 0.0, SHIFTS // 2
        for shift in range(SHIFTS + 1):
            product = 0.0
            for j in range(WIDTH):
                product += memory[shape, j] * slopes[shift + j]
            if product > best:
                best, best_shift = product, shift
        energy = 1e-60
        for j in range(WIDTH):
            energy += slopes[np.uint64(best_shift + j)] ** 2
        fits[shape, 0], fits[shape, 1], fits[shape, 2] = best / math.sqrt(energy), 0.5 * math.log(energy), best_shift


@inner_simd
def _sharp_match(slopes: Floats, shape: Floats, shift: int) -> tuple[float, float]:
    """The correlation and the gain in curvature, which electrode motion disturbs less than it does slope."""
    product, energy, own_energy = 0.0, 1e-60, 1e-30
    for j in range(WIDTH - 1):
        bend, own_bend = slopes[np.uint64(shift + j + 1)] - slopes[np.uint64(shift + j)], shape[j + 1] - shape[j]
        product, energy, own_energy = product + bend * own_bend, energy + bend * bend, own_energy + own_bend * own_bend
    gain = product / (own_energy * math.exp(shape[_LOG_SIZE]))
    return 2 * (product / math.sqrt(energy * own_energy)) ** 3, _squashed(2 * (gain - 1))


@inner
def _learn(slopes: Floats, fits: Floats, belief: float, memory: Floats) -> None:
    """The beat joins the first shape that it fits, or else takes the place of the rarest."""
    shape = 0
    while shape < SHAPES - 1 and fits[shape, 0] < SAME_SHAPE:
        shape += 1
    row, shift = memory[shape], int(fits[shape, 2])
    if fits[shape, 0] < SAME_SHAPE:
        if row[_WEIGHT] > 8 * belief:
            row[_WEIGHT] -= belief
            return
        row[_WEIGHT], shift = 0, SHIFTS // 2
    share, scale, energy = belief / min(row[_WEIGHT] + belief, 12), math.exp(-fits[shape, 1]), 1e-60
    for j in range(WIDTH):
        row[j] += share * (scale * slopes[shift + j] - row[j])
        energy += row[j] ** 2
    scale = 1 / math.sqrt(energy)
    for j in range(WIDTH):
        row[j] *= scale
    row[_LOG_SIZE] += max(share, 0.15 * belief) * (fits[shape, 1] - row[_LOG_SIZE])
    row[_WEIGHT] += belief
    for other in range(SHAPES):
        memory[other, _WEIGHT] *= 1 - FADING * belief
        memory[other, _USUAL_FIT] += 0.1 * belief * (fits[other, 0] - memory[other, _USUAL_FIT])
    if shape and row[_WEIGHT] > memory[shape - 1, _WEIGHT]:
        for j in range(len(row)):
            row[j], memory[shape - 1, j] = memory[shape - 1, j], row[j]
