"""The commands that read files: analyze and replay.

The command that shows what was understood of a file.

The command that writes a simulated recording.
"""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, BadParameter, Option, Typer

from neurobeat_service.cli import options
from neurobeat_service.cli.options import progress_bar, refusing_bad_files, show
from neurobeat_service.errors import UserError
from neurobeat_service.research.options import Segments
from neurobeat_service.settings import Settings, load_settings
from neurobeat_service.times import duration, now_us, to_iso

if TYPE_CHECKING:
    from neurobeat_streaming.readers import Recording
    from neurobeat_streaming.readers.icm_xml import IcmAnnotations
    from neurobeat_streaming.readers.recording import ChannelSurvey
    from neurobeat_streaming.readers.source import Mark


def analyze(
    files: options.Files,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the report and the tables.")],
    events: Annotated[
        list[str] | None,
        Option(
            "--event",
            metavar="KIND=TIME",
            help="An event to study, such as craniectomy=2h30m or zero_flow=2026-01-05T08:00Z.",
        ),
    ] = None,
    segments: Annotated[Segments, Option(help="The windows that the studies summarise.")] = "rolling",
    studies: Annotated[bool, Option(help="Whether to run the papers' studies.")] = True,
    rate: options.Rate = None,
    timezone: options.Timezone = None,
    dates: options.Dates = None,
    channels: options.Channels = None,
    units: options.Units = None,
    engine: options.Engine = None,
    repair_rule: options.RepairRule = None,
    config: options.Config = None,
) -> None:
    """Turn a recording into tables and a report. It needs no server."""
    from neurobeat_service.research.analyze.output import FILES, analyze_into, summarise
    from neurobeat_service.research.events import parse_events

    if not studies and (events or segments != "rolling"):
        raise BadParameter(
            "--event and --segments are for the studies. Leave them out, or this.", param_hint="--no-studies"
        )
    settings = load_settings(
        config, **options.reading(rate, timezone, dates, channels, units), engine=engine, repair_rule=repair_rule
    )
    with _opened(files, settings) as recording, progress_bar("Analysing", recording.duration_us / 1e6) as progress:
        given = parse_events(events or [], recording, settings.read_options())
        analysis, found = analyze_into(
            out, files, recording, settings, progress, events=given, segments=segments if studies else None
        )
    findings = [
        ("Study", f"{study.title}: {study.notes[0]}")
        for study in found
        if study.figures or (given and study.name == "before_after")
    ]
    show(
        [*summarise(recording, analysis), *findings, ("Written", f"{out}: {', '.join(FILES)}{', studies/' * studies}")]
    )


def replay(
    files: options.Files,
    bed: Annotated[str, Option(metavar="ID", help="The bed to send it to.")],
    url: options.Url = None,
    token: options.Token = None,
    ca_cert: options.CaCert = None,
    speed: Annotated[str, Option(metavar="N|max", help="How many times faster than real time.")] = "1",
    now: Annotated[bool, Option("--now", help="Stamp it as of now, even if it has a clock of its own.")] = False,
    rate: options.Rate = None,
    timezone: options.Timezone = None,
    dates: options.Dates = None,
    channels: options.Channels = None,
    units: options.Units = None,
    config: options.Config = None,
) -> None:
    """Send a recording to a running service, as if from a bed."""
    from neurobeat_service.cli import client
    from neurobeat_service.cli.client import Sender
    from neurobeat_service.data_folder import client_token
    from neurobeat_service.research.analyze.output import describe

    reading, factor = options.reading(rate, timezone, dates, channels, units), _speed(speed)
    settings = load_settings(config, url=url, token=token, ca_cert=ca_cert, **reading)
    with (
        _opened(files, settings) as recording,
        closing(Sender(settings.url, client_token(settings), settings.ca_cert)) as sender,
    ):
        shift_us = 0 if recording.has_clock and not now else client.shift_to_now_us(recording, factor, now_us())
        with progress_bar("Sending", recording.duration_us / 1e6) as progress:
            client.replay(recording, sender, bed, speed=factor, shift_us=shift_us, progress=progress)
    totals, start = sender.totals, to_iso(recording.start_us + shift_us)
    show([*describe(recording), ("Sent", f"{totals['accepted']:,} new values to bed {bed}, stamped from {start}")])
    if totals["duplicate"]:
        show([("Skipped", f"{totals['duplicate']:,} values, for times that the bed already had")])
    if totals["late"]:
        raise UserError(f"{totals['late']:,} values were not used: bed {bed} has newer data. Set another --bed.")


@contextmanager
def _opened(files: list[Path], settings: Settings) -> Iterator["Recording"]:
    from neurobeat_streaming.readers import open_recording

    with refusing_bad_files():
        yield open_recording(files, settings.read_options())


def _speed(text: str) -> float:
    try:
        speed = math.inf if text.lower() == "max" else float(text)
    except ValueError:
        speed = math.nan
    if not speed >= 0.01:
        raise BadParameter("Give a number from 0.01 up, or max.", param_hint="--speed")
    return speed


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
    from neurobeat_streaming.readers.detect import open_files

    settings = load_settings(config, **options.reading(rate, timezone, dates, channels, units))
    with refusing_bad_files():
        recording, remarks = open_files(files, settings.read_options())
        document = _of_recording(recording) if recording else _of_remarks(remarks)
    if as_json:
        print(json.dumps(document, indent=2))
    else:
        show(_lines(document))


def _of_recording(recording: "Recording") -> Document:
    from neurobeat_streaming.readers.recording import survey

    origin = recording.start_us, recording.has_clock
    return {
        "format": recording.format,
        "simulated": recording.simulated,
        **_span(recording.start_us, recording.start_us + recording.duration_us, *origin),
        "channels": [_channel(channel, *origin) for channel in survey(recording)],
        "events": _events(recording.marks, *origin),
        "notes": list(recording.notes),
    }


def _of_remarks(files: Sequence["IcmAnnotations"]) -> Document:
    from neurobeat_streaming.readers.source import Mark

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


ScenarioName = Literal[
    "stable", "plateau-waves", "craniectomy", "fading-volatility", "atrial-fibrillation", "lead-off", "early-warning"
]


def simulate(
    scenario: Annotated[ScenarioName, Argument(help="What happens to the patient.")] = "plateau-waves",
    out: Annotated[
        Path | None, Option(metavar="NAME", help="Writes NAME.hea and NAME.dat.", show_default="the scenario")
    ] = None,
    minutes: Annotated[float, Option(min=1, max=30 * 1440, help="How long the recording is.")] = 120,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same recording.")] = 0,
    d: Annotated[float | None, Option("--d", help="Long memory, in place of the scenario's.")] = None,
    u: Annotated[float | None, Option("--u", help="GARCH's weight on the last shock.")] = None,
    v: Annotated[float | None, Option("--v", help="GARCH's weight on the last variance.")] = None,
    sdnn: Annotated[float | None, Option(metavar="MS", help="The standard deviation of RR.")] = None,
    lf_gain: Annotated[float | None, Option(help="Scales the LF rhythm; 1 is usual.")] = None,
    heart_rate: Annotated[float | None, Option(help="Beats a minute.")] = None,
) -> None:
    """Write simulated ECG, ICP and arterial pressure as a WFDB record, to try analyze and replay on."""
    from neurobeat_streaming.simulation import SCENARIOS, Simulator, write_record

    try:
        story = SCENARIOS[scenario].adjusted(d=d, u=u, v=v, sdnn_ms=sdnn, heart_rate_bpm=heart_rate, lf_gain=lf_gain)
        with progress_bar("Simulating", 60 * minutes) as progress:
            simulator = Simulator(story, seed=seed, span_s=60 * minutes)
            header = write_record(simulator, 60 * minutes, out or Path(scenario), progress)
    except (ValueError, OSError) as error:
        raise UserError(str(error)) from None
    show(
        [("Simulated", story.description), ("Written", str(header)), ("Next", f"neurobeat analyze {header} --out out")]
    )
