"""Compares the groups, measure by measure."""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from neurobeat_service.cohort import statistics
from neurobeat_service.cohort.measures import MEASURES, PERIODS
from neurobeat_service.cohort.statistics import FEWEST_PEOPLE, HypothesisTest
from neurobeat_service.studies.findings import Cell, Table
from neurobeat_service.studies.testing import bonferroni
from neurobeat_streaming.core.chunks import Floats

# For each period and group, a row a person and a column for each of MEASURES.
Grouped = Mapping[str, Mapping[str, Floats]]


def by_group(grouped: Grouped, period: str, measure: str) -> dict[str, Floats]:
    place = MEASURES.index(measure)
    return {group: statistics.complete(values[:, place]) for group, values in grouped[period].items()}


def large_enough(groups: Mapping[str, Floats]) -> dict[str, Floats]:
    return {group: values for group, values in groups.items() if len(values) >= FEWEST_PEOPLE}


def group_summary(grouped: Grouped) -> Table:
    rows: list[list[Cell]] = [
        [period, measure, group, len(values), *_described(values)]
        for period in PERIODS
        for measure in MEASURES
        for group, values in by_group(grouped, period, measure).items()
    ]
    columns = ["period", "measure", "group", "people", "mean", "sd", "lower_quartile", "median", "upper_quartile"]
    return Table("group_summary", "Each group's values", columns, rows)


def group_tests(grouped: Grouped) -> Table:
    rows = [row for period in PERIODS for row in _period_tests(grouped, period)]
    columns = ["period", "measure", "test", "groups", "people", "statistic", "p", "q"]
    return Table("group_tests", "Tests across the groups", [*columns, "effect_size", "effect", "note"], rows)


def group_pairs(grouped: Grouped) -> Table:
    rows = [
        [period, measure, *row]
        for period in PERIODS
        for measure in MEASURES
        for row in _pair_tests(large_enough(by_group(grouped, period, measure)))
    ]
    columns = ["period", "measure", "first", "second", "people_first", "people_second", "u", "p", "p_bonferroni"]
    return Table("group_pairs", "Each pair of groups", [*columns, "rank_biserial", "shift", "note"], rows)


def _described(values: Floats) -> list[float | None]:
    if not len(values):
        return [None] * 5
    deviation = float(values.std(ddof=1)) if len(values) > 1 else None
    return [float(values.mean()), deviation, *np.percentile(values, [25, 50, 75]).tolist()]


def _period_tests(grouped: Grouped, period: str) -> Iterator[list[Cell]]:
    samples = {name: list(large_enough(by_group(grouped, period, name)).values()) for name in MEASURES}
    tests = [_across(groups) for groups in samples.values()]
    q_values = statistics.q_values([outcome.p for _, _, outcome in tests])
    for (measure, groups), (test, effect, outcome), q in zip(samples.items(), tests, q_values, strict=True):
        found = [outcome.statistic, outcome.p, q, outcome.effect, effect, outcome.note]
        yield [period, measure, test, len(groups), sum(map(len, groups)), *found]


def _across(groups: list[Floats]) -> tuple[str | None, str | None, HypothesisTest]:
    if len(groups) < 2:
        return None, None, HypothesisTest(note=f"{statistics.TOO_FEW} in each of two groups")
    if len(groups) == 2:
        return "Mann-Whitney", "rank-biserial", statistics.mann_whitney(*groups)
    return "Kruskal-Wallis", "epsilon-squared", statistics.kruskal_wallis(groups)


def _pair_tests(groups: Mapping[str, Floats]) -> Iterator[list[Cell]]:
    pairs = list(combinations(groups, 2))
    for first, second in pairs:
        outcome = statistics.mann_whitney(groups[first], groups[second])
        shift = float(np.median(np.subtract.outer(groups[second], groups[first])))  # Hodges and Lehmann's.
        found = [outcome.statistic, outcome.p, bonferroni(outcome.p, len(pairs)), outcome.effect, shift]
        yield [first, second, len(groups[first]), len(groups[second]), *found, outcome.note]
