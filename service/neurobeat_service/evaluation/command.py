"""`neurobeat evaluate`, from the archive to the folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from neurobeat_service.cohort.gathering import Progress, gather
from neurobeat_service.cohort.locating import recordings_in
from neurobeat_service.cohort.manifest import Manifest, is_manifest, manifest_of, read_manifest
from neurobeat_service.cohort.results import Results, prepare, write
from neurobeat_service.errors import RefusalError
from neurobeat_service.evaluation.evaluating import TABLES, evaluated
from neurobeat_service.evaluation.listing import Listing
from neurobeat_service.evaluation.replaying import Replay
from neurobeat_service.evaluation.report import results_of
from neurobeat_service.settings import Settings
from neurobeat_service.times import duration
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.readers import ReadOptions


@dataclass(frozen=True)
class Question:
    """With no list of `episodes`, they are found in the ICP."""

    episodes: Path | None
    episode_mmhg: float
    episode_s: int
    horizon_s: float
    seed: int

    @property
    def source(self) -> str:
        found = f"found as ICP above {self.episode_mmhg:g} mmHg for {duration(self.episode_s)}"
        return f"listed in {self.episodes.name}" if self.episodes else found


def evaluate_archive(
    archive: Sequence[Path], out: Path, question: Question, settings: Settings, progress: Progress
) -> Results:
    options = settings.read_options()
    manifest = _manifest(recordings_in(archive), options, needs_dates=bool(question.episodes))
    listing = Listing(question.episodes, manifest.entries, options) if question.episodes else None
    inputs = [*archive, *filter(None, [question.episodes]), *manifest.paths]
    folder = prepare(out, "evaluate", TABLES, inputs)
    outcomes = gather(manifest.entries, Replay(question.episode_mmhg, question.episode_s), settings, folder, progress)
    listed, notes = listing.placed(outcomes) if listing else (None, [])
    evaluation = evaluated(outcomes, listed, Thresholds(**settings.thresholds), question.horizon_s, question.seed)
    results = results_of(evaluation, question.source, question.horizon_s, manifest.notes + notes)
    write(out, results)
    return results


def _manifest(archive: Sequence[Path], options: ReadOptions, needs_dates: bool) -> Manifest:
    if not (manifests := list(filter(is_manifest, archive))):
        return manifest_of(archive)
    if len(archive) > 1:
        raise RefusalError(f"{manifests[0]} is a manifest. Name it alone, or name only recordings.")
    return read_manifest(manifests[0], options, needs_groups=False, needs_dates=needs_dates)
