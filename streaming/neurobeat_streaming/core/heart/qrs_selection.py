"""Joins the leads' opinions into one list of candidates.

Picks the beats among the candidates: the sequence that best fits both their odds and the rhythm so far.
"""

import math

import numpy as np

from neurobeat_streaming.core.chunks import Floats
from neurobeat_streaming.core.heart.kernels import inner, inner_simd, kernel
from neurobeat_streaming.core.heart.types import FAULTS, Codes, Indices, Mask, Singles

NO_CANDIDATE = -100.0
REACH = 12  # Marks this close in two leads are one event.
TRUST_BEHIND = 275
HOPELESS = -7.0
STRONGEST_VETO = -4.0
SURE = 8.0


@kernel
def vote(odds: Singles, flags: Codes, first: int, stop: int) -> tuple[Indices, Singles]:
    """Each event once, where its surest lead has it, with the leads' mean log odds."""
    most = len(odds) * (max(stop - first, 0) // 4 + 1)
    found, joint = np.empty(most, np.int64), np.empty(most, np.float32)
    count = 0
    for i in range(first, stop):
        for lead in range(len(odds)):
            if odds[lead, i] > HOPELESS:
                found[count] = i
                joint[count] = _joint_odds(odds, flags, lead, i) if len(odds) > 1 else odds[lead, i]
                count += joint[count] > HOPELESS
    return found[:count], joint[:count]


@inner
def _joint_odds(odds: Singles, flags: Codes, lead: int, i: int) -> float:
    """A lead counts by how surely it has lately seen a beat, so that one that is off or all noise has no say."""
    own = float(odds[lead, i])
    own_weight = _trust(odds, lead, i) + 0.01
    pull, weights = 0.0, own_weight
    for other in range(len(odds)):
        if other == lead:
            continue
        opinion = _highest(odds, other, i - REACH, i + REACH + 1)
        if opinion > own or (opinion == own and other < lead):
            return NO_CANDIDATE
        if not flags[other, i] & FAULTS:
            weight = _trust(odds, other, i)
            pull += weight * (max(opinion, min(own, STRONGEST_VETO)) - own)
            weights += weight
    return own + pull / weights


@inner
def _trust(odds: Singles, lead: int, i: int) -> float:
    return min(max(_highest(odds, lead, i - TRUST_BEHIND, i + REACH + 1), 0.0), SURE) ** 2


@inner_simd
def _highest(odds: Singles, lead: int, first: int, stop: int) -> float:
    highest = np.float32(NO_CANDIDATE)
    for i in range(first, stop):
        highest = max(highest, odds[lead, np.uint64(i)])
    return float(highest)


HORIZON = 175
REFRACTORY = 24
LONGEST_INTERVAL = 400
LARGEST_SURPRISE = 55.0
CLEAN_FAVOUR = 2.2
NEUTRAL_SPREAD = 0.38  # In a steadier rhythm, being on time counts in a candidate's favour.

_LAST, _INTERVAL, _SPREAD, _DOUBT = range(4)


def new_rhythm() -> Floats:
    """The last beat's grid index, the usual interval, its usual relative error, and the share of doubtful odds."""
    return np.array([-1e6, 100.0, 0.3, 0.1])


@kernel
def choose(candidates: Indices, odds: Singles, stop: int, rhythm: Floats) -> Mask:
    """Decide the candidates before `stop`, each in view of those up to HORIZON after it."""
    chosen = np.zeros(len(candidates), np.bool_)
    scores = np.empty((2, len(candidates)))
    for k in range(len(candidates)):
        if candidates[k] >= stop:
            return chosen[:k]
        rhythm[_DOUBT] += 0.03 * (min(max(2 - abs(odds[k]) / 2, 0.0), 1.0) - rhythm[_DOUBT])
        interval = candidates[k] - rhythm[_LAST]
        if interval >= REFRACTORY and _is_on_best_path(candidates, odds, k, rhythm, scores):
            chosen[k] = True
            if interval < LONGEST_INTERVAL:
                error = min(abs(interval / rhythm[_INTERVAL] - 1), 0.5)
                pace = 0.2 if odds[k] > 2 else 0.05
                rhythm[_SPREAD] += 0.4 * pace * (error - rhythm[_SPREAD])
                rhythm[_INTERVAL] += pace * (min(interval, 1.5 * rhythm[_INTERVAL]) - rhythm[_INTERVAL])
            rhythm[_LAST] = candidates[k]
    return chosen


@inner
def _is_on_best_path(candidates: Indices, odds: Singles, k: int, rhythm: Floats, scores: Floats) -> bool:
    """Row 0 of `scores` has the best path to each candidate that leaves k out, and row 1 the best through k."""
    end = candidates[k] + HORIZON
    scores[0, k], scores[1, k] = -np.inf, _worth(odds[k], rhythm) - _cost(candidates[k] - rhythm[_LAST], rhythm)
    without = -_waiting_cost(end - rhythm[_LAST], rhythm)
    through = scores[1, k] - _waiting_cost(float(HORIZON), rhythm)
    for j in range(k + 1, len(candidates)):
        if candidates[j] > end:
            break
        skipping, taking = -_cost(candidates[j] - rhythm[_LAST], rhythm), -np.inf
        for i in range(k, j):
            cost = _cost(float(candidates[j] - candidates[i]), rhythm)
            skipping, taking = max(skipping, scores[0, i] - cost), max(taking, scores[1, i] - cost)
        worth = _worth(odds[j], rhythm)
        scores[0, j], scores[1, j] = skipping + worth, taking + worth
        waiting = _waiting_cost(float(end - candidates[j]), rhythm)
        without, through = max(without, scores[0, j] - waiting), max(through, scores[1, j] - waiting)
    return bool(through > without)


@inner
def _worth(odds: float, rhythm: Floats) -> float:
    """The networks were trained mostly in noise, so clean signal makes them too timid and too mild alike.

    There a doubtful candidate is usually an unfamiliar beat, and an unlikely one must not be used to fill a pause.
    """
    clean = 1 - min(rhythm[_DOUBT] / 0.4, 1.0)
    return odds - 0.4 + clean * (CLEAN_FAVOUR + 3 * min(odds + 2, 0.0))


@inner
def _cost(interval: float, rhythm: Floats) -> float:
    """How unlikely an interval is. The tails are heavy, since hearts do beat early and skip."""
    if interval < REFRACTORY:
        return np.inf
    ratio, spread = min(interval / rhythm[_INTERVAL], 2.5), rhythm[_SPREAD] + 0.04
    surprise = min(1 + ((ratio - 1) / spread) ** 2, LARGEST_SURPRISE)
    return math.log(surprise * spread / NEUTRAL_SPREAD) + 3 * max(0.5 - ratio, 0.0)


@inner
def _waiting_cost(waited: float, rhythm: Floats) -> float:
    return max(_cost(waited, rhythm), 0.0) if waited > rhythm[_INTERVAL] else 0.0
