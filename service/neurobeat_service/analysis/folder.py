"""Writes all of an analysis into a folder, or leaves the folder as it was."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from neurobeat_service.analysis import tables
from neurobeat_service.analysis.report import write_report
from neurobeat_service.analysis.run import Analysis, analyze
from neurobeat_service.errors import RefusalError
from neurobeat_service.settings import Settings
from neurobeat_streaming.readers import Recording

FILES = ("report.html", "beats.csv", "windows.csv", "trends.csv", "alerts.csv")


def analyze_into(
    out: Path, sources: Sequence[Path], recording: Recording, settings: Settings, progress: Callable[[float], object]
) -> Analysis:
    if clash := {path.resolve() for path in sources} & {(out / name).resolve() for name in FILES}:
        raise RefusalError(f"The results would overwrite the input {clash.pop()}. Set another --out.")
    try:
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=out) as partial:
            analysis = _write(Path(partial), ", ".join(path.name for path in sources), recording, settings, progress)
            for name in FILES:
                Path(partial, name).replace(out / name)
    except OSError as error:
        raise RefusalError(f"The results cannot be written to {out}: {error.strerror}. Set another --out.") from None
    return analysis


def _write(
    folder: Path, title: str, recording: Recording, settings: Settings, progress: Callable[[float], object]
) -> Analysis:
    with tables.open_table(folder / "beats.csv", recording, ["rr_ms", "status"]) as beats:
        analysis = analyze(recording, settings, beats.add_beats, progress)
    tables.write_windows(folder / "windows.csv", recording, analysis)
    tables.write_trends(folder / "trends.csv", recording, analysis)
    tables.write_alerts(folder / "alerts.csv", recording, analysis)
    write_report(folder / "report.html", title, recording, analysis)
    return analysis
