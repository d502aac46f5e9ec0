"""The tests within one patient. Each table of them is one family, held to 5% as a whole.

Rank tests across people. A person gives one value to each, and NaN where there is none.

Numbers as the reports say them. The CSV tables keep every digit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from neurobeat_models.serial_correlation import shift_p, slope_p
from neurobeat_service.research.output import Row
from neurobeat_streaming.core.chunks import Floats

LEVEL = 0.05
FEWEST_WINDOWS = 5
FEWEST_PAIRS = 7
VERDICT = ("p", "p_adjusted", "significant")


def shift(before: Sequence[float], after: Sequence[float]) -> Row:
    p = shift_p(before, after) if min(len(before), len(after)) >= FEWEST_WINDOWS else None
    return {"n_before": len(before), "n_after": len(after), "p": p}


def correlation(x: Sequence[float], y: Sequence[float]) -> Row:
    """Spearman's."""
    if len(x) < FEWEST_WINDOWS or not np.ptp([x, y], axis=1).all():
        return {"n": len(x), "rho": None, "p": None}
    from scipy import stats

    # Ranks in perfect order leave no residual, and would give a p of 0 however few they are.
    ranks, rho = stats.rankdata([x, y], axis=1), stats.spearmanr(x, y).statistic
    return {"n": len(x), "rho": rho, "p": slope_p(*ranks) if len(x) >= 2 * FEWEST_WINDOWS else None}


def paired(differences: Sequence[float]) -> Row:
    """Wilcoxon's signed ranks."""
    if len(differences) < FEWEST_PAIRS:
        return {"n": len(differences), "p": None}
    moved = [difference for difference in differences if difference]
    return {"n": len(differences), "p": signed_ranks(moved)[1] if moved else 1.0}


def signed_ranks(changes: Sequence[float]) -> tuple[float, float]:
    """Wilcoxon's statistic and p, of changes that are not 0."""
    from scipy import stats

    # With ties scipy would go through every choice of signs, which is slow, and its exact table is then cautious.
    statistic, p = stats.wilcoxon(changes, method="exact" if len(changes) <= 50 else "asymptotic")
    return float(statistic), float(p)


def bonferroni(p: float | None, tests: int) -> float | None:
    return None if p is None else min(float(p) * tests, 1.0)


def judged(tests: Sequence[Row]) -> list[Row]:
    """With Bonferroni's correction over those that could be made."""
    made = sum(test["p"] is not None for test in tests)
    adjusted = [bonferroni(test["p"], made) for test in tests]
    verdicts = [{"p_adjusted": p, "significant": None if p is None else p < LEVEL} for p in adjusted]
    return [test | verdict for test, verdict in zip(tests, verdicts, strict=True)]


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


def is_known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def figure(value: float | None) -> str:
    """Two decimals for what is of the size of d, and fewer for what is larger."""
    if value is None or not is_known(value):
        return ""
    return f"{value:z,.{2 if abs(value) < 10 else 1 if abs(value) < 100 else 0}f}"


def percent(share: float | None) -> str:
    return f"{share:z.0%}" if is_known(share) else ""


def p_value(p: float | None) -> str:
    return "" if p is None else "< 0.001" if p < 0.001 else f"{p:.3f}"


def p_is(p: float, name: str = "p") -> str:
    return f"{name} {'' if p < 0.001 else '= '}{p_value(p)}"


def finding(tests: Sequence[Row], where: str) -> str:
    """Which measures differ, among tests that have a q."""
    if not (made := [test for test in tests if test["q"] is not None]):
        return f"No test {where}. {tests[0]['note'] if tests else TOO_FEW}."
    if found := [test["measure"] for test in made if test["q"] < LEVEL]:
        return f"Of {len(made)} measures, these differ {where} at q < {LEVEL}: {', '.join(found)}."
    weak = f" {made[0]['note']}." if made[0]["note"] else ""
    return f"None of {len(made)} measures differs {where} at q < {LEVEL}.{weak}"


def people(count: int) -> str:
    return "1 person" if count == 1 else f"{count:,} people"
