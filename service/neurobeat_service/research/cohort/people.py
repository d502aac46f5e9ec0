"""Compares the groups, measure by measure.

A person: all of their recordings, counted once.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from neurobeat_service.research import stats
from neurobeat_service.research.batch.runner import RecordingOutcome
from neurobeat_service.research.cohort.measure import KEPT, MEASURES, PERIODS, column, segment_from
from neurobeat_service.research.output import Cell, Row, Table
from neurobeat_service.research.stats import FEWEST_PEOPLE, HypothesisTest, bonferroni
from neurobeat_service.research.windows import valid
from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.core.window_fit import WindowFit

# For each period and group, a row a person and a column for each of MEASURES.
Grouped = Mapping[str, Mapping[str, Floats]]


def by_group(grouped: Grouped, period: str, measure: str) -> dict[str, Floats]:
    place = MEASURES.index(measure)
    return {group: stats.complete(values[:, place]) for group, values in grouped[period].items()}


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
    q_values = stats.q_values([outcome.p for _, _, outcome in tests])
    for (measure, groups), (test, effect, outcome), q in zip(samples.items(), tests, q_values, strict=True):
        found = [outcome.statistic, outcome.p, q, outcome.effect, effect, outcome.note]
        yield [period, measure, test, len(groups), sum(map(len, groups)), *found]


def _across(groups: list[Floats]) -> tuple[str | None, str | None, HypothesisTest]:
    if len(groups) < 2:
        return None, None, HypothesisTest(note=f"{stats.TOO_FEW} in each of two groups")
    if len(groups) == 2:
        return "Mann-Whitney", "rank-biserial", stats.mann_whitney(*groups)
    return "Kruskal-Wallis", "epsilon-squared", stats.kruskal_wallis(groups)


def _pair_tests(groups: Mapping[str, Floats]) -> Iterator[list[Cell]]:
    pairs = list(combinations(groups, 2))
    for first, second in pairs:
        outcome = stats.mann_whitney(groups[first], groups[second])
        shift = float(np.median(np.subtract.outer(groups[second], groups[first])))  # Hodges and Lehmann's.
        found = [outcome.statistic, outcome.p, bonferroni(outcome.p, len(pairs)), outcome.effect, shift]
        yield [first, second, len(groups[first]), len(groups[second]), *found, outcome.note]


_COUNTS = ("recordings", "segments", "valid_segments", "beats", "beats_day", "beats_night", "day_night_by", "waves")


@dataclass(frozen=True)
class Person:
    name: str
    group: str
    outcomes: list[RecordingOutcome]

    @cached_property
    def read(self) -> list[RecordingOutcome]:
        """In time order where all have a date, and else in the manifest's."""
        read = [outcome for outcome in self.outcomes if not outcome.reason]
        is_dated = all(outcome.result["clock_us"] is not None for outcome in read)
        return sorted(read, key=lambda outcome: outcome.result["clock_us"]) if is_dated else read

    @property
    def results(self) -> list[dict[str, Any]]:
        return [outcome.result for outcome in self.read]

    @property
    def label(self) -> Row:
        return {"person": self.name, "group": self.group}

    @cached_property
    def segments(self) -> list[WindowFit]:
        return [segment_from(kept) for result in self.results for kept in result["segments"]]

    def means(self, period: str) -> Floats:
        """Of each of MEASURES over the valid segments, weighted by beats. NaN where there is none."""
        total, beats = self._sums(period)
        return np.asarray(np.divide(total, beats, out=np.full(len(MEASURES), np.nan), where=beats > 0))

    def beats(self, period: str) -> int:
        return int(self._sums(period)[1, 0])

    def _sums(self, period: str) -> Floats:
        return sum((np.array(result["sums"][period]) for result in self.results), np.zeros((2, len(MEASURES))))

    @property
    def reason(self) -> str | None:
        """Why values are missing, or rest on only some of the recordings."""
        failed = [outcome.reason for outcome in self.outcomes if outcome.reason]
        empty = [] if self.beats("all") else [result["why_none_valid"] for result in self.results]
        return " ".join(dict.fromkeys(failed + empty)) or None


def people_of(outcomes: Sequence[RecordingOutcome]) -> list[Person]:
    """In the order in which the manifest first names them."""
    own = defaultdict[str, list[RecordingOutcome]](list)
    for outcome in outcomes:
        own[outcome.entry.person].append(outcome)
    return [Person(name, theirs[0].entry.group, theirs) for name, theirs in own.items()]


def groups_of(people: Sequence[Person]) -> dict[str, list[Person]]:
    groups = defaultdict[str, list[Person]](list)
    for person in people:
        groups[person.group].append(person)
    return {name: members for name, members in groups.items() if name}


def grouped(people: Sequence[Person]) -> Grouped:
    groups = groups_of(people).items()
    return {
        period: {name: np.array([person.means(period) for person in members]) for name, members in groups}
        for period in PERIODS
    }


def people_table(people: Sequence[Person]) -> Table:
    measures = [column(measure, period) for period in PERIODS for measure in MEASURES]
    columns = ["person", "group", "file", "reason", *_COUNTS, *measures]
    return Table.of("people", "Each person", columns, map(_person_row, people))


def segments_table(people: Sequence[Person]) -> Table:
    rows = (
        {**person.label, "file": outcome.entry.file, **_segment_row(segment_from(kept), outcome.result["start_us"])}
        for person in people
        for outcome in person.read
        for kept in outcome.result["segments"]
    )
    columns = ["person", "group", "file", "start_s", "end_s", "beats", "reason", *KEPT]
    return Table.of("segments", "Each segment", columns, rows)


def _person_row(person: Person) -> Row:
    row = person.label | {"file": " | ".join(outcome.entry.file for outcome in person.outcomes)}
    row |= {"reason": person.reason, "recordings": len(person.read)}
    if not person.read:
        return row
    ways = sorted({result["day_night_by"] for result in person.results} - {None})
    row |= {"segments": len(person.segments), "valid_segments": len(valid(person.segments))}
    row |= {"day_night_by": " and ".join(ways) or None, "waves": sum(result["waves"] for result in person.results)}
    for period in PERIODS:
        values = {"beats": person.beats(period), **dict(zip(MEASURES, person.means(period), strict=True))}
        row |= {column(name, period): value for name, value in values.items()}
    return row


def _segment_row(segment: WindowFit, start_us: int) -> Row:
    span = {"start_s": (segment.start_us - start_us) / SECOND_US, "end_s": (segment.end_us - start_us) / SECOND_US}
    return span | vars(segment) | dict(segment.measures)
