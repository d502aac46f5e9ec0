"""Rank tests across people. A person gives one value to each, and NaN where there is none."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from neurobeat_service.studies.findings import Row
from neurobeat_service.studies.testing import LEVEL, signed_ranks
from neurobeat_streaming.core.chunks import Floats

FEWEST_PEOPLE = 3
TOO_FEW = f"Too few people: a test needs {FEWEST_PEOPLE} with a value"
_ALL_ALIKE = "Everyone has the same value"
_WEAK = "Too few people for any result to reach 5%"


@dataclass(frozen=True)
class HypothesisTest:
    """With no `p`, `note` says why."""

    statistic: float | None = None
    p: float | None = None
    effect: float | None = None
    note: str | None = None

    @property
    def cells(self) -> Row:
        return {"statistic": self.statistic, "p": self.p, "effect_size": self.effect, "note": self.note}


def mann_whitney(first: Floats, second: Floats) -> HypothesisTest:
    """The effect is the rank-biserial correlation: 1 if all of `second` lie above all of `first`."""
    if min(len(first), len(second)) < FEWEST_PEOPLE:
        return HypothesisTest(note=f"{TOO_FEW} in each group")
    if np.ptp(np.concatenate([first, second])) == 0:
        return HypothesisTest(note=_ALL_ALIKE)
    u, p = map(float, stats.mannwhitneyu(second, first))
    is_weak = 2 / math.comb(len(first) + len(second), len(first)) >= LEVEL and p >= LEVEL
    return HypothesisTest(u, p, 2 * u / (len(first) * len(second)) - 1, _WEAK if is_weak else None)


def kruskal_wallis(groups: Sequence[Floats]) -> HypothesisTest:
    """The effect is epsilon squared: the share of the ranks' variance that lies between the groups."""
    if np.ptp(everyone := np.concatenate(groups)) == 0:
        return HypothesisTest(note=_ALL_ALIKE)
    h, p = map(float, stats.kruskal(*groups))
    return HypothesisTest(h, p, h / (len(everyone) - 1))


def wilcoxon(pairs: Floats, tests: int = 1) -> HypothesisTest:
    """The effect is the matched rank-biserial correlation: 1 if everyone's second value is above their first."""
    if len(pairs) < FEWEST_PEOPLE:
        return HypothesisTest(note=TOO_FEW)
    changes = pairs[:, 1] - pairs[:, 0]
    if not len(changes := changes[changes != 0]):
        return HypothesisTest(note="Nobody's value changed")
    ranks = stats.rankdata(np.abs(changes))
    w, p = signed_ranks(changes.tolist())
    is_weak = tests * 2 * 0.5 ** len(changes) >= LEVEL
    return HypothesisTest(w, p, float(np.sign(changes) @ ranks / ranks.sum()), _WEAK if is_weak else None)


def friedman(values: Floats) -> HypothesisTest:
    """A row a person and a column a period. The effect is Kendall's W: 1 if everyone ranks the periods alike."""
    if len(values) < FEWEST_PEOPLE:
        return HypothesisTest(note=TOO_FEW)
    if not np.ptp(values, axis=1).any():
        return HypothesisTest(note="Nobody's value changed")
    chi2, p = map(float, stats.friedmanchisquare(*values.T))
    return HypothesisTest(chi2, p, chi2 / (len(values) * (values.shape[1] - 1)))


def q_values(p_values: Sequence[float | None]) -> list[float | None]:
    """Benjamini and Hochberg's correction, for the tests that could be made."""
    made = [p for p in p_values if p is not None]
    adjusted = iter(np.atleast_1d(stats.false_discovery_control(made)).tolist() if made else [])
    return [None if p is None else next(adjusted) for p in p_values]


def complete(values: Floats) -> Floats:
    """The people who have every value."""
    has_all = np.isfinite(values) if values.ndim == 1 else np.isfinite(values).all(axis=1)
    return np.asarray(values[has_all])


def median(values: Floats) -> float | None:
    return float(np.median(known)) if len(known := complete(values)) else None
