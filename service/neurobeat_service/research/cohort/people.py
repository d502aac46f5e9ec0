"""The people of a cohort. All recordings of a person are combined, so that each person counts once."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neurobeat_service.research import stats
from neurobeat_service.research.batch.runner import JobResult, RecordingOutcome
from neurobeat_service.research.cohort.measure import DAY_PERIODS, PERSON_MEASURES, SEGMENT_MEASURES, decode_segment
from neurobeat_service.research.output import Table, TableRow
from neurobeat_service.research.windows import valid_windows
from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.core.window_fit import WindowFit

# By period of the day and then by group: a row for each person, and a column for each of `PERSON_MEASURES`.
GroupValues = Mapping[str, Mapping[str, Floats]]

_COUNT_COLUMNS = (
    "recordings",
    "segments",
    "valid_segments",
    "beats",
    "beats_day",
    "beats_night",
    "day_night_by",
    "waves",
)


@dataclass(frozen=True)
class Person:
    """One person, with the outcomes of all their recordings."""

    name: str
    group: str
    outcomes: list[RecordingOutcome]

    @cached_property
    def recordings(self) -> list[RecordingOutcome]:
        """The outcomes that have a result: in time order if all have a date, and otherwise in the manifest's order."""
        analysed = [outcome for outcome in self.outcomes if not outcome.reason]
        all_dated = all(outcome.result["clock_us"] is not None for outcome in analysed)
        return sorted(analysed, key=lambda outcome: outcome.result["clock_us"]) if all_dated else analysed

    @property
    def results(self) -> list[JobResult]:
        """The result of each of `recordings`."""
        return [outcome.result for outcome in self.recordings]

    @property
    def id_cells(self) -> TableRow:
        """The cells that identify the person in a table."""
        return {"person": self.name, "group": self.group}

    @cached_property
    def segments(self) -> list[WindowFit]:
        """The segments of all recordings."""
        return [decode_segment(encoded) for result in self.results for encoded in result["segments"]]

    @property
    def has_values(self) -> bool:
        """Whether the person has any valid segment."""
        return self.beats("all") > 0

    @property
    def reason(self) -> str | None:
        """Why the values are missing, or come from only some of the recordings."""
        reasons = [outcome.reason for outcome in self.outcomes if outcome.reason]
        if not self.has_values:
            reasons += [result["why_none_valid"] for result in self.results]
        return " ".join(dict.fromkeys(reasons)) or None

    def means(self, period: str) -> Floats:
        """Return the mean of each of `PERSON_MEASURES` over the valid segments, weighted by beats, or NaN."""
        totals, beats = self._sums(period)
        return np.asarray(np.divide(totals, beats, out=np.full(len(PERSON_MEASURES), np.nan), where=beats > 0))

    def beats(self, period: str) -> int:
        """Count the beats in the valid segments of a period."""
        _, beats = self._sums(period)
        return int(beats[0])  # The first measure is d, which every valid segment has.

    def _sums(self, period: str) -> Floats:
        return sum((np.array(result["sums"][period]) for result in self.results), np.zeros((2, len(PERSON_MEASURES))))


def collect_people(outcomes: Sequence[RecordingOutcome]) -> list[Person]:
    """Combine the outcomes by person, in the order in which the manifest first names each."""
    by_person = defaultdict[str, list[RecordingOutcome]](list)
    for outcome in outcomes:
        by_person[outcome.entry.person].append(outcome)
    return [Person(name, own[0].entry.group, own) for name, own in by_person.items()]


def people_by_group(people: Sequence[Person]) -> dict[str, list[Person]]:
    """Return the members of each group. People with no group are left out."""
    groups: dict[str, list[Person]] = {}
    for person in people:
        if person.group:
            groups.setdefault(person.group, []).append(person)
    return groups


def collect_group_values(people: Sequence[Person]) -> GroupValues:
    """Collect each person's means, by period and group."""
    groups = people_by_group(people)
    return {
        period: {group: np.array([person.means(period) for person in members]) for group, members in groups.items()}
        for period in DAY_PERIODS
    }


def measure_by_group(values: GroupValues, period: str, measure: str) -> dict[str, Floats]:
    """Return each group's values of one measure, without the missing ones."""
    column = PERSON_MEASURES.index(measure)
    return {group: stats.complete_cases(rows[:, column]) for group, rows in values[period].items()}


def testable_groups(groups: Mapping[str, Floats]) -> dict[str, Floats]:
    """Keep the groups that have enough people for a test."""
    return {group: values for group, values in groups.items() if len(values) >= stats.MIN_PEOPLE}


def periods_with_data(values: GroupValues) -> list[str]:
    """List the periods of the day in which anyone in a group has a valid segment."""
    return [period for period in DAY_PERIODS if any(map(len, measure_by_group(values, period, "d").values()))]


def people_table(people: Sequence[Person]) -> Table:
    """Build `people.csv`."""
    measure_columns = [_column_name(measure, period) for period in DAY_PERIODS for measure in PERSON_MEASURES]
    columns = ["person", "group", "file", "reason", *_COUNT_COLUMNS, *measure_columns]
    return Table.from_rows("people", "Each person", columns, map(_person_row, people))


def segments_table(people: Sequence[Person]) -> Table:
    """Build `segments.csv`."""
    rows = (
        person.id_cells | _segment_row(outcome, decode_segment(encoded))
        for person in people
        for outcome in person.recordings
        for encoded in outcome.result["segments"]
    )
    columns = ["person", "group", "file", "start_s", "end_s", "beats", "reason", *SEGMENT_MEASURES]
    return Table.from_rows("segments", "Each segment", columns, rows)


def _column_name(measure: str, period: str) -> str:
    return measure if period == "all" else f"{measure}_{period}"


def _person_row(person: Person) -> TableRow:
    row = person.id_cells | {
        "file": " | ".join(outcome.entry.file for outcome in person.outcomes),
        "reason": person.reason,
        "recordings": len(person.recordings),
    }
    if not person.recordings:
        return row
    day_night_methods = sorted({result["day_night_by"] for result in person.results} - {None})
    row["segments"] = len(person.segments)
    row["valid_segments"] = len(valid_windows(person.segments))
    row["day_night_by"] = " and ".join(day_night_methods) or None
    row["waves"] = sum(result["waves"] for result in person.results)
    for period in DAY_PERIODS:
        row[_column_name("beats", period)] = person.beats(period)
        for measure, mean in zip(PERSON_MEASURES, person.means(period), strict=True):
            row[_column_name(measure, period)] = mean
    return row


def _segment_row(outcome: RecordingOutcome, segment: WindowFit) -> TableRow:
    origin_us = outcome.result["start_us"]
    return {
        "file": outcome.entry.file,
        "start_s": (segment.start_us - origin_us) / SECOND_US,
        "end_s": (segment.end_us - origin_us) / SECOND_US,
        **vars(segment),
        **segment.measures,
    }
