"""The `inspect` command, which shows how a recording is read.

It builds one JSON document, and prints either that document or a text summary of it.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from neurobeat_service.cli import options
from neurobeat_service.cli.console import print_summary, report_read_errors
from neurobeat_service.settings import load_settings
from neurobeat_service.times import format_duration, to_iso

if TYPE_CHECKING:
    from neurobeat_streaming.readers import Recording
    from neurobeat_streaming.readers.icm_xml import IcmAnnotations
    from neurobeat_streaming.readers.recording import ChannelSurvey
    from neurobeat_streaming.readers.source import EventMark

_Json = dict[str, Any]

# The text summary lists at most this many gaps, this many events, and this many sampling rates of a channel.
_MAX_LISTED = 10
_MAX_RATES = 3


def inspect(
    files: options.Files,
    as_json: Annotated[bool, Option("--json", help="Print JSON, which lists every gap and event.")] = False,
    rate: options.Rate = None,
    timezone: options.Timezone = None,
    dates: options.Dates = None,
    channels: options.Channels = None,
    units: options.Units = None,
    config: options.Config = None,
) -> None:
    """Show how neurobeat reads a recording: its format, channels, time span, gaps and events."""
    from neurobeat_streaming.readers.detect import open_files

    settings = load_settings(config, **options.reader_settings(rate, timezone, dates, channels, units))
    with report_read_errors():
        recording, annotation_files = open_files(files, settings.read_options())
        document = _recording_json(recording) if recording else _annotations_json(annotation_files)
    if as_json:
        print(json.dumps(document, indent=2))
    else:
        print_summary(_summary_lines(document))


@dataclass(frozen=True)
class _TimeBase:
    """The start of a recording, from which elapsed times count."""

    start_us: int
    has_clock: bool  # Whether the recording has real dates and times.

    def span_json(self, start_us: int, end_us: int | None) -> _Json:
        """Describe a time span, or an instant if there is no end."""
        from neurobeat_streaming.core.chunks import SECOND_US

        return {
            "start": to_iso(start_us) if self.has_clock else None,
            "end": to_iso(end_us) if self.has_clock and end_us is not None else None,
            "elapsed_s": (start_us - self.start_us) / SECOND_US,
            "duration_s": None if end_us is None else (end_us - start_us) / SECOND_US,
        }


def _recording_json(recording: "Recording") -> _Json:
    from neurobeat_streaming.readers.recording import survey_channels

    time_base = _TimeBase(recording.start_us, recording.has_clock)
    return {
        "format": recording.format,
        "simulated": recording.simulated,
        **time_base.span_json(recording.start_us, recording.start_us + recording.duration_us),
        "channels": [_channel_json(channel, time_base) for channel in survey_channels(recording)],
        "events": _events_json(recording.marks, time_base),
        "notes": list(recording.notes),
    }


def _annotations_json(files: Sequence["IcmAnnotations"]) -> _Json:
    """Describe ICM+ XML files that were given without a recording. Their artefacts are listed as events."""
    from neurobeat_streaming.readers.source import EventMark

    marks = [mark for file in files for mark in file.marks()]
    for file in files:
        for label, spans in file.spans().items():
            marks += [EventMark(*span, f"Artefact in {label or 'every signal'}") for span in spans]
    marks.sort(key=lambda mark: mark.start_us)
    start_us = min((mark.start_us for mark in marks), default=0)
    end_us = max((mark.end_us or mark.start_us for mark in marks), default=0)
    time_base = _TimeBase(start_us, has_clock=bool(marks))
    return {
        "format": "ICM+ XML",
        "simulated": False,
        **time_base.span_json(start_us, end_us),
        "channels": [],
        "events": _events_json(marks, time_base),
        "notes": ["This file holds no signals. To use it, give it together with the files of its recording."],
    }


def _events_json(marks: Sequence["EventMark"], time_base: _TimeBase) -> list[_Json]:
    return [{"name": mark.name, **time_base.span_json(mark.start_us, mark.end_us)} for mark in marks]


def _channel_json(channel: "ChannelSurvey", time_base: _TimeBase) -> _Json:
    start_us = time_base.start_us if channel.start_us is None else channel.start_us
    return {
        "name": channel.name,
        "label": channel.label,
        "unit": channel.unit,
        "stated_unit": channel.stated_unit,
        "rates_hz": channel.rates_hz,
        "values": channel.values,
        "missing": channel.missing,
        "lowest": channel.lowest,
        "highest": channel.highest,
        **time_base.span_json(start_us, channel.end_us),
        "gaps": [time_base.span_json(*gap_us) for gap_us in channel.gaps_us],
    }


def _summary_lines(document: _Json) -> Iterator[tuple[str, str]]:
    simulated = ", simulated" if document["simulated"] else ""
    yield "Format", document["format"] + simulated
    clock = f" from {document['start']} to {document['end']}" if document["start"] else ", with no date or time of day"
    yield "Span", format_duration(document["duration_s"]) + clock

    channels_by_gap: dict[str, list[str]] = {}
    for channel in document["channels"]:
        yield "Channel", _format_channel(channel)
        for gap in channel["gaps"]:
            channels_by_gap.setdefault(_format_span(gap), []).append(channel["name"])
    yield from _first_lines("Gap", [f"{gap} in {', '.join(names)}" for gap, names in channels_by_gap.items()])
    yield from _first_lines("Event", [f"{event['name']}: {_format_span(event)}" for event in document["events"]])
    for note in document["notes"]:
        yield "Note", note


def _first_lines(label: str, texts: list[str]) -> Iterator[tuple[str, str]]:
    """Yield a line for each of the first texts, and one that counts the rest or says that there are none."""
    for text in texts[:_MAX_LISTED]:
        yield label, text
    if not texts:
        yield f"{label}s", "none"
    elif len(texts) > _MAX_LISTED:
        yield f"{label}s", f"{len(texts) - _MAX_LISTED:,} more. Use --json to list them all."


def _format_channel(channel: _Json) -> str:
    facts = [_format_rate(rate_hz) for rate_hz in channel["rates_hz"][:_MAX_RATES]]
    facts.append(f"{channel['values']:,} values")
    if channel["missing"]:
        facts.append(f"{channel['missing']:,} missing")
    if channel["lowest"] is not None:
        facts.append(f"{channel['lowest']:.4g} to {channel['highest']:.4g} {channel['unit'] or ''}".strip())
    stated_unit = f" in {channel['stated_unit']}" if channel["stated_unit"] else ""
    source = f" (from {channel['label']!r}{stated_unit})" if channel["label"] else ""
    text = f"{channel['name']}{source}: {', '.join(facts)}"
    # Units come from the file, and may hold control characters.
    return "".join(filter(str.isprintable, text))


def _format_rate(rate_hz: float) -> str:
    return f"{rate_hz:.8g} Hz" if rate_hz >= 1 else f"every {1 / rate_hz:.6g} s"


def _format_span(span: _Json) -> str:
    start = span["start"] or f"{span['elapsed_s']:.10g} s"
    duration_s = span["duration_s"]
    if duration_s is None:
        return f"at {start}"
    length = f"{duration_s:g} s" if duration_s < 60 else format_duration(duration_s)
    return f"{length} at {start}"
