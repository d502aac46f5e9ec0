"""The manifest: a sheet that lists recordings, each with its person, group, start and events."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from neurobeat_service.research.batch.sheet_times import SPAN_COLUMNS, ClockTime, SheetTimes
from neurobeat_service.research.batch.sheets import SheetRow, has_text_column, normalise_name, read_sheet, resolve_files
from neurobeat_service.research.events import MarkedEvent, normalise_event_kind
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers import ReadOptions, Recording
from neurobeat_streaming.readers.errors import quote_text, read_error
from neurobeat_streaming.readers.tail import read_marks

FILE_HEADINGS = ("file", "files", "filename", "filepath", "path", "recording", "record")
PERSON_HEADINGS = ("person", "personid", "patient", "patientid", "subject", "subjectid", "participant", "id")

_MANIFEST_COLUMNS = {
    "file": FILE_HEADINGS,
    "group": ("group", "groups", "groupname"),
    "person": PERSON_HEADINGS,
    "events": ("events", "event", "eventsfile", "eventfile"),
    "start": ("start", "clockstart", "starttime", "startclock", "clock"),
}
_EVENT_FILE_COLUMNS = {
    "kind": ("kind", "event", "name", "type", "label"),
    **SPAN_COLUMNS,
    "person": PERSON_HEADINGS,
}

# An event's name, and its start and end in seconds from the start of the recording.
_NamedSpan = tuple[str, float, float]


@dataclass(frozen=True)
class ManifestEntry:
    """One recording of a manifest."""

    file: str  # The cell as it was written.
    listed_in: Path  # The manifest. File names are relative to its folder.
    paths: tuple[Path, ...]
    person: str = ""
    group: str = ""
    events: str = ""  # The cell as it was written: events as KIND=TIME, or the names of event files.
    start: ClockTime | None = None


@dataclass(frozen=True)
class Manifest:
    """The recordings to process, and notes for the user on rows that were skipped or repeated."""

    entries: list[ManifestEntry]
    notes: list[str]

    @property
    def paths(self) -> list[Path]:
        """The files of all recordings."""
        return [path for entry in self.entries for path in entry.paths]


def read_manifest(path: Path, options: ReadOptions, *, needs_groups: bool, needs_dates: bool = False) -> Manifest:
    """Read a manifest. Raises ReadError.

    An ambiguous date in the column `start` is an error only with `needs_dates`, or if the manifest lists events.
    Otherwise only its time of day is used.
    """
    rows = []
    notes = []
    for row in read_sheet(path, _MANIFEST_COLUMNS, ["file", "group"] if needs_groups else ["file"]):
        if _is_remark(row):
            notes.append(f"{path.name}, line {row.line} names no recording, and is skipped.")
        else:
            rows.append(row)
    if not rows:
        raise read_error(path, "it lists no recording. Add a row for each under the headings.")
    needs_dates |= any(row.optional("events") for row in rows)
    times = SheetTimes(rows, options)
    entries = [_to_entry(row, times.clock_time(row, "start", needs_date=needs_dates)) for row in rows]
    entries = _assign_people(entries)
    entries = _assign_groups(entries, rows)
    return _drop_duplicates(entries, notes)


def is_manifest(path: Path) -> bool:
    """Whether a file looks like a manifest and not like a recording."""
    return has_text_column(path, FILE_HEADINGS)


def manifest_from_files(paths: Sequence[Path]) -> Manifest:
    """Make a manifest in which each file is a different person."""
    entries = [ManifestEntry(str(path), Path(), (path,)) for path in paths]
    return _drop_duplicates(_assign_people(entries), [])


def real_paths(paths: Iterable[Path]) -> frozenset[str]:
    """Resolve links and relative names. The result identifies a recording, however its files were named."""
    return frozenset(os.path.realpath(path) for path in paths)


def event_files(entry: ManifestEntry) -> list[Path]:
    """List the event files that an entry names."""
    names = [item for item in _event_items(entry) if not _is_inline_event(item)]
    return [path for name in names for path in resolve_files(name, entry.listed_in.parent)]


def read_events(
    entry: ManifestEntry, recording: Recording, start: ClockTime | None, options: ReadOptions
) -> list[MarkedEvent]:
    """Read an entry's events, from its cell and its event files, in the recording's own time. Raises ReadError."""
    inline_rows = []
    for item in filter(_is_inline_event, _event_items(entry)):
        kind, _, time = item.rpartition("=")
        inline_rows.append(SheetRow(entry.listed_in, None, {"kind": kind.strip(), "start": time.strip()}, {}))
    spans = list(_sheet_event_spans(inline_rows, recording, start, options))
    for path in event_files(entry):
        if path.suffix.casefold() == ".xml":
            spans += _icm_event_spans(path, start, options)
        else:
            rows = read_sheet(path, _EVENT_FILE_COLUMNS, ["start"])
            own_rows = [
                row for row in rows if normalise_name(row.cells["person"]) in ("", normalise_name(entry.person))
            ]
            spans += _sheet_event_spans(own_rows, recording, start, options)

    def time_us(elapsed_s: float) -> int:
        return recording.start_us + round(elapsed_s * SECOND_US)

    return [
        MarkedEvent(f"given-{number}", normalise_event_kind(name), time_us(start_s), time_us(end_s), name)
        for number, (name, start_s, end_s) in enumerate(spans, 1)
    ]


def _is_remark(row: SheetRow) -> bool:
    """Whether a row is a total, a footnote, a row of units or the like. A person whose file is missing is not."""
    file = row.cells["file"]
    if row.cells["person"]:
        return False
    if not file:
        return True
    looks_like_path = re.search(r"[/\\*?]|\.\w+$", file)
    if row.cells["group"] or looks_like_path:
        return False
    return not any(os.path.lexists(row.path.parent / name) for name in (file, f"{file}.hea"))


def _to_entry(row: SheetRow, start: ClockTime | None) -> ManifestEntry:
    file = row.cells["file"]
    paths = resolve_files(file, row.path.parent)
    return ManifestEntry(file, row.path, paths, row.cells["person"], row.cells["group"], row.optional("events"), start)


def _assign_people(entries: list[ManifestEntry]) -> list[ManifestEntry]:
    """Give each person one spelling, and name an entry that has no person after its file.

    That name is the file's stem if this is unique, and otherwise the whole cell, so that two people are never joined.
    """
    unnamed = {real_paths(entry.paths): entry for entry in reversed(entries) if not entry.person}
    name_counts = Counter(normalise_name(_file_stem(entry)) for entry in unnamed.values())
    name_counts.update(normalise_name(entry.person) for entry in entries)
    default_names = {}
    for files, entry in unnamed.items():
        stem = _file_stem(entry)
        default_names[files] = stem if name_counts[normalise_name(stem)] == 1 else entry.file
    spellings = _first_spellings(entry.person for entry in entries)
    return [
        replace(entry, person=spellings[entry.person] or default_names[real_paths(entry.paths)]) for entry in entries
    ]


def _file_stem(entry: ManifestEntry) -> str:
    return entry.paths[0].stem if entry.paths else entry.file


def _assign_groups(entries: list[ManifestEntry], rows: list[SheetRow]) -> list[ManifestEntry]:
    """Give all of a person's entries the same group. Raises ReadError if a person is in two."""
    spellings = _first_spellings(entry.group for entry in entries)
    group_by_person: dict[str, str] = {}
    for entry, row in zip(entries, rows, strict=True):
        group = spellings[entry.group]
        if group and group_by_person.setdefault(entry.person, group) != group:
            both = f"{quote_text(group_by_person[entry.person])} and {quote_text(group)}"
            raise row.error(f"{quote_text(entry.person)} is in the groups {both}. Give each person one group.")
    return [replace(entry, group=group_by_person.get(entry.person, "")) for entry in entries]


def _first_spellings(names: Iterable[str]) -> dict[str, str]:
    """Map each spelling of a name to the one that came first."""
    first: dict[str, str] = {}
    return {name: first.setdefault(normalise_name(name), name) for name in names}


def _drop_duplicates(entries: list[ManifestEntry], notes: list[str]) -> Manifest:
    """Keep a recording once for each person, and add a note for each repeat."""
    distinct: dict[tuple[str, frozenset[str]], ManifestEntry] = {}
    first_person: dict[frozenset[str], str] = {}
    for entry in entries:
        files = real_paths(entry.paths)
        if distinct.setdefault((entry.person, files), entry) is not entry:
            notes.append(f"{entry.file} is listed again for {entry.person}, and counts once.")
        elif files and first_person.setdefault(files, entry.person) != entry.person:
            both = f"{first_person[files]} and {entry.person}"
            notes.append(f"{entry.file} is listed for both {both}, and so counts twice.")
    return Manifest(list(distinct.values()), notes)


def _event_items(entry: ManifestEntry) -> list[str]:
    return [item.strip() for item in re.split("[;|]", entry.events) if item.strip()]


def _is_inline_event(item: str) -> bool:
    """Whether an item of the events cell is KIND=TIME or a time, and not the name of a file."""
    has_file_extension = re.search(r"\.[A-Za-z]\w{1,3}$", item)
    return not has_file_extension and ("=" in item or item[0].isdigit())


def _sheet_event_spans(
    rows: list[SheetRow], recording: Recording, start: ClockTime | None, options: ReadOptions
) -> Iterator[_NamedSpan]:
    times = SheetTimes(rows, options)
    for row in rows:
        start_s, end_s = times.span_s(row, start, recording.duration_us / SECOND_US)
        yield row.cells["kind"] or "event", start_s, end_s


def _icm_event_spans(path: Path, start: ClockTime | None, options: ReadOptions) -> Iterator[_NamedSpan]:
    """Read the events of an ICM+ XML file."""
    for mark in read_marks(path, options):
        if not start or start.time_us is None:
            raise read_error(path, "its events have dates, and the recording has none. Give that a dated start.")
        end_us = mark.end_us or mark.start_us
        yield mark.name, (mark.start_us - start.time_us) / SECOND_US, (end_us - start.time_us) / SECOND_US
