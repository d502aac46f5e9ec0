"""A person: all of their recordings, counted once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from neurobeat_service.cohort.gathering import Outcome
from neurobeat_service.cohort.groups import Grouped
from neurobeat_service.cohort.measures import MEASURES, PERIODS, column
from neurobeat_service.cohort.measuring import KEPT, segment_from
from neurobeat_service.studies.findings import Row, Table
from neurobeat_service.studies.windows import valid
from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.core.fitting import WindowFit

_COUNTS = ("recordings", "segments", "valid_segments", "beats", "beats_day", "beats_night", "day_night_by", "waves")


@dataclass(frozen=True)
class Person:
    name: str
    group: str
    outcomes: list[Outcome]

    @cached_property
    def read(self) -> list[Outcome]:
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


def people_of(outcomes: Sequence[Outcome]) -> list[Person]:
    """In the order in which the manifest first names them."""
    own = defaultdict[str, list[Outcome]](list)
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
