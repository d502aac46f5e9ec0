"""The `cohort` and `evaluate` commands, which study the recordings of many people."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Exit, Option

from neurobeat_service.cli import options
from neurobeat_service.cli.console import print_summary, report_read_errors
from neurobeat_service.errors import UserError
from neurobeat_service.settings import load_settings
from neurobeat_service.times import format_duration

if TYPE_CHECKING:
    from neurobeat_service.research.batch.runner import BatchResults, RecordingOutcome

# The shell's convention for a command that was stopped with Ctrl-C.
_EXIT_INTERRUPTED = 130

_Out = Annotated[
    Path,
    Option(metavar="DIR", help="The folder for the report and the tables. An unfinished run in it is resumed."),
]


def cohort(
    manifest: Annotated[
        Path,
        Argument(
            help="A CSV file that lists the recordings. It needs the columns `file` and `group`, "
            "and can also have `person`, `events` and `start`."
        ),
    ],
    out: _Out,
    segments: Annotated[
        Literal["fixed", "adaptive"],
        Option(
            help="How to cut each recording: into fixed segments of 1024 beats, or into adaptive segments of "
            "512 to 3000 beats that end where the behaviour of the heart rate changes."
        ),
    ] = "fixed",
    rate: options.Rate = None,
    timezone: options.Timezone = None,
    dates: options.Dates = None,
    channels: options.Channels = None,
    units: options.Units = None,
    engine: options.Engine = None,
    repair_rule: options.RepairRule = None,
    config: options.Config = None,
) -> None:
    """Compare heart rate variability between groups of people, from their recordings."""
    reader_settings = options.reader_settings(rate, timezone, dates, channels, units)
    settings = load_settings(config, **reader_settings, engine=engine, repair_rule=repair_rule)
    with _resumable_run():
        from neurobeat_service.research.cohort.command import study_cohort

        results = study_cohort(manifest, out, segments, settings, _ProgressPrinter())
        _print_results(results, out)


def evaluate(
    archive: Annotated[
        list[Path],
        Argument(
            help="A manifest (a CSV file that lists the recordings), the recordings themselves, or their folder. "
            "Without a manifest, each recording counts as one person."
        ),
    ],
    out: _Out,
    episodes: Annotated[
        Path | None,
        Option(
            metavar="CSV",
            help="A file that lists the episodes, with the columns `person`, `start` and `end`.",
            show_default="find the episodes in the ICP signal",
        ),
    ] = None,
    episode_mmhg: Annotated[
        float, Option(min=5, max=100, help="Without --episodes, the level in mmHg that ICP must exceed in an episode.")
    ] = 22,
    episode_minutes: Annotated[
        float, Option(min=0.5, max=1440, help="Without --episodes, the minutes for which ICP must exceed that level.")
    ] = 5,
    horizon_minutes: Annotated[
        float, Option(min=1, max=2880, help="An alert counts as a warning up to this many minutes before an episode.")
    ] = 60,
    seed: Annotated[int, Option(min=0, help="The random seed for the confidence intervals and the p-values.")] = 0,
    rate: options.Rate = None,
    timezone: options.Timezone = None,
    dates: options.Dates = None,
    channels: options.Channels = None,
    units: options.Units = None,
    engine: options.Engine = None,
    repair_rule: options.RepairRule = None,
    config: options.Config = None,
) -> None:
    """Score how well the alerts would have warned of episodes of raised ICP in past recordings."""
    reader_settings = options.reader_settings(rate, timezone, dates, channels, units)
    settings = load_settings(config, **reader_settings, engine=engine, repair_rule=repair_rule)
    # NaN passes the range checks of the flags.
    if any(map(math.isnan, (episode_mmhg, episode_minutes, horizon_minutes))):
        raise UserError("--episode-mmhg, --episode-minutes and --horizon-minutes must be numbers.")
    with _resumable_run():
        from neurobeat_service.research.evaluate.command import EvaluationOptions, evaluate_archive

        episode_s = round(60 * episode_minutes)
        horizon_s = 60 * horizon_minutes
        evaluation_options = EvaluationOptions(episodes, episode_mmhg, episode_s, horizon_s, seed)
        results = evaluate_archive(archive, out, evaluation_options, settings, _ProgressPrinter())
        _print_results(results, out)


class _ProgressPrinter:
    """Prints a line for each recording as it finishes, which also suits a log file.

    A progress bar would need a thread, and it is not safe to fork while another thread runs.
    """

    def __init__(self) -> None:
        self._started_s = 0.0
        self._done_at_start = 0

    def __call__(self, done: int, total: int, outcome: "RecordingOutcome | None") -> None:
        """Report progress. The first call has no outcome, and counts the results of an earlier run."""
        if outcome is None:
            self._started_s = time.monotonic()
            self._done_at_start = done
            text = "kept from an earlier run" if done else "started"
        else:
            elapsed_s = time.monotonic() - self._started_s
            remaining_s = elapsed_s * (total - done) / (done - self._done_at_start)
            status = "failed" if outcome.reason else "done"
            text = f"{outcome.entry.person} {status}"
            if remaining_s >= 1:
                text += f", about {format_duration(remaining_s)} left"
        print(f"[{done}/{total}] {text}", file=sys.stderr, flush=True)


@contextmanager
def _resumable_run() -> Iterator[None]:
    """Report faulty files, and explain after Ctrl-C how to resume."""
    try:
        with report_read_errors():
            yield
    except KeyboardInterrupt:
        print("\nStopped. The finished recordings are saved. Run the same command to continue.", file=sys.stderr)
        raise Exit(_EXIT_INTERRUPTED) from None


def _print_results(results: "BatchResults", out: Path) -> None:
    """Print the summary and the names of the files. Fail if no recording could be used."""
    written = ["report.html", *(f"{table.name}.csv" for table in results.tables)]
    print_summary([*results.summary, ("Written", f"{out}: {', '.join(written)}")])
    if not results.has_usable_recordings:
        raise UserError("No recording could be used. The reasons are above.")
