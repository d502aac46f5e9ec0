"""Hypothesis tests, within one patient and across people, and corrections for multiple testing.

Within a patient, each table of tests is one family, whose family-wise error rate is held to 5%. Across people, the
tests are rank tests. Each person gives one value to a test, or NaN if they have none.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # This loads `scipy.stats`, which is slow to import, only when a test is run.

from neurobeat_models.serial_correlation import shift_p_value, slope_p_value
from neurobeat_service.research.output import TableRow
from neurobeat_streaming.core.chunks import Floats

ALPHA = 0.05  # The significance level.
MIN_WINDOWS = 5
MIN_PAIRS = 7
MIN_PEOPLE = 3
SIGNIFICANCE_COLUMNS = ("p", "p_adjusted", "significant")

# These notes are written into the CSV tables.
TOO_FEW_PEOPLE = f"Too few people: a test needs {MIN_PEOPLE} with a value"
TOO_FEW_GROUPS = f"{TOO_FEW_PEOPLE} in each of two groups"
_ALL_EQUAL = "Everyone has the same value"
_NO_CHANGE = "Nobody's value changed"
_UNDERPOWERED = "Too few people for any result to reach 5%"

_MAX_EXACT_PAIRS = 50


# Within one patient


def shift_test(before: Sequence[float], after: Sequence[float]) -> TableRow:
    """Test for a change of level between two series, allowing for serial correlation."""
    p = shift_p_value(before, after) if min(len(before), len(after)) >= MIN_WINDOWS else None
    return {"n_before": len(before), "n_after": len(after), "p": p}


def spearman_test(x: Sequence[float], y: Sequence[float]) -> TableRow:
    """Compute Spearman's correlation, with a p-value that allows for serial correlation."""
    if len(x) < MIN_WINDOWS or not np.ptp([x, y], axis=1).all():
        return {"n": len(x), "rho": None, "p": None}
    ranks = scipy.stats.rankdata([x, y], axis=1)
    rho = scipy.stats.spearmanr(x, y).statistic
    # The p-value needs more windows. Ranks in perfect order leave no residual, and give p = 0 however few they are.
    p = slope_p_value(*ranks) if len(x) >= 2 * MIN_WINDOWS else None
    return {"n": len(x), "rho": rho, "p": p}


def signed_rank_test(differences: Sequence[float]) -> TableRow:
    """Run Wilcoxon's signed-rank test on one patient's paired differences."""
    if len(differences) < MIN_PAIRS:
        return {"n": len(differences), "p": None}
    nonzero = [difference for difference in differences if difference]
    return {"n": len(differences), "p": _signed_rank(nonzero)[1] if nonzero else 1.0}


# Across people


@dataclass(frozen=True)
class HypothesisTest:
    """The result of a test across people."""

    statistic: float | None = None
    p: float | None = None
    effect: float | None = None  # The effect size.
    note: str | None = None  # Why there is no p, or why it cannot be significant.

    @property
    def cells(self) -> TableRow:
        """The result as cells of a table."""
        return {"statistic": self.statistic, "p": self.p, "effect_size": self.effect, "note": self.note}


def mann_whitney(first: Floats, second: Floats) -> HypothesisTest:
    """Run the Mann-Whitney U test.

    The effect size is the rank-biserial correlation. It is 1 if all of `second` lie above all of `first`.
    """
    if min(len(first), len(second)) < MIN_PEOPLE:
        return HypothesisTest(note=f"{TOO_FEW_PEOPLE} in each group")
    if np.ptp(np.concatenate([first, second])) == 0:
        return HypothesisTest(note=_ALL_EQUAL)
    u, p = map(float, scipy.stats.mannwhitneyu(second, first))
    effect = 2 * u / (len(first) * len(second)) - 1
    min_p = 2 / math.comb(len(first) + len(second), len(first))
    return HypothesisTest(u, p, effect, _UNDERPOWERED if min_p >= ALPHA and p >= ALPHA else None)


def kruskal_wallis(groups: Sequence[Floats]) -> HypothesisTest:
    """Run the Kruskal-Wallis test.

    The effect size is epsilon squared: the share of the variance of the ranks that lies between the groups.
    """
    everyone = np.concatenate(groups)
    if np.ptp(everyone) == 0:
        return HypothesisTest(note=_ALL_EQUAL)
    h, p = map(float, scipy.stats.kruskal(*groups))
    return HypothesisTest(h, p, h / (len(everyone) - 1))


def wilcoxon(pairs: Floats, family_size: int = 1) -> HypothesisTest:
    """Run Wilcoxon's signed-rank test on two columns, with a row for each person.

    The effect size is the matched rank-biserial correlation. It is 1 if everyone's second value is above their first.
    """
    if len(pairs) < MIN_PEOPLE:
        return HypothesisTest(note=TOO_FEW_PEOPLE)
    changes = pairs[:, 1] - pairs[:, 0]
    changes = changes[changes != 0]
    if not len(changes):
        return HypothesisTest(note=_NO_CHANGE)
    ranks = scipy.stats.rankdata(np.abs(changes))
    w, p = _signed_rank(changes.tolist())
    effect = float(np.sign(changes) @ ranks / ranks.sum())
    min_corrected_p = family_size * 2 * 0.5 ** len(changes)
    return HypothesisTest(w, p, effect, _UNDERPOWERED if min_corrected_p >= ALPHA else None)


def friedman(values: Floats) -> HypothesisTest:
    """Run Friedman's test, with a row for each person and a column for each period.

    The effect size is Kendall's W. It is 1 if the periods have the same order in everyone.
    """
    if len(values) < MIN_PEOPLE:
        return HypothesisTest(note=TOO_FEW_PEOPLE)
    if not np.ptp(values, axis=1).any():
        return HypothesisTest(note=_NO_CHANGE)
    chi2, p = map(float, scipy.stats.friedmanchisquare(*values.T))
    return HypothesisTest(chi2, p, chi2 / (len(values) * (values.shape[1] - 1)))


def complete_cases(values: Floats) -> Floats:
    """Keep the people who have no missing value."""
    is_complete = np.isfinite(values) if values.ndim == 1 else np.isfinite(values).all(axis=1)
    return np.asarray(values[is_complete])


def finite_median(values: Floats) -> float | None:
    """Return the median of the values that are not missing, or None if there are none."""
    known = complete_cases(values)
    return float(np.median(known)) if len(known) else None


# Multiple testing


def bonferroni(p: float | None, family_size: int) -> float | None:
    """Apply the Bonferroni correction to one p-value."""
    return None if p is None else min(float(p) * family_size, 1.0)


def with_bonferroni(tests: Sequence[TableRow]) -> list[TableRow]:
    """Add `p_adjusted` and `significant` to each row. The family is the tests that have a p-value."""
    family_size = sum(test["p"] is not None for test in tests)
    rows = []
    for test in tests:
        p_adjusted = bonferroni(test["p"], family_size)
        significant = None if p_adjusted is None else p_adjusted < ALPHA
        rows.append(test | {"p_adjusted": p_adjusted, "significant": significant})
    return rows


def q_values(p_values: Sequence[float | None]) -> list[float | None]:
    """Apply the Benjamini-Hochberg correction to the p-values that are not None."""
    known = [p for p in p_values if p is not None]
    adjusted = iter(np.atleast_1d(scipy.stats.false_discovery_control(known)).tolist() if known else [])
    return [None if p is None else next(adjusted) for p in p_values]


def with_q_values(tests: Sequence[TableRow]) -> list[TableRow]:
    """Add the Benjamini-Hochberg `q` to each row."""
    return [test | {"q": q} for test, q in zip(tests, q_values([test["p"] for test in tests]), strict=True)]


def describe_differences(tests: Sequence[TableRow], comparison: str) -> str:
    """Say which measures differ by their `q`. `comparison` is a phrase such as "between the groups"."""
    tested = [test for test in tests if test["q"] is not None]
    if not tested:
        return f"No test could be made {comparison}. {tests[0]['note'] if tests else TOO_FEW_PEOPLE}."
    different = [test["measure"] for test in tested if test["q"] < ALPHA]
    if different:
        return f"Of {len(tested)} measures, these differ {comparison} at q < {ALPHA}: {', '.join(different)}."
    note = f" {tested[0]['note']}." if tested[0]["note"] else ""
    return f"None of {len(tested)} measures differs {comparison} at q < {ALPHA}.{note}"


def _signed_rank(changes: Sequence[float]) -> tuple[float, float]:
    """Return Wilcoxon's statistic and p-value for changes that are not 0."""
    # With ties, scipy's default tries every choice of signs, which is slow. Its exact table is conservative for ties.
    statistic, p = scipy.stats.wilcoxon(changes, method="exact" if len(changes) <= _MAX_EXACT_PAIRS else "asymptotic")
    return float(statistic), float(p)
