"""The QRS classifier: finds the candidate QRS complexes in one lead, and gives each a logit of being a beat.

The candidates are the peaks of the slope envelope. A first neural network scores each from its morphology features. A
second network scores it again from its template features, which compare it with the lead's recent beats.
benchmarks/beats_training.py trains both networks.

The templates learn only from the first network, which does not use them. They therefore cannot reinforce their own
mistakes.
"""

import math
from importlib import resources

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.heart.kernels import inner, inner_simd, kernel
from neurobeat_streaming.core.heart.types import GRID_HZ, SAMPLE_FLAT, SAMPLE_MISSING, Codes, Float32s, Indices

# Three layers. Each has a row for each unit, with the unit's weights and then its bias.
Network = tuple[Float32s, Float32s, Float32s]

# The names of the two networks in weights.npz.
MORPHOLOGY_NETWORK = "appearance"
TEMPLATE_NETWORK = "resemblance"

MIN_LOGIT = -7.0  # A candidate below this is never a beat, and is not examined further.

# Candidates. All lengths in this module are in grid samples.
ENVELOPE_EDGE = 7  # The envelope is not known this close to either end of the signal.
PEAK_RADIUS = 5  # A candidate is the highest point of the envelope within this distance.
_SMOOTHING_TAPS = 11
_SMOOTHING = np.asarray(np.hanning(_SMOOTHING_TAPS + 2)[1:-1] / 6, np.float32)
_MINOR_PEAK_RATIO = 8.0

# Morphology features: how many there are of each kind, and how far around the candidate they read.
_SLOPE_FEATURES = 32
_LEVEL_FEATURES = 24
_ENVELOPE_FEATURES = 40
_MORPHOLOGY_FEATURES = _SLOPE_FEATURES + _LEVEL_FEATURES + _ENVELOPE_FEATURES
_LOOK_BACK = 196
LOOK_AHEAD = 124

# Template features.
_TEMPLATE_FEATURES = 24
_TEMPLATES = 3
_WIDTH = 24  # The length of a template.
_MAX_SHIFT = 8  # A template is tried at each shift from 0 to this. The middle shift is centred on the candidate.
_MIN_MATCH_CORRELATION = 0.8
_PROBABLE_LOGIT = 1.0  # The templates learn from the candidates above this.
_CERTAIN_LOGIT = 7.0  # From here on, they learn at the full rate.
_WEIGHT_DECAY = 0.02
_MAX_AVERAGED_BEATS = 12

# The penalty for an isolated P wave.
_P_WAVE_PENALTY = 14
_MAX_P_WAVE_SHARE = 0.18  # Its size as a share of the usual beat's.
_P_WAVE_TIMEOUT_S = 4.5  # After this long without a usual beat, the lead itself may have changed.

# A template bank has a row for each template, in order of decreasing weight. The row holds the template's slopes, which
# have unit length, and then these values.
_WEIGHT = _WIDTH  # A decaying count of the beats that matched.
_LOG_NORM = _WIDTH + 1  # The running mean of the log of their slopes' norm.
_MEAN_CORRELATION = _WIDTH + 2

# The bank has one more row, with statistics of the recent candidates. A height is the log of the envelope.
_LAST_BEAT_INDEX = 0
_LAST_BEAT_HEIGHT = 1
_MEAN_BEAT_HEIGHT = 2
_MEAN_NOISE_HEIGHT = 3  # Of the candidates that were not beats.
_MEAN_CONFIDENCE = 4  # Of the first network, from 0 to 1.
_PREVIOUS_INDEX = 5  # This and the next two describe the previous candidate.
_PREVIOUS_LOGIT = 6
_PREVIOUS_CORRELATION = 7
_LAST_USUAL_BEAT_INDEX = 8  # The last beat that matched the first template.

# The columns of a table of matches, which has a row for each template.
_MATCH_CORRELATION, _MATCH_LOG_NORM, _MATCH_SHIFT = range(3)


def load_network(name: str) -> Network:
    """Load one of the two networks from weights.npz."""
    with (resources.files(__package__) / "weights.npz").open("rb") as file, np.load(file) as weights:
        return weights[f"{name}_0"], weights[f"{name}_1"], weights[f"{name}_2"]


NETWORKS = {name: load_network(name) for name in (MORPHOLOGY_NETWORK, TEMPLATE_NETWORK)}


def new_template_bank() -> Floats:
    """Return the template bank of a lead that has shown no beat yet."""
    bank = np.zeros((_TEMPLATES + 1, _WIDTH + 3))
    bank[_TEMPLATES, _LAST_BEAT_INDEX] = -np.inf
    bank[_TEMPLATES, _LAST_USUAL_BEAT_INDEX] = -np.inf
    return bank


def score_candidates(signal: Float32s, envelope: Float32s, candidates: Indices, origin: int, bank: Floats) -> Float32s:
    """Return the logit that each candidate is a beat, and update `bank`. `origin` is the grid index of `signal[0]`."""
    features = morphology_features(signal, envelope, candidates)
    hidden, logits = run_network(features, *NETWORKS[MORPHOLOGY_NETWORK])
    kept, features, p_wave_scores = template_features(signal, envelope, candidates, origin, hidden, logits, bank)
    _, second_logits = run_network(features, *NETWORKS[TEMPLATE_NETWORK])
    logits[kept] = second_logits - _P_WAVE_PENALTY * p_wave_scores
    return logits


@kernel
def slope_envelope(signal: Float32s) -> Float32s:
    """Compute the root mean square of the slope over about 90 ms, with a row for each lead."""
    envelope = np.zeros(signal.shape, np.float32)
    power = np.empty(signal.shape[1], np.float32)
    for lead in range(len(signal)):
        x = signal[lead]
        out = envelope[lead, ENVELOPE_EDGE:]
        for i in range(len(x) - 4):
            slope = np.float32(2) * (x[i + 3] - x[i + 1]) + (x[i + 4] - x[i])
            power[i] = slope * slope
        for i in range(len(x) - 2 * ENVELOPE_EDGE):
            total = np.float32(0)
            for tap in range(_SMOOTHING_TAPS):
                total += _SMOOTHING[tap] * power[i + tap]
            out[i] = np.sqrt(total)
    return envelope


@kernel
def find_candidates(envelope: Float32s, flags: Codes, first: int, stop: int) -> Indices:
    """Return the indices, from `first` to `stop`, of the envelope's peaks that could be QRS complexes."""
    candidates = np.empty(max(stop - first, 0) // PEAK_RADIUS + 1, np.int64)
    count = 0
    for i in range(first, stop):
        height = envelope[i]
        if (height > envelope[i - 1]) & (height >= envelope[i + 1]):
            # A lead drops to 0 where it ends, and that drop is not a beat.
            is_peak = not (flags[i] & (SAMPLE_MISSING | SAMPLE_FLAT) or flags[i + 3] & SAMPLE_MISSING)
            for lag in range(2, PEAK_RADIUS + 1):
                is_peak &= (height > envelope[i - lag]) & (height >= envelope[i + lag])
            candidates[count] = i
            # Adding the condition avoids a branch that the CPU cannot predict.
            count += is_peak and not _is_minor_peak(envelope, i)
    return candidates[:count]


@kernel
def morphology_features(signal: Float32s, envelope: Float32s, candidates: Indices) -> Float32s:
    """Compute the first network's input, with a row for each candidate.

    The features are the slopes over 0.26 s, the levels over 1 s and the envelope over 2.6 s. All are relative to the
    candidate's own envelope, and do not depend on the lead's unit or polarity.
    """
    features = np.empty((len(candidates), _MORPHOLOGY_FEATURES), np.float32)
    one = np.float32(1)
    for k in range(len(candidates)):
        i = candidates[k]
        near = signal[i - _SLOPE_FEATURES // 2 :]
        wide = signal[i - 5 * _LEVEL_FEATURES // 2 :]
        context = envelope[i - _LOOK_BACK :]
        baseline = (signal[i - 16] + signal[i - 12] + signal[i + 12] + signal[i + 16]) / np.float32(4)
        is_upright = signal[i - 2] + signal[i] + signal[i + 2] > 3 * baseline
        scale = envelope[i] if is_upright else -envelope[i]
        for j in range(_SLOPE_FEATURES):
            features[k, j] = np.float32(4) * (near[j + 1] - near[j]) / scale
        for j in range(_LEVEL_FEATURES):
            features[k, _SLOPE_FEATURES + j] = (wide[5 * j + 1] + wide[5 * j + 4] - baseline - baseline) / scale
        for j in range(_SLOPE_FEATURES + _LEVEL_FEATURES):
            features[k, j] *= np.float32(2) / (one + abs(features[k, j]))  # `_softsign` in single precision.
        for j in range(_ENVELOPE_FEATURES):
            height = max(context[8 * j + 2], context[8 * j + 6])
            contrast = np.float32(2) * (height - envelope[i]) / (height + envelope[i])
            features[k, _SLOPE_FEATURES + _LEVEL_FEATURES + j] = contrast
    return features


@kernel
def template_features(
    signal: Float32s,
    envelope: Float32s,
    candidates: Indices,
    origin: int,
    hidden: Float32s,
    logits: Float32s,
    bank: Floats,
) -> tuple[Indices, Float32s, Float32s]:
    """Compute the second network's input from the first network's `hidden` layer and `logits`, and update `bank`.

    Returns the positions in `candidates` of those that reach MIN_LOGIT, their features, and their P wave scores.
    The constants in the features only scale them to about -2 to 2. The trained weights depend on them.
    """
    kept = np.empty(len(candidates), np.int64)
    p_wave_scores = np.empty(len(candidates), np.float32)
    features = np.empty((len(candidates), _TEMPLATE_FEATURES + hidden.shape[1]), np.float32)
    slopes = np.empty(_WIDTH + _MAX_SHIFT)
    matches = np.empty((_TEMPLATES, 3))
    recent = bank[_TEMPLATES]
    count = 0
    for k in range(len(candidates)):
        if logits[k] < MIN_LOGIT:
            continue
        i = candidates[k]
        grid_index = origin + i
        height = math.log(envelope[i])
        around = signal[i - (_WIDTH + _MAX_SHIFT) // 2 :]
        for j in range(_WIDTH + _MAX_SHIFT):
            slopes[j] = around[j + 1] - around[j]
        _match_templates(slopes, bank, matches)
        has_seen_beat = recent[_LAST_BEAT_INDEX] > -np.inf
        if not has_seen_beat:
            recent[_LAST_BEAT_HEIGHT] = height
            recent[_MEAN_BEAT_HEIGHT] = height
            recent[_MEAN_NOISE_HEIGHT] = height - 1

        # For each template: the correlation, the relative size, and how common the template is.
        row = features[count]
        for template in range(_TEMPLATES):
            correlation = matches[template, _MATCH_CORRELATION]
            log_size_ratio = matches[template, _MATCH_LOG_NORM] - bank[template, _LOG_NORM]
            row[3 * template] = 2 * correlation**3
            row[3 * template + 1] = _softsign(2 * log_size_ratio) if correlation > 0 else 0.0
            row[3 * template + 2] = _softsign(bank[template, _WEIGHT] / 8)
        # The first network's result, and the candidate's height and time relative to the recent ones.
        row[9] = logits[k] / 4
        row[10] = 4 * (bank[0, _MEAN_CORRELATION] - 0.8) if has_seen_beat else 0.0
        row[11] = _softsign(height - recent[_LAST_BEAT_HEIGHT])
        row[12] = _softsign(2 * (height - recent[_MEAN_BEAT_HEIGHT]))
        row[13] = _softsign(height - recent[_MEAN_NOISE_HEIGHT])
        row[14] = 2 * recent[_MEAN_CONFIDENCE] - 1
        row[15] = min((grid_index - recent[_LAST_BEAT_INDEX]) / GRID_HZ, 3.0) - 1
        row[16], row[17] = _curvature_features(slopes, bank[0], int(matches[0, _MATCH_SHIFT]))
        row[18], row[19] = _curvature_features(slopes, bank[1], int(matches[1, _MATCH_SHIFT]))
        # The previous candidate, and how far the best match is from the centre.
        row[20] = min((grid_index - recent[_PREVIOUS_INDEX]) / 25, 3.0) - 1.5 if has_seen_beat else 1.5
        row[21] = recent[_PREVIOUS_LOGIT] / 4
        row[22] = 2 * recent[_PREVIOUS_CORRELATION] ** 3
        row[23] = abs(matches[0, _MATCH_SHIFT] - _MAX_SHIFT / 2) / 2
        for unit in range(hidden.shape[1]):
            row[_TEMPLATE_FEATURES + unit] = hidden[k, unit] / 2
        p_wave_scores[count] = _p_wave_score(matches, bank, grid_index)
        kept[count] = k
        count += 1

        # Learn from the candidate.
        recent[_PREVIOUS_INDEX] = grid_index
        recent[_PREVIOUS_LOGIT] = logits[k]
        recent[_PREVIOUS_CORRELATION] = matches[0, _MATCH_CORRELATION]
        recent[_MEAN_CONFIDENCE] += 0.1 * (min(abs(logits[k]), 6.0) / 6 - recent[_MEAN_CONFIDENCE])
        if logits[k] > _PROBABLE_LOGIT:
            if matches[0, _MATCH_CORRELATION] >= _MIN_MATCH_CORRELATION:
                recent[_LAST_USUAL_BEAT_INDEX] = grid_index
            beat_weight = min(logits[k] / _CERTAIN_LOGIT, 1.0) ** 3
            recent[_LAST_BEAT_INDEX] = grid_index
            recent[_LAST_BEAT_HEIGHT] = height
            recent[_MEAN_BEAT_HEIGHT] += 0.25 * beat_weight * (height - recent[_MEAN_BEAT_HEIGHT])
            _update_templates(slopes, matches, beat_weight, bank)
        else:
            recent[_MEAN_NOISE_HEIGHT] += 0.2 * (height - recent[_MEAN_NOISE_HEIGHT])
    return kept[:count], features[:count], p_wave_scores[:count]


@kernel
def run_network(features: Float32s, first: Float32s, second: Float32s, last: Float32s) -> tuple[Float32s, Float32s]:
    """Run a multilayer perceptron, and return its last hidden layer and its logit for each row of features."""
    hidden = _relu_layer(_relu_layer(features, first), second)
    logits = np.empty(len(features), np.float32)
    for row in range(len(features)):
        total = last[0, -1]
        for unit in range(hidden.shape[1]):
            total += last[0, unit] * hidden[row, unit]
        logits[row] = total
    return hidden, logits


@inner
def _is_minor_peak(envelope: Float32s, i: int) -> bool:
    """Return whether the envelope is far higher within a second on both sides. This halves the networks' work."""
    threshold = np.float32(_MINOR_PEAK_RATIO) * envelope[i]
    is_higher_before = False
    is_higher_after = False
    for lag in range(4, LOOK_AHEAD, 4):
        is_higher_before |= envelope[np.uint64(i - lag)] > threshold
        is_higher_after |= envelope[np.uint64(i + lag)] > threshold
    return is_higher_before and is_higher_after


@inner
def _p_wave_score(matches: Floats, bank: Floats, grid_index: int) -> float:
    """Score from 0 to 1 whether this is an isolated P wave: unlike the recent usual beat, and far smaller."""
    is_like_usual_beat = matches[0, _MATCH_CORRELATION] >= 0.9
    is_template_stale = grid_index - bank[_TEMPLATES, _LAST_USUAL_BEAT_INDEX] > _P_WAVE_TIMEOUT_S * GRID_HZ
    is_template_new = bank[0, _WEIGHT] < 3
    if is_like_usual_beat or is_template_stale or is_template_new:
        return 0.0
    size_share = math.exp(matches[0, _MATCH_LOG_NORM] - bank[0, _LOG_NORM])
    return min(max((_MAX_P_WAVE_SHARE - size_share) / (0.3 * _MAX_P_WAVE_SHARE), 0.0), 1.0)


@inner
def _softsign(value: float) -> float:
    """The softsign function, scaled to the range -2 to 2."""
    return 2 * value / (1 + abs(value))


@inner_simd
def _match_templates(slopes: Floats, bank: Floats, matches: Floats) -> None:
    """Fill `matches` with each template's best shift, and the correlation and the log of the slopes' norm there."""
    for template in range(_TEMPLATES):
        best_product = 0.0
        best_shift = _MAX_SHIFT // 2
        for shift in range(_MAX_SHIFT + 1):
            product = 0.0
            for j in range(_WIDTH):
                product += bank[template, j] * slopes[shift + j]
            if product > best_product:
                best_product = product
                best_shift = shift
        energy = 1e-60
        for j in range(_WIDTH):
            energy += slopes[np.uint64(best_shift + j)] ** 2
        matches[template, _MATCH_CORRELATION] = best_product / math.sqrt(energy)
        matches[template, _MATCH_LOG_NORM] = 0.5 * math.log(energy)
        matches[template, _MATCH_SHIFT] = best_shift


@inner_simd
def _curvature_features(slopes: Floats, template: Floats, shift: int) -> tuple[float, float]:
    """Return features for the correlation and the gain between the candidate's curvature and a template's.

    Electrode motion disturbs the curvature (the second difference) less than it disturbs the slope.
    """
    product = 0.0
    energy = 1e-60
    template_energy = 1e-30
    for j in range(_WIDTH - 1):
        curvature = slopes[np.uint64(shift + j + 1)] - slopes[np.uint64(shift + j)]
        template_curvature = template[j + 1] - template[j]
        product += curvature * template_curvature
        energy += curvature * curvature
        template_energy += template_curvature * template_curvature
    gain = product / (template_energy * math.exp(template[_LOG_NORM]))
    correlation = product / math.sqrt(energy * template_energy)
    return 2 * correlation**3, _softsign(2 * (gain - 1))


@inner
def _update_templates(slopes: Floats, matches: Floats, beat_weight: float, bank: Floats) -> None:
    """Average a beat into the first template that it matches. If none does, it competes with the rarest one."""
    chosen = 0
    while chosen < _TEMPLATES - 1 and matches[chosen, _MATCH_CORRELATION] < _MIN_MATCH_CORRELATION:
        chosen += 1
    template = bank[chosen]
    shift = int(matches[chosen, _MATCH_SHIFT])
    if matches[chosen, _MATCH_CORRELATION] < _MIN_MATCH_CORRELATION:
        if template[_WEIGHT] > 8 * beat_weight:  # Too well established for one beat to replace it.
            template[_WEIGHT] -= beat_weight
            return
        template[_WEIGHT] = 0
        shift = _MAX_SHIFT // 2

    share = beat_weight / min(template[_WEIGHT] + beat_weight, _MAX_AVERAGED_BEATS)
    beat_scale = math.exp(-matches[chosen, _MATCH_LOG_NORM])
    energy = 1e-60
    for j in range(_WIDTH):
        template[j] += share * (beat_scale * slopes[shift + j] - template[j])
        energy += template[j] ** 2
    template_scale = 1 / math.sqrt(energy)
    for j in range(_WIDTH):
        template[j] *= template_scale
    template[_LOG_NORM] += max(share, 0.15 * beat_weight) * (matches[chosen, _MATCH_LOG_NORM] - template[_LOG_NORM])
    template[_WEIGHT] += beat_weight

    for row in range(_TEMPLATES):
        correlation = matches[row, _MATCH_CORRELATION]
        bank[row, _WEIGHT] *= 1 - _WEIGHT_DECAY * beat_weight
        bank[row, _MEAN_CORRELATION] += 0.1 * beat_weight * (correlation - bank[row, _MEAN_CORRELATION])
    if chosen and template[_WEIGHT] > bank[chosen - 1, _WEIGHT]:
        for j in range(len(template)):
            template[j], bank[chosen - 1, j] = bank[chosen - 1, j], template[j]


@inner_simd
def _relu_layer(inputs: Float32s, weights: Float32s) -> Float32s:
    """Apply a dense layer with ReLU activation.

    BLAS is not used, because its rounding depends on the number of rows. Four units are summed at a time, so that they
    share each load of an input.
    """
    out = np.empty((len(inputs), len(weights)), np.float32)
    zero = np.float32(0)
    for row in range(len(inputs)):
        for group in range(len(weights) // 4):
            unit = 4 * group
            a = weights[unit, -1]
            b = weights[unit + 1, -1]
            c = weights[unit + 2, -1]
            d = weights[unit + 3, -1]
            for i in range(inputs.shape[1]):
                x = inputs[row, i]
                a += x * weights[unit, i]
                b += x * weights[unit + 1, i]
                c += x * weights[unit + 2, i]
                d += x * weights[unit + 3, i]
            out[row, unit] = max(a, zero)
            out[row, unit + 1] = max(b, zero)
            out[row, unit + 2] = max(c, zero)
            out[row, unit + 3] = max(d, zero)
    return out
