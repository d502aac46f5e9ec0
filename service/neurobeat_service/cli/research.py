"""The commands that study many people: cohort and evaluate."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Exit, Option, Typer

from neurobeat_service.cli import options
from neurobeat_service.cli.options import refusing_bad_files, show
from neurobeat_service.errors import UserError
from neurobeat_service.settings import load_settings
from neurobeat_service.times import duration

if TYPE_CHECKING:
    from neurobeat_service.research.batch.runner import RecordingOutcome, Results

commands = Typer()

Out = Annotated[Path, Option(metavar="DIR", help="The folder for the report and the tables. A run there is resumed.")]


@commands.command()
def cohort(
    manifest: Annotated[Path, Argument(help="A CSV with file and group, and optionally person, events and start.")],
    out: Out,
    segments: Annotated[
        Literal["fixed", "adaptive"], Option(help="Segments of 1024 beats, or of 512 to 3000 chosen by AIC.")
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
    """Repeat the papers' group studies on many people."""
    settings = load_settings(
        config, **options.reading(rate, timezone, dates, channels, units), engine=engine, repair_rule=repair_rule
    )
    with _resumable():
        from neurobeat_service.research.cohort.command import study_cohort

        _finish(study_cohort(manifest, out, segments, settings, _Lines()), out)


@commands.command()
def evaluate(
    archive: Annotated[list[Path], Argument(help="A manifest, or recordings or their folder, one a person.")],
    out: Out,
    episodes: Annotated[
        Path | None, Option(metavar="CSV", help="Episodes by person, start and end.", show_default="found in the ICP")
    ] = None,
    episode_mmhg: Annotated[float, Option(min=5, max=100, help="An episode that is found is ICP above this,")] = 22,
    episode_minutes: Annotated[float, Option(min=0.5, max=1440, help="for this long.")] = 5,
    horizon_minutes: Annotated[float, Option(min=1, max=2880, help="How early an alert may come and count.")] = 60,
    seed: Annotated[int, Option(min=0, help="Of the resampling and the shifts.")] = 0,
    rate: options.Rate = None,
    timezone: options.Timezone = None,
    dates: options.Dates = None,
    channels: options.Channels = None,
    units: options.Units = None,
    engine: options.Engine = None,
    repair_rule: options.RepairRule = None,
    config: options.Config = None,
) -> None:
    """Score the alert rules on an archive, against its ICP episodes."""
    settings = load_settings(
        config, **options.reading(rate, timezone, dates, channels, units), engine=engine, repair_rule=repair_rule
    )
    if not episode_mmhg + episode_minutes + horizon_minutes > 0:
        raise UserError("--episode-mmhg, --episode-minutes and --horizon-minutes must be numbers.")
    with _resumable():
        from neurobeat_service.research.evaluate.command import EvaluationOptions, evaluate_archive

        question = EvaluationOptions(episodes, episode_mmhg, round(60 * episode_minutes), 60 * horizon_minutes, seed)
        _finish(evaluate_archive(archive, out, question, settings, _Lines()), out)


class _Lines:
    """A line for each recording, which suits a log as well. A bar would need a thread, beside which no fork is safe."""

    _began_s, _earlier = 0.0, 0

    def __call__(self, done: int, total: int, outcome: "RecordingOutcome | None") -> None:
        if outcome is None:
            self._began_s, self._earlier = time.monotonic(), done
            text = "kept from an earlier run" if done else "started"
        else:
            left_s = (time.monotonic() - self._began_s) * (total - done) / (done - self._earlier)
            text = f"{outcome.entry.person} {'failed' if outcome.reason else 'done'}"
            text += f", about {duration(left_s)} to go" if left_s >= 1 else ""
        print(f"[{done}/{total}] {text}", file=sys.stderr, flush=True)


@contextmanager
def _resumable() -> Iterator[None]:
    try:
        with refusing_bad_files():
            yield
    except KeyboardInterrupt:
        print("\nStopped. What is done is kept: run the same command to go on.", file=sys.stderr)
        raise Exit(130) from None


def _finish(results: "Results", out: Path) -> None:
    written = ", ".join(["report.html", *(f"{table.name}.csv" for table in results.tables)])
    show([*results.summary, ("Written", f"{out}: {written}")])
    if not results.is_of_use:
        raise UserError("No recording could be used. The reasons are above.")
