"""Joins the leads' opinions into one list of candidates."""

import numpy as np

from neurobeat_streaming.core.heart.grid import FAULTS, Codes, Indices, Singles
from neurobeat_streaming.core.heart.kernels import inner, inner_simd, kernel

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
