"""The evaluation of an archive: matches episodes to recordings, scores every rule, and builds the CSV tables."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from neurobeat_service.research.batch.manifest import FILE_HEADINGS, PERSON_HEADINGS, ManifestEntry, real_paths
from neurobeat_service.research.batch.runner import RecordingOutcome
from neurobeat_service.research.batch.sheet_times import SPAN_COLUMNS, SheetTimes, recording_start
from neurobeat_service.research.batch.sheets import SheetRow, normalise_name, read_sheet, resolve_files
from neurobeat_service.research.evaluate.replay import BASELINE_RULE, SWEEPS, sweep_thresholds
from neurobeat_service.research.evaluate.score import (
    SCORE_COLUMNS,
    IcpEpisodes,
    ObservedTime,
    ReplayedRecording,
    RuleKey,
    score_rule,
)
from neurobeat_service.research.output import Table, TableRow
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers import ReadOptions
from neurobeat_streaming.readers.errors import quote_text

# The start and end of each listed episode in seconds, by the index of its recording.
ListedEpisodes = Mapping[int, list[list[float]]]

_EPISODE_LIST_COLUMNS = {"person": PERSON_HEADINGS, "file": FILE_HEADINGS, **SPAN_COLUMNS}
_RULE_COLUMNS = ("rule", "setting", "threshold")
_EPISODE_COLUMNS = ("person", "file", "start_s", "end_s", "scored")
_ALERT_COLUMNS = ("person", "file", "rule", "raised_s", "end_s", "outcome", "lead_min")

_NO_ICP = "It has no ICP in which to find episodes. List them with --episodes, which takes a list with none too."
_NO_DATA = "It has no usable signal. Look at it with neurobeat inspect."


@dataclass(frozen=True)
class Evaluation:
    """The scores of all rules on an archive."""

    outcomes: list[RecordingOutcome]  # A recording that was read but cannot be scored also has a reason.
    recordings: list[ReplayedRecording]  # Those that can be scored.
    thresholds: Thresholds
    seed: int

    @cached_property
    def rules(self) -> list[TableRow]:
        """The scores of each rule at its current threshold."""
        return [self._score(kind, self._current_threshold(kind)) for kind in SWEEPS]

    @cached_property
    def sweep(self) -> list[TableRow]:
        """The scores of each rule at each threshold of its sweep."""
        return [self._score(kind, value) for kind in SWEEPS for value in sweep_thresholds(kind, self.thresholds)]

    def tables(self) -> list[Table]:
        """Build `rules.csv`, `episodes.csv` and `alerts.csv`."""
        return [
            Table.from_rows("rules", "Each rule at its thresholds", [*_RULE_COLUMNS, *SCORE_COLUMNS], self.rules),
            Table.from_rows("episodes", "Each episode", _EPISODE_COLUMNS, self._episode_rows()),
            Table.from_rows("alerts", "Each alert", _ALERT_COLUMNS, self._alert_rows()),
        ]

    def sweep_table(self) -> Table:
        """Build `sweep.csv`."""
        columns = [*_RULE_COLUMNS, "in_force", *SCORE_COLUMNS]
        return Table.from_rows("sweep", "Each rule at other thresholds", columns, self.sweep)

    def lead_times_min(self, rule: TableRow) -> Floats:
        """Return a rule's lead time for every scored episode, or NaN where it missed one."""
        key = _rule_key(rule)
        leads_min = [recording.lead_times_s(key) / 60 for recording in self.recordings if key in recording.alerts]
        return np.concatenate([[], *leads_min])

    def _current_threshold(self, kind: str) -> float:
        return float(getattr(self.thresholds, SWEEPS[kind].threshold))

    def _score(self, kind: str, threshold: float) -> TableRow:
        baseline = (BASELINE_RULE, self._current_threshold(BASELINE_RULE))
        return {
            "rule": kind,
            "setting": SWEEPS[kind].threshold,
            "threshold": threshold,
            "in_force": threshold == self._current_threshold(kind),
            **score_rule(self.recordings, (kind, threshold), baseline, self.seed),
        }

    def _episode_rows(self) -> Iterator[TableRow]:
        for recording in self.recordings:
            episodes = recording.episodes
            source = {"person": recording.person, "file": recording.file}
            for start_s, end_s, scored in zip(episodes.onsets_s, episodes.ends_s, episodes.scored, strict=True):
                yield {**source, "start_s": start_s, "end_s": end_s, "scored": scored}

    def _alert_rows(self) -> Iterator[TableRow]:
        for recording in self.recordings:
            for key in map(_rule_key, self.rules):
                if key in recording.alerts:
                    yield from _rule_alert_rows(recording, key)


def score_archive(
    outcomes: Sequence[RecordingOutcome],
    listed: ListedEpisodes | None,
    thresholds: Thresholds,
    horizon_s: float,
    seed: int,
) -> Evaluation:
    """Set up the evaluation of the replayed recordings. If `listed` is None, the episodes found in the ICP are used."""
    observed_key, unusable_reason = ("with_icp", _NO_ICP) if listed is None else ("with_data", _NO_DATA)
    checked_outcomes = []
    recordings = []
    for index, outcome in enumerate(outcomes):
        if not outcome.reason and not outcome.result[observed_key]:
            outcome = replace(outcome, reason=unusable_reason)
        checked_outcomes.append(outcome)
        if outcome.reason:
            continue
        observed = ObservedTime(_to_spans(outcome.result[observed_key]))
        episode_spans = outcome.result["episodes"] if listed is None else listed.get(index, [])
        episodes = IcpEpisodes.from_spans(_to_spans(episode_spans), observed, horizon_s)
        alerts = {(kind, threshold): _to_spans(spans) for kind, threshold, spans in outcome.result["alerts"]}
        recordings.append(ReplayedRecording(outcome.entry.person, outcome.entry.file, episodes, alerts, (seed, index)))
    return Evaluation(checked_outcomes, recordings, thresholds, seed)


class EpisodeList:
    """The sheet that `--episodes` names.

    It is read before the recordings are, so that most mistakes are reported at once. Raises ReadError.
    """

    def __init__(self, path: Path, entries: Sequence[ManifestEntry], options: ReadOptions) -> None:
        self._options = options
        self._rows = read_sheet(path, _EPISODE_LIST_COLUMNS, ["start"])
        self._times = SheetTimes(self._rows, options)
        # The indices of the entries, by each name under which a row may refer to them.
        self._by_person = defaultdict[str, set[int]](set)
        self._by_file = defaultdict[str, set[int]](set)
        for index, entry in enumerate(entries):
            self._by_person[normalise_name(entry.person)].add(index)
            names = [entry.file, *(name for file in entry.paths for name in (file.name, file.stem))]
            for name in (*map(normalise_name, names), *real_paths(entry.paths)):
                self._by_file[name].add(index)
        self._candidates = [self._find_candidates(row, entries) for row in self._rows]

    def match_recordings(self, outcomes: Sequence[RecordingOutcome]) -> tuple[ListedEpisodes, list[str]]:
        """Assign each episode to the recording that it overlaps. Also returns a note for each that overlaps none."""
        episodes = defaultdict[int, list[list[float]]](list)
        notes = []
        for row, candidates in zip(self._rows, self._candidates, strict=True):
            readable = [index for index in candidates if not outcomes[index].reason]
            matches = {index: span for index in readable if (span := self._overlapping_span(row, outcomes[index]))}
            if len(matches) > 1:
                raise row.error("it fits several recordings. Name its recording in a column file.")
            if readable and not matches:
                place = f"{row.path.name}, line {row.line}"
                notes.append(f"{place}: the episode lies outside its recording, and is left out.")
            for index, span in matches.items():
                episodes[index].append(span)
        return episodes, notes

    def _find_candidates(self, row: SheetRow, entries: Sequence[ManifestEntry]) -> list[int]:
        """Return the indices of the entries that a row may refer to. They must all be of one person."""
        person = row.cells["person"]
        file = row.cells["file"]
        candidates = self._by_person[normalise_name(person)] if person else set(range(len(entries)))
        if file:
            paths = real_paths(resolve_files(file, row.path.parent))
            by_path = {index for path in paths for index in self._by_file[path]}
            candidates = candidates & (by_path or self._by_file[normalise_name(file)])
        if not candidates:
            name = f"{person} {file}".strip()
            raise row.error(f"{quote_text(name)} is not in the archive. Check the spelling.")
        if len({entries[index].person for index in candidates}) > 1:
            raise row.error("it does not say whose episode it is. Name them in a column person.")
        return sorted(candidates)

    def _overlapping_span(self, row: SheetRow, outcome: RecordingOutcome) -> list[float] | None:
        """Return a row's start and end in a recording, or None if it lies outside."""
        start = recording_start(outcome.result, outcome.entry.start, self._options)
        duration_s = outcome.result["duration_us"] / SECOND_US
        from_s, to_s = self._times.span_s(row, start, duration_s)
        return [from_s, to_s] if from_s < duration_s and to_s >= 0 else None


def _rule_key(rule: TableRow) -> RuleKey:
    return rule["rule"], rule["threshold"]


def _to_spans(rows: list[list[float]]) -> Floats:
    return np.array(rows, np.float64).reshape(-1, 2)


def _rule_alert_rows(recording: ReplayedRecording, rule: RuleKey) -> Iterator[TableRow]:
    alerts = recording.alerts[rule]
    leads_s = recording.lead_times_s(rule)
    # Each episode that was caught has one early or late alert, in the same order.
    leads_min = iter(leads_s[np.isfinite(leads_s)] / 60)
    for (raised_s, end_s), outcome in zip(alerts, recording.episodes.classify_alerts(alerts[:, 0]), strict=True):
        yield {
            "person": recording.person,
            "file": recording.file,
            "rule": rule[0],
            "raised_s": raised_s,
            "end_s": end_s,
            "outcome": outcome,
            "lead_min": next(leads_min) if outcome in ("early", "late") else None,
        }
