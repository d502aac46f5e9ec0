"""The tests within one patient. Each table of them is one family, held to 5% as a whole."""

from collections.abc import Sequence

import numpy as np

from neurobeat_models.serial import shift_p, slope_p
from neurobeat_service.studies.findings import Row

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
