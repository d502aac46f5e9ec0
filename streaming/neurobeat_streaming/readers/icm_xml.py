"""Reader for ICM+ XML files, which hold a recording's events or the artefact spans that mask its signals."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.readers.errors import format_count, quote_text, read_error
from neurobeat_streaming.readers.labels import channel_for_label
from neurobeat_streaming.readers.options import ReadOptions, label_key, resolve_timezone
from neurobeat_streaming.readers.recording import Recording, list_parts
from neurobeat_streaming.readers.source import MAX_MARKS, EventMark, SourcePart, SpanMask, clean_mark_name
from neurobeat_streaming.readers.tabular.cells import decode_text, open_decoded
from neurobeat_streaming.readers.tabular.datetimes import TimestampParser, detect_date_format, pad_midnight
from neurobeat_streaming.readers.timezones import EARLIEST_US, wall_to_utc_us

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

_MAX_FILE_BYTES = 1 << 24
_XML_START = re.compile(r"\s*<([?]xml|!--|!DOCTYPE|[A-Za-z]{4}[\w:]*(\s+\w+\s*=|\s*>\s*<))")


@dataclass(frozen=True)
class IcmAnnotations:
    """The events and artefacts of one ICM+ XML file, in wall-clock time."""

    path: Path
    options: ReadOptions
    events: Sequence[EventMark]
    artefacts: Sequence[EventMark]  # Each is named by its signal's label. An empty name means every signal.

    def marks(self, not_before_us: int = EARLIEST_US) -> list[EventMark]:
        """Return the events in UTC. `not_before_us` decides a time that a clock change repeats."""
        return list(self._to_utc(self.events, not_before_us))

    def spans(self, not_before_us: int = EARLIEST_US) -> dict[str, list[tuple[int, int]]]:
        """Return the start and end of each artefact in UTC, by the label of its signal."""
        by_label: dict[str, list[EventMark]] = {}
        for artefact in self.artefacts:
            by_label.setdefault(artefact.name, []).append(artefact)
        return {
            label: [(span.start_us, span.end_us or span.start_us) for span in self._to_utc(artefacts, not_before_us)]
            for label, artefacts in by_label.items()
        }

    def _to_utc(self, marks: Sequence[EventMark], not_before_us: int) -> Iterator[EventMark]:
        zone = resolve_timezone(self.options)
        for mark in marks:
            start_us = wall_to_utc_us(mark.start_us, zone, not_before_us)
            end_us = None if mark.end_us is None else wall_to_utc_us(mark.end_us, zone, start_us)
            yield EventMark(start_us, end_us, mark.name)
            not_before_us = start_us


def is_xml(head: bytes) -> bool:
    """Return whether a file starts like XML or HTML."""
    return bool(_XML_START.match(decode_text(head)))


def open_icm_xml(path: Path, options: ReadOptions) -> IcmAnnotations:
    """Read an ICM+ file of events or artefacts."""
    root = _parse_xml(path)
    if root.tag.casefold() not in ("icmevents", "icmartefacts"):
        raise read_error(path, "it is XML or HTML, but not ICM+ events or artefacts. Name the recording itself.")
    events = [(event.get("Name", ""), event) for event in root.iter("Event")]
    artefacts = [(group.get("Name", ""), artefact) for group in root.iter() for artefact in group.iterfind("Artefact")]
    if len(events) + len(artefacts) > MAX_MARKS:
        raise read_error(path, f"it holds over {MAX_MARKS:,} marks. Split it.")
    times = [
        pad_midnight(element.get(key, "")) for _, element in events + artefacts for key in ("StartTime", "EndTime")
    ]
    date_order = "month-first" if options.dates == "month-first" else "day-first"
    date_format = detect_date_format(times, date_order)
    return IcmAnnotations(
        path, options, _parse_marks(path, events, date_format), _parse_marks(path, artefacts, date_format)
    )


def apply_annotations(recording: Recording, annotations: IcmAnnotations) -> Recording:
    """Return the recording with the file's artefacts masked, its events added, and notes on both."""
    if not recording.has_clock:
        raise read_error(annotations.path, "its marks are dated, and the recording has no clock. Leave this file out.")
    start_us = recording.start_us
    end_us = start_us + recording.duration_us
    parts = list_parts(recording)
    notes = []
    for label, spans_us in annotations.spans(start_us).items():
        mask = SpanMask(spans_us)
        channels = _match_channels(parts, label, annotations.options)
        for channel in channels:
            parts = [mask.apply(part, channel) for part in parts]
        inside_us = [(from_us, to_us) for from_us, to_us in spans_us if to_us > start_us and from_us < end_us]
        notes.append(_artefact_note(label, channels, inside_us, len(spans_us)))

    marks = annotations.marks(start_us)
    outside = [mark for mark in marks if mark.start_us > end_us or (mark.end_us or mark.start_us) < start_us]
    if outside:
        notes.append(
            f"Outside the recording: {format_count(len(outside), 'event')}. Check that the files belong together."
        )
    return replace(
        recording,
        notes=(*recording.notes, *(f"{annotations.path.name}: {note}" for note in notes)),
        _parts=[(path, part) for (path, _), part in zip(recording._parts, parts, strict=True)],
        marks=tuple(sorted({*recording.marks, *marks}, key=lambda mark: (mark.start_us, mark.name))),
    )


def _parse_xml(path: Path) -> "Element":
    """Parse the file and return its root element. A DTD or an entity is refused."""
    from defusedxml import DefusedXmlException, ElementTree

    if path.stat().st_size > _MAX_FILE_BYTES:
        raise read_error(path, f"it is XML of over {_MAX_FILE_BYTES >> 20} MB. Name the recording itself, or split it.")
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


def _parse_marks(path: Path, elements: Sequence[tuple[str, "Element"]], date_format: str | None) -> list[EventMark]:
    """Parse named Event or Artefact elements. The times stay in wall-clock time, rounded to the millisecond."""
    marks = []
    parser = TimestampParser(date_format, ReadOptions())
    for position, (name, element) in enumerate(elements, start=1):
        start_text = element.get("StartTime", "")
        end_text = element.get("EndTime", "")
        start_s = parser.parse_s(pad_midnight(start_text))
        end_s = parser.parse_s(pad_midnight(end_text or start_text))
        if start_s is None or end_s is None or date_format is None or (element.tag == "Artefact" and not end_text):
            fault = f"{element.tag} {position} has no StartTime and EndTime like 25/01/2020 10:00:00"
            raise read_error(path, f"{fault}. Fix or remove it.")
        start_us = round(start_s * 1000) * 1000
        end_us = round(end_s * 1000) * 1000
        clean_name = clean_mark_name(name) if name or element.tag == "Event" else ""
        marks.append(EventMark(start_us, end_us if end_us != start_us else None, clean_name))
    return marks


def _match_channels(parts: Sequence[SourcePart], label: str, options: ReadOptions) -> list[str]:
    """Return the channels that an artefact's label means: those with that label, or else the one that it names."""
    channels = dict.fromkeys(channel for part in parts for channel in part.channels)
    names = [channel.name for channel in channels if not label or label_key(channel.label) == label_key(label)]
    if not names:
        names = [channel.name for channel in channels if channel.name == channel_for_label(label, options)]
    return list(dict.fromkeys(names))


def _artefact_note(label: str, channels: list[str], inside_us: list[tuple[int, int]], total: int) -> str:
    if not channels:
        return (
            f"Not used: {format_count(total, 'artefact')} of {quote_text(label)}, as the recording has no such signal."
        )
    masked_s = sum(max(end_us - start_us, 0) for start_us, end_us in inside_us) / SECOND_US
    note = f"Blanked in {', '.join(channels)}: {format_count(len(inside_us), 'artefact')}, {masked_s:,.0f} s in all."
    if len(inside_us) < total:
        note += f" Outside the recording: {total - len(inside_us):,}."
    return note
