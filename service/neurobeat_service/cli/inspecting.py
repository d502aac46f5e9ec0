"""The command that shows what was understood of a file."""

import json
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option, Typer

from neurobeat_service.cli import options
from neurobeat_service.cli.display import show
from neurobeat_service.cli.reading import refusing_bad_files
from neurobeat_service.settings import load_settings
from neurobeat_service.times import duration, to_iso

if TYPE_CHECKING:
    from neurobeat_streaming.readers import Recording
    from neurobeat_streaming.readers.inspection import ChannelSurvey
    from neurobeat_streaming.readers.marks import Mark
    from neurobeat_streaming.readers.remarks import Remarks

commands = Typer()

Document = dict[str, Any]

_MOST_SHOWN = 10


@commands.command()
def inspect(
    files: options.Files,
    as_json: Annotated[bool, Option("--json", help="Print JSON, with every gap and event.")] = False,
    rate: options.Rate = None,
    timezone: options.Timezone = None,
    dates: options.Dates = None,
    channels: options.Channels = None,
    units: options.Units = None,
    config: options.Config = None,
) -> None:
    """Show what is understood of a recording: its format, channels, span, gaps and events."""
    from neurobeat_streaming.readers.opening import open_files

    settings = load_settings(config, **options.reading(rate, timezone, dates, channels, units))
    with refusing_bad_files():
        recording, remarks = open_files(files, settings.read_options())
        document = _of_recording(recording) if recording else _of_remarks(remarks)
    if as_json:
        print(json.dumps(document, indent=2))
    else:
        show(_lines(document))


def _of_recording(recording: "Recording") -> Document:
    from neurobeat_streaming.readers.inspection import survey

    origin = recording.start_us, recording.has_clock
    return {
        "format": recording.format,
        "simulated": recording.simulated,
        **_span(recording.start_us, recording.start_us + recording.duration_us, *origin),
        "channels": [_channel(channel, *origin) for channel in survey(recording)],
        "events": _events(recording.marks, *origin),
        "notes": list(recording.notes),
    }


def _of_remarks(files: Sequence["Remarks"]) -> Document:
    from neurobeat_streaming.readers.marks import Mark

    marks = [mark for file in files for mark in file.marks()]
    for label, spans in (group for file in files for group in file.spans().items()):
        marks += [Mark(*span, f"Artefact in {label or 'every signal'}") for span in spans]
    start_us = min((mark.start_us for mark in marks), default=0)
    end_us = max((mark.end_us or mark.start_us for mark in marks), default=0)
    return {
        "format": "ICM+ XML",
        "simulated": False,
        **_span(start_us, end_us, start_us, bool(marks)),
        "channels": [],
        "events": _events(sorted(marks, key=lambda mark: mark.start_us), start_us, True),
        "notes": ["It holds no signals. Name it beside its recording to use it."],
    }


def _span(start_us: int, end_us: int | None, origin_us: int, has_clock: bool) -> Document:
    return {
        "start": to_iso(start_us) if has_clock else None,
        "end": to_iso(end_us) if has_clock and end_us is not None else None,
        "elapsed_s": (start_us - origin_us) / 1e6,
        "duration_s": None if end_us is None else (end_us - start_us) / 1e6,
    }


def _events(marks: Sequence["Mark"], origin_us: int, has_clock: bool) -> list[Document]:
    return [{"name": mark.name, **_span(mark.start_us, mark.end_us, origin_us, has_clock)} for mark in marks]


def _channel(channel: "ChannelSurvey", origin_us: int, has_clock: bool) -> Document:
    fields = ("name", "label", "unit", "stated_unit", "rates_hz", "values", "missing", "lowest", "highest")
    start_us = origin_us if channel.start_us is None else channel.start_us
    return {
        **{name: getattr(channel, name) for name in fields},
        **_span(start_us, channel.end_us, origin_us, has_clock),
        "gaps": [_span(*gap, origin_us, has_clock) for gap in channel.gaps_us],
    }


def _lines(document: Document) -> Iterator[tuple[str, str]]:
    yield "Format", document["format"] + (", simulated" if document["simulated"] else "")
    clock = f" from {document['start']} to {document['end']}" if document["start"] else ", with no clock"
    yield "Span", duration(document["duration_s"]) + clock
    gaps: dict[str, list[str]] = {}
    for channel in document["channels"]:
        yield "Channel", _described(channel)
        for gap in channel["gaps"]:
            gaps.setdefault(_when(gap), []).append(channel["name"])
    yield from _some("Gap", [f"{when} in {', '.join(names)}" for when, names in gaps.items()])
    yield from _some("Event", [f"{event['name']}: {_when(event)}" for event in document["events"]])
    yield from (("Note", note) for note in document["notes"])


def _described(channel: Document) -> str:
    rates = [f"{rate_hz:.8g} Hz" if rate_hz >= 1 else f"every {1 / rate_hz:.6g} s" for rate_hz in channel["rates_hz"]]
    facts = [*rates[:3], f"{channel['values']:,} values"]
    facts += [f"{channel['missing']:,} missing"] if channel["missing"] else []
    if channel["lowest"] is not None:
        facts.append(f"{channel['lowest']:.4g} to {channel['highest']:.4g} {channel['unit'] or ''}".strip())
    stated = f" in {channel['stated_unit']}" if channel["stated_unit"] else ""
    origin = f" (from {channel['label']!r}{stated})" if channel["label"] else ""
    return "".join(filter(str.isprintable, f"{channel['name']}{origin}: {', '.join(facts)}"))


def _when(span: Document) -> str:
    seconds = span["duration_s"]
    length = "" if seconds is None else f"{seconds:g} s " if seconds < 60 else f"{duration(seconds)} "
    return f"{length}at {span['start'] or format(span['elapsed_s'], '.10g') + ' s'}"


def _some(label: str, texts: list[str]) -> Iterator[tuple[str, str]]:
    yield from ((label, text) for text in texts[:_MOST_SHOWN])
    if len(texts) > _MOST_SHOWN or not texts:
        yield f"{label}s", f"{len(texts) - _MOST_SHOWN:,} more; --json lists them all" if texts else "none"
