"""Finds every burst of slope in a lead that could be a QRS complex.

Describes a candidate by the signal around it alone, free of unit and polarity.

Describes a candidate by how it resembles the lead's recent beats.

The memory learns from the first network, which has none, so it cannot lock on to its own mistakes.

Runs the two small networks that benchmarks/beats_training.py trains.

Gives each candidate of one lead the log odds that it is a beat.
"""

import math
from importlib import resources

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.heart.kernels import inner, inner_simd, kernel
from neurobeat_streaming.core.heart.types import ABSENT, GRID_HZ, STILL, Codes, Indices, Singles

SMOOTHING = np.asarray(np.hanning(13)[1:-1] / 6, np.float32)
EDGE = 7  # The envelope is not known this close to either end.
APART = 5
DWARFED = 8.0


@kernel
def slope_envelope(signal: Singles) -> Singles:
    """The root mean square of the slope over about 90 ms, a row for each lead."""
    envelope = np.zeros(signal.shape, np.float32)
    power = np.empty(signal.shape[1], np.float32)
    for lead in range(len(signal)):
        x, out = signal[lead], envelope[lead, EDGE:]
        for i in range(len(x) - 4):
            slope = np.float32(2) * (x[i + 3] - x[i + 1]) + (x[i + 4] - x[i])
            power[i] = slope * slope
        for i in range(len(x) - 2 * EDGE):
            total = np.float32(0)
            for tap in range(11):
                total += SMOOTHING[tap] * power[i + tap]
            out[i] = np.sqrt(total)
    return envelope


@kernel
def find_candidates(envelope: Singles, flags: Codes, first: int, stop: int) -> Indices:
    found = np.empty(max(stop - first, 0) // APART + 1, np.int64)
    count = 0
    for i in range(first, stop):
        height = envelope[i]
        if (height > envelope[i - 1]) & (height >= envelope[i + 1]):
            # Where a lead ends it drops to 0, which is no beat.
            highest = not (flags[i] & (ABSENT | STILL) or flags[i + 3] & ABSENT)
            for lag in range(2, APART + 1):
                highest &= (height > envelope[i - lag]) & (height >= envelope[i + lag])
            found[count] = i
            count += highest and not _is_dwarfed(envelope, i)
    return found[:count]


@inner
def _is_dwarfed(envelope: Singles, i: int) -> bool:
    """Far higher bursts within a second on both sides. That spares the networks half of their work."""
    before, after, limit = False, False, np.float32(DWARFED) * envelope[i]
    for lag in range(4, 124, 4):
        before |= envelope[np.uint64(i - lag)] > limit
        after |= envelope[np.uint64(i + lag)] > limit
    return before and after


SLOPES, LEVELS, NEIGHBOURS = 32, 24, 40
FEATURES = SLOPES + LEVELS + NEIGHBOURS
BEHIND, AHEAD = 196, 124


@kernel
def describe(signal: Singles, envelope: Singles, candidates: Indices) -> Singles:
    """Slopes over 0.26 s, levels over 1 s, and the envelope over 2.6 s, all against the candidate's own envelope."""
    features = np.empty((len(candidates), FEATURES), np.float32)
    one = np.float32(1)
    for k in range(len(candidates)):
        i = candidates[k]
        near, wide, around = signal[i - SLOPES // 2 :], signal[i - 5 * LEVELS // 2 :], envelope[i - BEHIND :]
        baseline = (signal[i - 16] + signal[i - 12] + signal[i + 12] + signal[i + 16]) / np.float32(4)
        size = envelope[i] if signal[i - 2] + signal[i] + signal[i + 2] > 3 * baseline else -envelope[i]
        for j in range(SLOPES):
            features[k, j] = np.float32(4) * (near[j + 1] - near[j]) / size
        for j in range(LEVELS):
            features[k, SLOPES + j] = (wide[5 * j + 1] + wide[5 * j + 4] - baseline - baseline) / size
        for j in range(SLOPES + LEVELS):
            features[k, j] *= np.float32(2) / (one + abs(features[k, j]))
        for j in range(NEIGHBOURS):
            height = max(around[8 * j + 2], around[8 * j + 6])
            features[k, SLOPES + LEVELS + j] = np.float32(2) * (height - envelope[i]) / (height + envelope[i])
    return features


SHAPES, WIDTH, SHIFTS = 3, 24, 8
RESEMBLANCE_FEATURES = 24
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
    features = np.empty((len(candidates), RESEMBLANCE_FEATURES + hidden.shape[1]), np.float32)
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
            row[RESEMBLANCE_FEATURES + unit] = hidden[k, unit] / 2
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


# Three layers. Each has a row for each unit: its weights, then its bias.
Network = tuple[Singles, Singles, Singles]


def load_network(name: str) -> Network:
    with (resources.files(__package__) / "weights.npz").open("rb") as file, np.load(file) as weights:
        return weights[f"{name}_0"], weights[f"{name}_1"], weights[f"{name}_2"]


@kernel
def run_network(features: Singles, first: Singles, second: Singles, last: Singles) -> tuple[Singles, Singles]:
    """The last hidden layer and the log odds, for each row of features."""
    hidden = _rectified_layer(_rectified_layer(features, first), second)
    odds = np.empty(len(features), np.float32)
    for row in range(len(features)):
        total = last[0, -1]
        for unit in range(hidden.shape[1]):
            total += last[0, unit] * hidden[row, unit]
        odds[row] = total
    return hidden, odds


@inner_simd
def _rectified_layer(inputs: Singles, weights: Singles) -> Singles:
    """Not BLAS, whose rounding depends on how many rows there are. Four units at a time share each load."""
    out = np.empty((len(inputs), len(weights)), np.float32)
    zero = np.float32(0)
    for row in range(len(inputs)):
        for group in range(len(weights) // 4):
            unit = 4 * group
            a, b, c, d = weights[unit, -1], weights[unit + 1, -1], weights[unit + 2, -1], weights[unit + 3, -1]
            for i in range(inputs.shape[1]):
                x = inputs[row, i]
                a, b = a + x * weights[unit, i], b + x * weights[unit + 1, i]
                c, d = c + x * weights[unit + 2, i], d + x * weights[unit + 3, i]
            out[row, unit], out[row, unit + 1] = max(a, zero), max(b, zero)
            out[row, unit + 2], out[row, unit + 3] = max(c, zero), max(d, zero)
    return out


FAINT_PENALTY = 14
NETWORKS = {name: load_network(name) for name in ("appearance", "resemblance")}


def score(signal: Singles, envelope: Singles, candidates: Indices, origin: int, memory: Floats) -> Singles:
    """A first network judges by appearance. A second one thinks again, knowing the lead's recent beats."""
    hidden, odds = run_network(describe(signal, envelope, candidates), *NETWORKS["appearance"])
    kept, features, faintness = compare(signal, envelope, candidates, origin, hidden, odds, memory)
    odds[kept] = run_network(features, *NETWORKS["resemblance"])[1] - FAINT_PENALTY * faintness
    return odds
