"""The list of recordings, and whose they are.

The manifest's events: written in the cell as KIND=TIME, or in the files that it names.
"""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from neurobeat_service.research.batch.sheets import (
    SPAN_COLUMNS,
    Clock,
    Moments,
    SheetRow,
    folded,
    has_heading,
    located,
    read_sheet,
)
from neurobeat_service.research.events import Event, kind_of
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers import ReadOptions, Recording
from neurobeat_streaming.readers.errors import quoted, read_error
from neurobeat_streaming.readers.tail import read_marks

FILE_HEADINGS = ("file", "files", "filename", "filepath", "path", "recording", "record")
PERSON_HEADINGS = ("person", "personid", "patient", "patientid", "subject", "subjectid", "participant", "id")
_COLUMNS = {
    "file": FILE_HEADINGS,
    "group": ("group", "groups", "groupname"),
    "person": PERSON_HEADINGS,
    "events": ("events", "event", "eventsfile", "eventfile"),
    "start": ("start", "clockstart", "starttime", "startclock", "clock"),
}


@dataclass(frozen=True)
class Entry:
    """One recording. `file` and `events` are as they were written, and name files beside `listed_in`."""

    file: str
    listed_in: Path
    paths: tuple[Path, ...]
    person: str = ""
    group: str = ""
    events: str = ""
    start: Clock | None = None


@dataclass(frozen=True)
class Manifest:
    entries: list[Entry]
    notes: list[str]

    @property
    def paths(self) -> list[Path]:
        return [path for entry in self.entries for path in entry.paths]


def read_manifest(path: Path, options: ReadOptions, *, needs_groups: bool, needs_dates: bool = False) -> Manifest:
    """Without `needs_dates`, and with no events, a start counts for its time of day alone."""
    rows = read_sheet(path, _COLUMNS, ["file", "group"] if needs_groups else ["file"])
    asides = [f"{path.name}, line {row.line} names no recording, and is passed over." for row in rows if _is_aside(row)]
    if not (rows := [row for row in rows if not _is_aside(row)]):
        raise read_error(path, "it lists no recording. Add a row for each under the headings.")
    needs_dates |= any(row.optional("events") for row in rows)
    moments = Moments(rows, options)
    entries = _named([_entry(row, moments.clock(row, "start", needs_date=needs_dates)) for row in rows])
    return _without_repeats(_grouped(entries, rows), asides)


def is_manifest(path: Path) -> bool:
    return has_heading(path, FILE_HEADINGS)


def manifest_of(paths: Sequence[Path]) -> Manifest:
    """Each file as a person of their own."""
    return _without_repeats(_named([Entry(str(path), Path(), (path,)) for path in paths]), [])


def identity(paths: Iterable[Path]) -> frozenset[str]:
    return frozenset(os.path.realpath(path) for path in paths)


def _is_aside(row: SheetRow) -> bool:
    """Such as a total, a footnote or a row of units. A person whose file is still missing is no aside."""
    if row.cells["person"] or not (file := row.cells["file"]):
        return not row.cells["person"]
    if row.cells["group"] or re.search(r"[/\\*?]|\.\w+$", file):
        return False
    return not any(os.path.lexists(row.path.parent / name) for name in (file, f"{file}.hea"))


def _entry(row: SheetRow, start: Clock | None) -> Entry:
    file = row.cells["file"]
    paths = located(file, row.path.parent)
    return Entry(file, row.path, paths, row.cells["person"], row.cells["group"], row.optional("events"), start)


def _named(entries: list[Entry]) -> list[Entry]:
    """A row with no person is named after its file, in a way that joins it to no other row."""
    unnamed = {identity(entry.paths): entry for entry in reversed(entries) if not entry.person}
    uses = Counter(folded(_stem(entry)) for entry in unnamed.values())
    uses.update(folded(entry.person) for entry in entries)
    names = {key: _stem(entry) if uses[folded(_stem(entry))] == 1 else entry.file for key, entry in unnamed.items()}
    spelling = _first_spellings(entry.person for entry in entries)
    return [replace(entry, person=spelling[entry.person] or names[identity(entry.paths)]) for entry in entries]


def _stem(entry: Entry) -> str:
    return entry.paths[0].stem if entry.paths else entry.file


def _grouped(entries: list[Entry], rows: list[SheetRow]) -> list[Entry]:
    spelling, groups = _first_spellings(entry.group for entry in entries), dict[str, str]()
    for entry, row in zip(entries, rows, strict=True):
        if (group := spelling[entry.group]) and groups.setdefault(entry.person, group) != group:
            both = f"{quoted(groups[entry.person])} and {quoted(group)}"
            raise row.refusal(f"{quoted(entry.person)} is in the groups {both}. Give each person one group.")
    return [replace(entry, group=groups.get(entry.person, "")) for entry in entries]


def _first_spellings(names: Iterable[str]) -> dict[str, str]:
    first: dict[str, str] = {}
    return {name: first.setdefault(folded(name), name) for name in names}


def _without_repeats(entries: list[Entry], notes: list[str]) -> Manifest:
    kept: dict[tuple[str, frozenset[str]], Entry] = {}
    owners: dict[frozenset[str], str] = {}
    for entry in entries:
        key = identity(entry.paths)
        if kept.setdefault((entry.person, key), entry) is not entry:
            notes.append(f"{entry.file} is listed again for {entry.person}, and counts once.")
        elif key and owners.setdefault(key, entry.person) != entry.person:
            notes.append(f"{entry.file} is listed for both {owners[key]} and {entry.person}, and so counts twice.")
    return Manifest(list(kept.values()), notes)


_MARKING_COLUMNS = {
    "kind": ("kind", "event", "name", "type", "label"),
    **SPAN_COLUMNS,
    "person": PERSON_HEADINGS,
}

# A name, and seconds from the start of the recording to the event's start and end.
_Marked = tuple[str, float, float]


def event_files(entry: Entry) -> list[Path]:
    return [path for part in _parts(entry) if not _is_written(part) for path in located(part, entry.listed_in.parent)]


def events_of(entry: Entry, recording: Recording, clock: Clock | None, options: ReadOptions) -> list[Event]:
    """On the recording's own time line. Raises ReadError."""
    written = (part.rpartition("=") for part in _parts(entry) if _is_written(part))
    cells = ({"kind": kind.strip(), "start": time.strip()} for kind, _, time in written)
    marked = list(_timed([SheetRow(entry.listed_in, None, each, {}) for each in cells], recording, clock, options))
    for path in event_files(entry):
        if path.suffix.casefold() == ".xml":
            marked += _from_icm(path, clock, options)
        else:
            rows = read_sheet(path, _MARKING_COLUMNS, ["start"])
            own = [row for row in rows if folded(row.cells["person"]) in ("", folded(entry.person))]
            marked += _timed(own, recording, clock, options)

    def time_us(elapsed_s: float) -> int:
        return recording.start_us + round(elapsed_s * SECOND_US)

    return [
        Event(f"given-{number}", kind_of(name), time_us(start_s), time_us(end_s), name)
        for number, (name, start_s, end_s) in enumerate(marked, 1)
    ]


def _parts(entry: Entry) -> list[str]:
    return [part.strip() for part in re.split("[;|]", entry.events) if part.strip()]


def _is_written(part: str) -> bool:
    return not re.search(r"\.[A-Za-z]\w{1,3}$", part) and ("=" in part or part[0].isdigit())


def _timed(rows: list[SheetRow], recording: Recording, clock: Clock | None, options: ReadOptions) -> Iterator[_Marked]:
    moments = Moments(rows, options)
    for row in rows:
        yield row.cells["kind"] or "event", *moments.span_s(row, clock, recording.duration_us / SECOND_US)


def _from_icm(path: Path, clock: Clock | None, options: ReadOptions) -> Iterator[_Marked]:
    for mark in read_marks(path, options):
        if not clock or clock.time_us is None:
            raise read_error(path, "its events have dates, and the recording has none. Give that a dated start.")
        start_us, end_us = mark.start_us - clock.time_us, (mark.end_us or mark.start_us) - clock.time_us
        yield mark.name, start_us / SECOND_US, end_us / SECOND_US
