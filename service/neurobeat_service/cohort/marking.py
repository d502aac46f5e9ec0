"""The manifest's events: written in the cell as KIND=TIME, or in the files that it names."""

import re
from collections.abc import Iterator
from pathlib import Path

from neurobeat_service.cohort.locating import located
from neurobeat_service.cohort.manifest import PERSON_HEADINGS, Entry
from neurobeat_service.cohort.moments import SPAN_COLUMNS, Clock, Moments
from neurobeat_service.cohort.sheets import SheetRow, folded, read_sheet
from neurobeat_service.studies.events import Event, kind_of
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers import ReadOptions, Recording
from neurobeat_streaming.readers.errors import refusal
from neurobeat_streaming.readers.following import read_marks

_COLUMNS = {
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
            rows = read_sheet(path, _COLUMNS, ["start"])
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
            raise refusal(path, "its events have dates, and the recording has none. Give that a dated start.")
        start_us, end_us = mark.start_us - clock.time_us, (mark.end_us or mark.start_us) - clock.time_us
        yield mark.name, start_us / SECOND_US, end_us / SECOND_US
