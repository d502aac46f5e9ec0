"""The commands that read files: analyze and replay."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

from neurobeat_service.cli import options
from neurobeat_service.cli.display import progress_bar, show
from neurobeat_service.cli.reading import refusing_bad_files
from neurobeat_service.errors import RefusalError
from neurobeat_service.settings import Settings, load_settings
from neurobeat_service.studies.requests import Segments
from neurobeat_service.times import now_us, to_iso

if TYPE_CHECKING:
    from neurobeat_streaming.readers import Recording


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
    from neurobeat_service.analysis.folder import FILES, analyze_into
    from neurobeat_service.analysis.summary import summarise
    from neurobeat_service.studies.events import parse_events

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
    from neurobeat_service import replaying
    from neurobeat_service.analysis.summary import describe
    from neurobeat_service.data_folder import client_token
    from neurobeat_service.sender import Sender

    reading, factor = options.reading(rate, timezone, dates, channels, units), _speed(speed)
    settings = load_settings(config, url=url, token=token, ca_cert=ca_cert, **reading)
    with (
        _opened(files, settings) as recording,
        closing(Sender(settings.url, client_token(settings), settings.ca_cert)) as sender,
    ):
        shift_us = 0 if recording.has_clock and not now else replaying.shift_to_now_us(recording, factor, now_us())
        with progress_bar("Sending", recording.duration_us / 1e6) as progress:
            replaying.replay(recording, sender, bed, speed=factor, shift_us=shift_us, progress=progress)
    totals, start = sender.totals, to_iso(recording.start_us + shift_us)
    show([*describe(recording), ("Sent", f"{totals['accepted']:,} new values to bed {bed}, stamped from {start}")])
    if totals["duplicate"]:
        show([("Skipped", f"{totals['duplicate']:,} values, for times that the bed already had")])
    if totals["late"]:
        raise RefusalError(f"{totals['late']:,} values were not used: bed {bed} has newer data. Set another --bed.")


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
