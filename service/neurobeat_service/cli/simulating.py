"""The command that writes a simulated recording."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from neurobeat_service.cli.display import progress_bar, show
from neurobeat_service.errors import RefusalError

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
        raise RefusalError(str(error)) from None
    show(
        [("Simulated", story.description), ("Written", str(header)), ("Next", f"neurobeat analyze {header} --out out")]
    )
