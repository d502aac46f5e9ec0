"""QRS selection: fuses the candidates of all leads, and selects the beats among them by dynamic programming.

The selected beats are the sequence that best fits both the classifier's logits and the recent rhythm.
"""

import math

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.heart.kernels import inner, inner_simd, kernel
from neurobeat_streaming.core.heart.qrs_classifier import MIN_LOGIT
from neurobeat_streaming.core.heart.types import SAMPLE_FAULTS, Codes, Float32s, Indices, Mask

NO_CANDIDATE = -100.0  # The logit of a sample that is not a candidate.

# Lead fusion. All lengths and intervals in this module are in grid samples.
LEAD_TOLERANCE = 12  # Candidates this close together in two leads are the same event.
_WEIGHT_LOOK_BACK = 275
_FULL_WEIGHT_LOGIT = 8.0
_VETO_LOGIT = -4.0  # A lead that disagrees counts with at least this logit, which limits its veto.

# Selection.
LOOK_AHEAD = 175
_REFRACTORY_PERIOD = 24
_MAX_LEARNED_INTERVAL = 400  # A longer interval does not update the rhythm.
_CONFIDENT_LOGIT = 2  # The rhythm is learned faster from a beat above this.
_BEAT_COST = 0.4
_CLEAN_BONUS = 2.2
_NOISY_UNCERTAIN_SHARE = 0.4  # From this share of uncertain logits on, the signal does not count as clean at all.
_MAX_INVERSE_DENSITY = 55.0
_NEUTRAL_SPREAD = 0.38  # In a steadier rhythm than this, a candidate gains by being on time.

# The indices of the rhythm state.
_LAST_BEAT = 0  # A grid index.
_MEAN_INTERVAL = 1
_SPREAD = 2  # The running mean of the intervals' relative deviation from _MEAN_INTERVAL.
_UNCERTAIN_SHARE = 3  # The running share of logits that are close to 0.

# The rows of the path scores: the paths that skip the candidate being decided, and those that take it.
_SKIP, _TAKE = range(2)


def new_rhythm_state() -> Floats:
    """Return the state of `select_beats` before the first beat."""
    return np.array([-1e6, 100.0, 0.3, 0.1])


@kernel
def fuse_leads(logits: Float32s, flags: Codes, first: int, stop: int) -> tuple[Indices, Float32s]:
    """Return one candidate for each event from `first` to `stop`, and the weighted mean of the leads' logits for it.

    The candidate is placed where the lead with the highest logit has it.
    """
    capacity = len(logits) * (max(stop - first, 0) // 4 + 1)
    candidates = np.empty(capacity, np.int64)
    fused = np.empty(capacity, np.float32)
    count = 0
    for i in range(first, stop):
        for lead in range(len(logits)):
            if logits[lead, i] > MIN_LOGIT:
                candidates[count] = i
                fused[count] = _fused_logit(logits, flags, lead, i) if len(logits) > 1 else logits[lead, i]
                if fused[count] > MIN_LOGIT:
                    count += 1
    return candidates[:count], fused[:count]


@kernel
def select_beats(candidates: Indices, logits: Float32s, stop: int, rhythm: Floats) -> Mask:
    """Return which of the candidates before grid index `stop` are beats, and update `rhythm`.

    Each decision also considers the candidates up to LOOK_AHEAD later.
    """
    is_beat = np.zeros(len(candidates), np.bool_)
    scores = np.empty((2, len(candidates)))
    for k in range(len(candidates)):
        if candidates[k] >= stop:
            return is_beat[:k]
        uncertainty = min(max(2 - abs(logits[k]) / 2, 0.0), 1.0)
        rhythm[_UNCERTAIN_SHARE] += 0.03 * (uncertainty - rhythm[_UNCERTAIN_SHARE])
        interval = candidates[k] - rhythm[_LAST_BEAT]
        if interval >= _REFRACTORY_PERIOD and _is_on_best_path(candidates, logits, k, rhythm, scores):
            is_beat[k] = True
            if interval < _MAX_LEARNED_INTERVAL:
                learning_rate = 0.2 if logits[k] > _CONFIDENT_LOGIT else 0.05
                deviation = min(abs(interval / rhythm[_MEAN_INTERVAL] - 1), 0.5)
                capped_interval = min(interval, 1.5 * rhythm[_MEAN_INTERVAL])
                rhythm[_SPREAD] += 0.4 * learning_rate * (deviation - rhythm[_SPREAD])
                rhythm[_MEAN_INTERVAL] += learning_rate * (capped_interval - rhythm[_MEAN_INTERVAL])
            rhythm[_LAST_BEAT] = candidates[k]
    return is_beat


@inner
def _fused_logit(logits: Float32s, flags: Codes, lead: int, i: int) -> float:
    """Return the weighted mean logit of all leads for a candidate, or NO_CANDIDATE if another lead has a higher one."""
    own_logit = float(logits[lead, i])
    total_weight = _lead_weight(logits, lead, i) + 0.01
    weighted_differences = 0.0
    for other in range(len(logits)):
        if other == lead:
            continue
        other_logit = _max_logit(logits, other, i - LEAD_TOLERANCE, i + LEAD_TOLERANCE + 1)
        if other_logit > own_logit or (other_logit == own_logit and other < lead):
            return NO_CANDIDATE
        if not flags[other, i] & SAMPLE_FAULTS:
            weight = _lead_weight(logits, other, i)
            floor = min(own_logit, _VETO_LOGIT)
            weighted_differences += weight * (max(other_logit, floor) - own_logit)
            total_weight += weight
    return own_logit + weighted_differences / total_weight


@inner
def _lead_weight(logits: Float32s, lead: int, i: int) -> float:
    """Weight a lead by its most confident recent beat, so that a lead that is off or only noise has no weight."""
    best_logit = _max_logit(logits, lead, i - _WEIGHT_LOOK_BACK, i + LEAD_TOLERANCE + 1)
    return min(max(best_logit, 0.0), _FULL_WEIGHT_LOGIT) ** 2


@inner_simd
def _max_logit(logits: Float32s, lead: int, first: int, stop: int) -> float:
    highest = np.float32(NO_CANDIDATE)
    for i in range(first, stop):
        highest = max(highest, logits[lead, np.uint64(i)])
    return float(highest)


@inner
def _is_on_best_path(candidates: Indices, logits: Float32s, k: int, rhythm: Floats, scores: Floats) -> bool:
    """Return whether the best sequence of beats over the next LOOK_AHEAD samples includes candidate `k`.

    `scores` is working memory for the score of the best path that ends at each candidate.
    """
    end = candidates[k] + LOOK_AHEAD
    scores[_SKIP, k] = -np.inf
    scores[_TAKE, k] = _beat_score(logits[k], rhythm) - _interval_cost(candidates[k] - rhythm[_LAST_BEAT], rhythm)
    best_skip = -_overdue_cost(end - rhythm[_LAST_BEAT], rhythm)
    best_take = scores[_TAKE, k] - _overdue_cost(float(LOOK_AHEAD), rhythm)
    for j in range(k + 1, len(candidates)):
        if candidates[j] > end:
            break
        skip = -_interval_cost(candidates[j] - rhythm[_LAST_BEAT], rhythm)
        take = -np.inf
        for i in range(k, j):
            cost = _interval_cost(float(candidates[j] - candidates[i]), rhythm)
            skip = max(skip, scores[_SKIP, i] - cost)
            take = max(take, scores[_TAKE, i] - cost)
        beat_score = _beat_score(logits[j], rhythm)
        scores[_SKIP, j] = skip + beat_score
        scores[_TAKE, j] = take + beat_score
        overdue_cost = _overdue_cost(float(end - candidates[j]), rhythm)
        best_skip = max(best_skip, scores[_SKIP, j] - overdue_cost)
        best_take = max(best_take, scores[_TAKE, j] - overdue_cost)
    return bool(best_take > best_skip)


@inner
def _beat_score(logit: float, rhythm: Floats) -> float:
    """Recalibrate a logit for how clean the signal is.

    The networks were trained mostly on noisy ECG, so their logits are too close to 0 on clean ECG. There, a borderline
    candidate is usually an unfamiliar beat, so its logit is raised. A clearly negative logit is lowered, so that the
    candidate is not used to fill a pause.
    """
    cleanness = 1 - min(rhythm[_UNCERTAIN_SHARE] / _NOISY_UNCERTAIN_SHARE, 1.0)
    adjustment = _CLEAN_BONUS + 3 * min(logit + 2, 0.0)
    return logit - _BEAT_COST + cleanness * adjustment


@inner
def _interval_cost(interval: float, rhythm: Floats) -> float:
    """Return the negative log-likelihood of an interval. Its tails are heavy, because hearts beat early and skip."""
    if interval < _REFRACTORY_PERIOD:
        return np.inf
    ratio = min(interval / rhythm[_MEAN_INTERVAL], 2.5)
    spread = rhythm[_SPREAD] + 0.04
    inverse_density = min(1 + ((ratio - 1) / spread) ** 2, _MAX_INVERSE_DENSITY)  # A Cauchy density with a floor.
    prematurity_cost = 3 * max(0.5 - ratio, 0.0)
    return math.log(inverse_density * spread / _NEUTRAL_SPREAD) + prematurity_cost


@inner
def _overdue_cost(elapsed: float, rhythm: Floats) -> float:
    """Return the cost of a path that ends `elapsed` after its last beat. It is 0 until the next beat is due."""
    return max(_interval_cost(elapsed, rhythm), 0.0) if elapsed > rhythm[_MEAN_INTERVAL] else 0.0
