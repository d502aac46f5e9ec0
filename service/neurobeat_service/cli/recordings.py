"""The `analyze`, `replay` and `simulate` commands, each of which works on one recording."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, get_args

from typer import Argument, BadParameter, Option

from neurobeat_service.cli import options
from neurobeat_service.cli.console import print_summary, progress_bar, report_read_errors
from neurobeat_service.errors import UserError
from neurobeat_service.research.options import Segmentation
from neurobeat_service.settings import Settings, load_settings
from neurobeat_service.times import now_us, to_iso

if TYPE_CHECKING:
    from neurobeat_streaming.readers import Recording

# The keys of `SCENARIOS`, repeated so that the help does not load the simulator. A test keeps them equal.
ScenarioName = Literal[
    "stable", "plateau-waves", "craniectomy", "fading-volatility", "atrial-fibrillation", "lead-off", "early-warning"
]

_MIN_REPLAY_SPEED = 0.01
_MAX_SIMULATED_MINUTES = 30 * 24 * 60


def analyze(
    files: options.Files,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the report and the tables.")],
    events: Annotated[
        list[str] | None,
        Option(
            "--event",
            metavar="KIND=TIME",
            help="Compare the time before and after this event, such as craniectomy=2h30m or zero_flow=45m. "
            "TIME counts from the start, or is a date and time such as 2026-01-05T08:00Z. Can be repeated.",
        ),
    ] = None,
    segments: Annotated[
        Segmentation,
        Option(
            help="Whether the studies use rolling windows, or adaptive segments, which end where the behaviour of "
            "the heart rate changes."
        ),
    ] = "rolling",
    studies: Annotated[
        bool, Option(help="Whether to run the studies: plateau waves, events, daily volatility and model quality.")
    ] = True,
    rate: options.Rate = None,
    timezone: options.Timezone = None,
    dates: options.Dates = None,
    channels: options.Channels = None,
    units: options.Units = None,
    engine: options.Engine = None,
    repair_rule: options.RepairRule = None,
    config: options.Config = None,
) -> None:
    """Analyse a recording, and write tables and a report. No running service is needed."""
    from neurobeat_service.research.analyze.output import OUTPUT_FILES, analyze_to_folder, summarise_analysis
    from neurobeat_service.research.events import parse_events
    from neurobeat_streaming.core.chunks import SECOND_US

    if not studies and (events or segments != "rolling"):
        raise BadParameter(
            "--event and --segments apply only to the studies. Leave them out, or leave out --no-studies.",
            param_hint="--no-studies",
        )
    reader_settings = options.reader_settings(rate, timezone, dates, channels, units)
    settings = load_settings(config, **reader_settings, engine=engine, repair_rule=repair_rule)
    with _open(files, settings) as recording, progress_bar("Analysing", recording.duration_us / SECOND_US) as progress:
        given_events = parse_events(events or [], recording, settings.read_options())
        analysis, study_results = analyze_to_folder(
            out, files, recording, settings, progress, events=given_events, segments=segments if studies else None
        )

    study_lines = [
        ("Study", f"{study.title}: {study.notes[0]}")
        for study in study_results
        if study.figures or (given_events and study.name == "before_after")
    ]
    written = [*OUTPUT_FILES, "studies/"] if studies else OUTPUT_FILES
    print_summary([*summarise_analysis(recording, analysis), *study_lines, ("Written", f"{out}: {', '.join(written)}")])


def replay(
    files: options.Files,
    bed: Annotated[str, Option(metavar="ID", help="The bed to send the recording to.")],
    url: options.Url = None,
    token: options.Token = None,
    ca_cert: options.CaCert = None,
    speed: Annotated[
        str, Option(metavar="N|max", help="The speed as a multiple of real time, or max for as fast as possible.")
    ] = "1",
    now: Annotated[
        bool, Option("--now", help="Shift the recording to the present, even if it has its own dates and times.")
    ] = False,
    rate: options.Rate = None,
    timezone: options.Timezone = None,
    dates: options.Dates = None,
    channels: options.Channels = None,
    units: options.Units = None,
    config: options.Config = None,
) -> None:
    """Send a recording to a running service, as if it came from a bedside monitor."""
    from neurobeat_service.cli.client import SampleSender, send_recording, shift_to_now_us
    from neurobeat_service.data_folder import client_token
    from neurobeat_service.research.analyze.output import describe_recording
    from neurobeat_streaming.core.chunks import SECOND_US

    reader_settings = options.reader_settings(rate, timezone, dates, channels, units)
    speed_factor = _parse_speed(speed)
    settings = load_settings(config, url=url, token=token, ca_cert=ca_cert, **reader_settings)
    with (
        _open(files, settings) as recording,
        closing(SampleSender(settings.url, client_token(settings), settings.ca_cert)) as sender,
    ):
        keeps_own_times = recording.has_clock and not now
        shift_us = 0 if keeps_own_times else shift_to_now_us(recording, speed_factor, now_us())
        with progress_bar("Sending", recording.duration_us / SECOND_US) as progress:
            send_recording(recording, sender, bed, speed=speed_factor, shift_us=shift_us, progress=progress)

    totals = sender.totals
    start = to_iso(recording.start_us + shift_us)
    sent = f"{totals['accepted']:,} new values to bed {bed}, with times from {start}"
    print_summary([*describe_recording(recording), ("Sent", sent)])
    if totals["duplicate"]:
        print_summary(
            [("Skipped", f"{totals['duplicate']:,} values, because the bed already had data for their times")]
        )
    if totals["late"]:
        raise UserError(f"{totals['late']:,} values were not used: bed {bed} has newer data. Set another --bed.")


def simulate(
    scenario: Annotated[
        ScenarioName,
        Argument(metavar="SCENARIO", help=f"What happens to the patient. One of: {', '.join(get_args(ScenarioName))}."),
    ] = "plateau-waves",
    out: Annotated[
        Path | None,
        Option(metavar="NAME", help="Write the files NAME.hea and NAME.dat.", show_default="the scenario's name"),
    ] = None,
    minutes: Annotated[
        float, Option(min=1, max=_MAX_SIMULATED_MINUTES, help="The length of the recording, in minutes.")
    ] = 120,
    seed: Annotated[int, Option(min=0, help="The random seed. The same seed gives the same recording.")] = 0,
    d: Annotated[float | None, Option("--d", help="The long memory d of the beat-to-beat (RR) intervals.")] = None,
    u: Annotated[float | None, Option("--u", help="The GARCH weight u of the previous shock.")] = None,
    v: Annotated[float | None, Option("--v", help="The GARCH weight v of the previous variance.")] = None,
    sdnn: Annotated[float | None, Option(metavar="MS", help="The standard deviation of the RR intervals.")] = None,
    lf_gain: Annotated[
        float | None, Option(help="The strength of the low-frequency (LF) rhythm of the heart rate. 1 is usual.")
    ] = None,
    heart_rate: Annotated[float | None, Option(help="The heart rate, in beats per minute.")] = None,
) -> None:
    """Write a simulated recording of ECG, ICP and arterial pressure, in PhysioNet's WFDB format.

    Use it to try `analyze` and `replay`.

    Each option from --d to --heart-rate fixes one value for the whole recording, in place of the scenario's own.
    """
    from neurobeat_streaming.simulation import SCENARIOS, Simulator, write_record

    duration_s = 60 * minutes
    try:
        adjusted = SCENARIOS[scenario].adjusted(d=d, u=u, v=v, sdnn_ms=sdnn, heart_rate_bpm=heart_rate, lf_gain=lf_gain)
        with progress_bar("Simulating", duration_s) as progress:
            simulator = Simulator(adjusted, seed=seed, span_s=duration_s)
            header_path = write_record(simulator, duration_s, out or Path(scenario), progress)
    except (ValueError, OSError) as error:
        raise UserError(str(error)) from None
    print_summary(
        [
            ("Simulated", adjusted.description),
            ("Written", str(header_path)),
            ("Next", f"neurobeat analyze {header_path} --out out"),
        ]
    )


@contextmanager
def _open(files: list[Path], settings: Settings) -> Iterator["Recording"]:
    """Open a recording, and report any fault that appears while it is read as a `UserError`."""
    from neurobeat_streaming.readers import open_recording

    with report_read_errors():
        yield open_recording(files, settings.read_options())


def _parse_speed(text: str) -> float:
    try:
        speed = math.inf if text.lower() == "max" else float(text)
    except ValueError:
        speed = math.nan
    if math.isnan(speed) or speed < _MIN_REPLAY_SPEED:
        raise BadParameter(f"Give a number of {_MIN_REPLAY_SPEED} or more, or max.", param_hint="--speed")
    return speed
