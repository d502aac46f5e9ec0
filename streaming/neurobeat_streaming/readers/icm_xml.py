"""ICM+ XML: events, and artefact spans that blank a recording's signals."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers.errors import counted, quoted, read_error
from neurobeat_streaming.readers.labels import name_of
from neurobeat_streaming.readers.options import ReadOptions, label_key, zone_of
from neurobeat_streaming.readers.recording import Recording, parts_of
from neurobeat_streaming.readers.source import MOST_MARKS, Blanks, Mark, Part, mark_of
from neurobeat_streaming.readers.tabular.cells import decoded, open_decoded
from neurobeat_streaming.readers.tabular.datetimes import Stamps, date_spelling, with_time
from neurobeat_streaming.readers.timezones import EARLIEST_US, utc_us

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

_LARGEST_BYTES = 1 << 24


@dataclass(frozen=True)
class IcmAnnotations:
    """Spans in wall-clock time. An artefact is named for its signal, or not at all if it is on every one."""

    path: Path
    options: ReadOptions
    events: Sequence[Mark]
    artefacts: Sequence[Mark]

    def marks(self, not_before_us: int = EARLIEST_US) -> list[Mark]:
        return list(self._in_utc(self.events, not_before_us))

    def spans(self, not_before_us: int = EARLIEST_US) -> dict[str, list[tuple[int, int]]]:
        groups: dict[str, list[Mark]] = {}
        for artefact in self.artefacts:
            groups.setdefault(artefact.name, []).append(artefact)
        return {
            label: [(span.start_us, span.end_us or span.start_us) for span in self._in_utc(group, not_before_us)]
            for label, group in groups.items()
        }

    def _in_utc(self, spans: Sequence[Mark], latest_us: int) -> Iterator[Mark]:
        zone = zone_of(self.options)
        for span in spans:
            latest_us = utc_us(span.start_us, zone, latest_us)
            yield Mark(latest_us, None if span.end_us is None else utc_us(span.end_us, zone, latest_us), span.name)


def is_markup(head: bytes) -> bool:
    return bool(re.match(r"\s*<([?]xml|!--|!DOCTYPE|[A-Za-z]{4}[\w:]*(\s+\w+\s*=|\s*>\s*<))", decoded(head)))


def read_remarks(path: Path, options: ReadOptions) -> IcmAnnotations:
    root = _root(path)
    if root.tag.casefold() not in ("icmevents", "icmartefacts"):
        raise read_error(path, "it is XML or HTML, but not ICM+ events or artefacts. Name the recording itself.")
    events = [(event.get("Name", ""), event) for event in root.iter("Event")]
    artefacts = [(group.get("Name", ""), one) for group in root.iter() for one in group.iterfind("Artefact")]
    if len(events) + len(artefacts) > MOST_MARKS:
        raise read_error(path, f"it holds over {MOST_MARKS:,} marks. Split it.")
    cells = [with_time(one.get(key, "")) for _, one in events + artefacts for key in ("StartTime", "EndTime")]
    spelling = date_spelling(cells, "month-first" if options.dates == "month-first" else "day-first")
    return IcmAnnotations(path, options, _spans(path, events, spelling), _spans(path, artefacts, spelling))


def _root(path: Path) -> "Element":
    from defusedxml import DefusedXmlException, ElementTree

    if path.stat().st_size > _LARGEST_BYTES:
        raise read_error(path, f"it is XML of over {_LARGEST_BYTES >> 20} MB. Name the recording itself, or split it.")
    with open_decoded(path) as file:
        try:
            root: Element = ElementTree.fromstring(file.read().strip(" \t\n\0"), forbid_dtd=True)
        except DefusedXmlException:
            raise read_error(
                path, "it declares a document type or entities, which ICM+ never does. Remove them."
            ) from None
        except (ElementTree.ParseError, ValueError) as error:
            raise read_error(path, f"it is not whole XML ({error}). Save or copy it again.") from None
    return root


def _spans(path: Path, elements: Sequence[tuple[str, "Element"]], spelling: str | None) -> list[Mark]:
    spans, stamps = [], Stamps(spelling, ReadOptions())
    for number, (name, element) in enumerate(elements, start=1):
        start, end = element.get("StartTime", ""), element.get("EndTime", "")
        start_s, end_s = (stamps.seconds(with_time(cell)) for cell in (start, end or start))
        if start_s is None or end_s is None or spelling is None or (element.tag == "Artefact" and not end):
            fault = f"{element.tag} {number} has no StartTime and EndTime like 25/01/2020 10:00:00"
            raise read_error(path, f"{fault}. Fix or remove it.")
        start_us, end_us = (round(time_s * 1000) * 1000 for time_s in (start_s, end_s))
        tidy_name = mark_of(0, 0, name).name if name or element.tag == "Event" else ""
        spans.append(Mark(start_us, end_us if end_us != start_us else None, tidy_name))
    return spans


def with_remarks(recording: Recording, remarks: IcmAnnotations) -> Recording:
    if not recording.has_clock:
        raise read_error(remarks.path, "its marks are dated, and the recording has no clock. Leave this file out.")
    parts, notes = parts_of(recording), []
    for label, spans in remarks.spans(recording.start_us).items():
        blanks, channels = Blanks(spans), _channels(parts, label, remarks.options)
        for channel in channels:
            parts = [blanks.applied(part, channel) for part in parts]
        inside = [
            (start, end) for start, end in spans if 0 < end - recording.start_us < recording.duration_us + end - start
        ]
        notes.append(_note(label, channels, inside, len(spans)))
    marks, end_us = remarks.marks(recording.start_us), recording.start_us + recording.duration_us
    if outside := sum(one.start_us > end_us or (one.end_us or one.start_us) < recording.start_us for one in marks):
        notes.append(f"Outside the recording: {counted(outside, 'event')}. Check that the files belong together.")
    return replace(
        recording,
        notes=(*recording.notes, *(f"{remarks.path.name}: {note}" for note in notes)),
        _parts=[(path, part) for (path, _), part in zip(recording._parts, parts, strict=True)],
        marks=tuple(sorted({*recording.marks, *marks}, key=lambda m: (m.start_us, m.name))),
    )


def _channels(parts: Sequence[Part], label: str, options: ReadOptions) -> list[str]:
    every = dict.fromkeys(channel for part in parts for channel in part.channels)
    labelled = [channel.name for channel in every if not label or label_key(channel.label) == label_key(label)]
    return list(dict.fromkeys(labelled or [one.name for one in every if one.name == name_of(label, options)]))


def _note(label: str, channels: list[str], inside: list[tuple[int, int]], total: int) -> str:
    if not channels:
        return f"Not used: {counted(total, 'artefact')} of {quoted(label)}, as the recording has no such signal."
    seconds = sum(max(end_us - start_us, 0) for start_us, end_us in inside) / SECOND_US
    outside = f" Outside the recording: {total - len(inside):,}." if len(inside) < total else ""
    return f"Blanked in {', '.join(channels)}: {counted(len(inside), 'artefact')}, {seconds:,.0f} s in all.{outside}"
