"""The episodes that a user lists, each placed in its recording."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from neurobeat_service.cohort.gathering import Outcome
from neurobeat_service.cohort.locating import located
from neurobeat_service.cohort.manifest import FILE_HEADINGS, PERSON_HEADINGS, Entry, identity
from neurobeat_service.cohort.moments import SPAN_COLUMNS, Moments, clock_of
from neurobeat_service.cohort.sheets import SheetRow, folded, read_sheet
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers import ReadOptions
from neurobeat_streaming.readers.errors import quoted

_COLUMNS = {"person": PERSON_HEADINGS, "file": FILE_HEADINGS, **SPAN_COLUMNS}


class Listing:
    """Made before the recordings are read, so that most mistakes are refused at once."""

    def __init__(self, path: Path, entries: Sequence[Entry], options: ReadOptions) -> None:
        self._rows, self._options = read_sheet(path, _COLUMNS, ["start"]), options
        self._moments = Moments(self._rows, options)
        self._everyone = set(range(len(entries)))
        self._by_person, self._by_file = defaultdict[str, set[int]](set), defaultdict[str, set[int]](set)
        for index, entry in enumerate(entries):
            self._by_person[folded(entry.person)].add(index)
            names = [entry.file, *(name for path in entry.paths for name in (path.name, path.stem))]
            for name in (*map(folded, names), *identity(entry.paths)):
                self._by_file[name].add(index)
        self._owners = [self._owners_of(row, entries) for row in self._rows]

    def placed(self, outcomes: Sequence[Outcome]) -> tuple[dict[int, list[list[float]]], list[str]]:
        """The start and end of each episode by the index of its recording, and notes on those that have none."""
        spans, notes = defaultdict[int, list[list[float]]](list), []
        for row, owners in zip(self._rows, self._owners, strict=True):
            tried = {index: self._span(row, outcomes[index]) for index in owners if not outcomes[index].reason}
            within = {
                index: span for index, span in tried.items() if span[0] < _duration_s(outcomes[index]) and span[1] >= 0
            }
            if len(within) > 1:
                raise row.refusal("it fits several recordings. Name its recording in a column file.")
            if tried and not within:
                notes.append(
                    f"{row.path.name}, line {row.line}: the episode lies outside its recording, and is left out."
                )
            for index, span in within.items():
                spans[index].append(span)
        return spans, notes

    def _owners_of(self, row: SheetRow, entries: Sequence[Entry]) -> list[int]:
        person, file = row.cells["person"], row.cells["file"]
        owners = self._by_person[folded(person)] if person else self._everyone
        if file:
            by_path = {index for path in identity(located(file, row.path.parent)) for index in self._by_file[path]}
            owners = owners & (by_path or self._by_file[folded(file)])
        if not owners:
            raise row.refusal(f"{quoted(f'{person} {file}'.strip())} is not in the archive. Check the spelling.")
        if len({entries[index].person for index in owners}) > 1:
            raise row.refusal("it does not say whose episode it is. Name them in a column person.")
        return sorted(owners)

    def _span(self, row: SheetRow, outcome: Outcome) -> list[float]:
        clock = clock_of(outcome.result, outcome.entry.start, self._options)
        return list(self._moments.span_s(row, clock, _duration_s(outcome)))


def _duration_s(outcome: Outcome) -> float:
    return float(outcome.result["duration_us"] / SECOND_US)
