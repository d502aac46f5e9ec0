"""Linear discriminant analysis (LDA): how well the measures predict a person's group, by leave-one-out validation."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields

import numpy as np
from numpy.typing import NDArray
from scipy.stats import permutation_test
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import LeaveOneOut

from neurobeat_service.research import stats
from neurobeat_service.research.batch.runner import ReportSection
from neurobeat_service.research.cohort.measure import DAY_PERIODS, MODEL_PARAMETERS, PERSON_MEASURES
from neurobeat_service.research.cohort.people import GroupValues, periods_with_data, testable_groups
from neurobeat_service.research.output import Cell, Table, TableRow, format_labelled_p, format_percent, table_rows
from neurobeat_streaming.core.chunks import Floats

# These are fixed in advance. Choosing a set by its score would leak the person who is left out into the choice.
_FEATURE_SETS = (
    *((name,) for name in MODEL_PARAMETERS),
    ("d", "u", "v"),
    ("d", "egarch_u", "egarch_v", "xi"),
    ("d_vlf", "egarch_u", "egarch_v", "xi"),
    ("sdnn_ms", "rmssd_ms", "welch_lfn"),
)
_PERMUTATIONS = 1999
_RANK_TOLERANCE = 1e-9  # Relative to the largest singular value.

_TITLE = "Telling the groups apart"
_METHOD_NOTE = (
    "Linear discriminant analysis predicts each person's group from a model of all the other people, with equal "
    "priors. The score is the balanced accuracy: the share of correct predictions in each group, averaged over the "
    "groups. The p-value is from a permutation test of whether the groups differ in these measures, and it is not "
    "corrected for multiple testing. The sets of measures are fixed in advance. If you pick the best of them, its "
    "score will be too optimistic."
)


@dataclass(frozen=True)
class DiscriminationScore:
    """The result for one set of measures. The fields are columns of `discrimination.csv`."""

    groups: int
    people: int
    correct: int | None = None
    accuracy: float | None = None
    majority: float | None = None  # The accuracy of always predicting the largest group.
    balanced_accuracy: float | None = None
    chance: float | None = None  # The balanced accuracy of any guess.
    p: float | None = None
    note: str | None = None  # Why there is no score.


def discrimination_section(values: GroupValues) -> ReportSection:
    """Build the report's section on discrimination."""
    table = discrimination_table(values)
    scores = {(row["measures"], row["period"]): row for row in table_rows(table)}
    tested = [row for row in scores.values() if row["p"] is not None]
    if not tested:
        return ReportSection(_TITLE, [f"{table_rows(table)[0]['note']}."], [table])
    periods = periods_with_data(values)
    rows: list[list[Cell]] = [
        [measures, *(_format_score(scores[measures, period]) for period in periods)]
        for measures in map(", ".join, _FEATURE_SETS)
    ]
    chance = " or ".join(dict.fromkeys(format_percent(row["chance"]) for row in tested))
    title = f"Balanced accuracy by leave-one-out validation. Guessing would give {chance}"
    summary = Table("scores", title, ["Measures", *(DAY_PERIODS[period] for period in periods)], rows)
    return ReportSection(_TITLE, [_METHOD_NOTE], [table], [summary])


def discrimination_table(values: GroupValues) -> Table:
    """Build `discrimination.csv`, with a row for each period and set of measures."""
    rows: list[list[Cell]] = [
        [period, ", ".join(measures), *astuple(score_discrimination(_select_features(groups, measures)))]
        for period, groups in values.items()
        for measures in _FEATURE_SETS
    ]
    columns = ["period", "measures", *(field.name for field in fields(DiscriminationScore))]
    return Table("discrimination", "Leave-one-out discrimination", columns, rows)


def score_discrimination(groups: Sequence[Floats]) -> DiscriminationScore:
    """Score LDA on the groups. Each has a row for each person and a column for each measure."""
    sizes = [len(group) for group in groups]
    if note := _why_not_scorable(groups):
        return DiscriminationScore(len(groups), sum(sizes), note=note)
    values = np.vstack(groups)
    labels = np.repeat(np.arange(len(groups)), sizes)
    is_correct = _predict_leave_one_out(values, labels, len(groups)) == labels
    return DiscriminationScore(
        groups=len(groups),
        people=len(labels),
        correct=int(is_correct.sum()),
        accuracy=float(is_correct.mean()),
        majority=max(sizes) / len(labels),
        balanced_accuracy=float(np.mean(np.bincount(labels, is_correct) / sizes)),
        chance=1 / len(groups),
        p=pillai_permutation_p(values, sizes),
    )


def pillai_permutation_p(values: Floats, sizes: Sequence[int]) -> float:
    """Test whether consecutive groups of rows differ, by permuting Pillai's trace.

    Leave-one-out predictions depend on each other, so a binomial test of them would be too optimistic.
    """
    scales = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf)  # A constant measure becomes 0.
    standardised_values = (values - values.mean(axis=0)) / scales
    left_vectors, singular_values, _ = np.linalg.svd(standardised_values, full_matrices=False)
    whitened = left_vectors[:, singular_values > _RANK_TOLERANCE * singular_values[0]]

    def pillai_trace(*groups: NDArray[np.intp], axis: int) -> Floats:
        terms = [np.square(whitened[members].sum(axis=-2)).sum(axis=-1) / members.shape[-1] for members in groups]
        return np.asarray(sum(terms))

    groups = np.split(np.arange(len(values)), np.cumsum(sizes)[:-1])
    test = permutation_test(
        groups, pillai_trace, n_resamples=_PERMUTATIONS, batch=500, alternative="greater", rng=np.random.default_rng(0)
    )
    return float(test.pvalue)


def _select_features(groups: Mapping[str, Floats], measures: Sequence[str]) -> list[Floats]:
    """Keep these measures, the people who have all of them, and the groups that are then large enough."""
    columns = [PERSON_MEASURES.index(name) for name in measures]
    complete = {group: stats.complete_cases(rows[:, columns]) for group, rows in groups.items()}
    return list(testable_groups(complete).values())


def _why_not_scorable(groups: Sequence[Floats]) -> str | None:
    if len(groups) < 2:
        return stats.TOO_FEW_GROUPS
    degrees_of_freedom = sum(map(len, groups)) - 1 - len(groups)  # With one person left out.
    if degrees_of_freedom <= groups[0].shape[1]:
        return "Too few people for so many measures"
    people_off_median = sum(int((group != np.median(group, axis=0)).any(axis=1).sum()) for group in groups)
    if people_off_median < 2:
        return "The values do not vary within the groups"
    return None


def _predict_leave_one_out(values: Floats, labels: NDArray[np.intp], group_count: int) -> NDArray[np.intp]:
    # The priors are equal. With the groups' sizes as priors, leaving a person out would count against their own group.
    model = LinearDiscriminantAnalysis(priors=np.full(group_count, 1 / group_count))
    folds = LeaveOneOut().split(values)
    with np.errstate(invalid="ignore"):  # If the groups have equal means, there is no variance to explain.
        return np.concatenate([model.fit(values[train], labels[train]).predict(values[test]) for train, test in folds])


def _format_score(row: TableRow) -> str:
    if row["note"]:
        return str(row["note"]).partition(":")[0]
    return f"{format_percent(row['balanced_accuracy'])} ({format_labelled_p(row['p'])})"
