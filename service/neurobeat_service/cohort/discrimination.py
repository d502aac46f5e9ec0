"""How well a person's group can be told from their measures: linear discriminant analysis, scored leave-one-out."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import LeaveOneOut

from neurobeat_service.cohort import statistics
from neurobeat_service.cohort.groups import Grouped, large_enough
from neurobeat_service.cohort.measures import MEASURES
from neurobeat_service.studies.findings import Cell, Table
from neurobeat_streaming.core.chunks import Floats

# Fixed beforehand: a set chosen for its score would carry the person left out into the choice.
SETS = (
    *((name,) for name in ("d", "d_vlf", "u", "v", "egarch_u", "egarch_v", "xi")),
    ("d", "u", "v"),
    ("d", "egarch_u", "egarch_v", "xi"),
    ("d_vlf", "egarch_u", "egarch_v", "xi"),
    ("sdnn_ms", "rmssd_ms", "welch_lfn"),
)
_PERMUTATIONS = 1999


@dataclass(frozen=True)
class Score:
    """Guessing the largest group gives `majority` as its accuracy, and any guess `chance` as its balanced accuracy."""

    groups: int
    people: int
    correct: int | None = None
    accuracy: float | None = None
    majority: float | None = None
    balanced_accuracy: float | None = None
    chance: float | None = None
    p: float | None = None
    note: str | None = None


def discrimination(grouped: Grouped) -> Table:
    rows: list[list[Cell]] = [
        [period, ", ".join(measures), *astuple(score(_chosen(grouped[period], measures)))]
        for period in grouped
        for measures in SETS
    ]
    columns = ["period", "measures", *(field.name for field in fields(Score))]
    return Table("discrimination", "Leave-one-out discrimination", columns, rows)


def score(groups: Sequence[Floats]) -> Score:
    """Each group has a row a person."""
    sizes = [len(group) for group in groups]
    if note := _obstacle(groups):
        return Score(len(groups), sum(sizes), note=note)
    values, labels = np.vstack(groups), np.repeat(np.arange(len(groups)), sizes)
    is_right = _left_out_guesses(values, labels) == labels
    return Score(
        groups=len(groups),
        people=len(labels),
        correct=int(is_right.sum()),
        accuracy=float(is_right.mean()),
        majority=max(sizes) / len(labels),
        balanced_accuracy=float(np.mean(np.bincount(labels, is_right) / sizes)),
        chance=1 / len(groups),
        p=separation_p(values, sizes),
    )


def separation_p(values: Floats, sizes: Sequence[int]) -> float:
    """Permutes Pillai's trace. Left-out guesses depend on each other, so a binomial test of them would flatter."""
    axes, spreads, _ = np.linalg.svd((values - values.mean(axis=0)) / _scales(values), full_matrices=False)
    whitened = axes[:, spreads > 1e-9 * spreads[0]]

    def trace(*members: NDArray[np.intp], axis: int) -> Floats:
        parts = [np.square(whitened[people].sum(axis=-2)).sum(axis=-1) / people.shape[-1] for people in members]
        return np.asarray(sum(parts))

    members = np.split(np.arange(len(values)), np.cumsum(sizes)[:-1])
    test = stats.permutation_test(
        members, trace, n_resamples=_PERMUTATIONS, batch=500, alternative="greater", rng=np.random.default_rng(0)
    )
    return float(test.pvalue)


def _scales(values: Floats) -> Floats:
    return np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf)


def _chosen(groups: Mapping[str, Floats], measures: Sequence[str]) -> list[Floats]:
    places = [MEASURES.index(name) for name in measures]
    return list(large_enough({name: statistics.complete(rows[:, places]) for name, rows in groups.items()}).values())


def _obstacle(groups: Sequence[Floats]) -> str | None:
    if len(groups) < 2:
        return f"{statistics.TOO_FEW} in each of two groups"
    if sum(map(len, groups)) - 1 - len(groups) <= groups[0].shape[1]:
        return "Too few people for so many measures"
    if sum(int((group != np.median(group, axis=0)).any(axis=1).sum()) for group in groups) < 2:
        return "The values do not vary within the groups"
    return None


def _left_out_guesses(values: Floats, labels: NDArray[np.intp]) -> NDArray[np.intp]:
    # Equal priors: with the groups' sizes as priors, leaving a person out would count against their own group.
    model = LinearDiscriminantAnalysis(priors=np.full(labels[-1] + 1, 1 / (labels[-1] + 1)))
    with np.errstate(invalid="ignore"):  # Equal means leave it no variance to explain.
        folds = LeaveOneOut().split(values)
        return np.concatenate([model.fit(values[kept], labels[kept]).predict(values[out]) for kept, out in folds])
