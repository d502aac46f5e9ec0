"""Sets one recording's alerts against its episodes. Times are seconds from the start of the recording.

Only the moment at which an alert is raised counts, and for one episode at most. So a rule that is always on earns
next to nothing, and one that is raised again and again earns as much from shifted episodes as from the real ones.

A rule's figures over all people, with intervals and chance levels.

The episodes that a user lists, each placed in its recording.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from neurobeat_service.research.batch.manifest import FILE_HEADINGS, PERSON_HEADINGS, Entry, identity
from neurobeat_service.research.batch.runner import RecordingOutcome
from neurobeat_service.research.batch.sheets import (
    SPAN_COLUMNS,
    Moments,
    SheetRow,
    clock_of,
    folded,
    located,
    read_sheet,
)
from neurobeat_service.research.output import Row
from neurobeat_streaming.core.chunks import SECOND_US, Floats
from neurobeat_streaming.readers import ReadOptions
from neurobeat_streaming.readers.errors import quoted

GRACE_S = 600.0
# An episode that is under way when the data starts has no onset to warn of.
_SEEN_BEFORE_S = 20.0


def merged(spans: Floats, bridged_s: float = 0) -> Floats:
    """Rows of start and end, in order, with those that overlap or nearly touch made one."""
    spans = spans[np.argsort(spans[:, 0])]
    ends = np.maximum.accumulate(spans[:, 1])
    firsts = np.flatnonzero(spans[:, 0] > np.append(-np.inf, ends[:-1]) + bridged_s)
    return np.column_stack([spans[firsts, 0], np.append(ends[firsts[1:] - 1], ends[-1:])])


@dataclass(frozen=True)
class Watched:
    """The spans in which an episode would have been known."""

    spans: Floats

    @cached_property
    def _totals_s(self) -> Floats:
        lengths = self.spans[:, 1] - self.spans[:, 0]
        return np.column_stack([lengths.cumsum() - lengths, lengths.cumsum()]).ravel()

    @property
    def total_s(self) -> float:
        return float(self._totals_s[-1])

    def before_s(self, times_s: Floats) -> Floats:
        return np.asarray(np.interp(times_s, self.spans.ravel(), self._totals_s))

    def within_s(self, spans: Floats) -> float:
        return float(np.diff(self.before_s(spans)).sum())

    def shifted(self, times_s: Floats, shares: Floats) -> Floats:
        """A row for each share: the times moved on by that part of the watched time, and round from its end."""
        moved_s = (self.before_s(times_s) + shares[:, None] * self.total_s) % self.total_s
        return np.asarray(np.interp(moved_s, self._totals_s, self.spans.ravel()))


@dataclass(frozen=True)
class Episodes:
    """An alert belongs to an episode from `ahead_s` before its onset until `over_s`, and catches it up to `late_s`."""

    watched: Watched
    onsets_s: Floats
    ends_s: Floats
    ahead_s: Floats
    late_s: Floats
    over_s: Floats
    scored: NDArray[np.bool_]

    @classmethod
    def of(cls, spans: Floats, watched: Watched, horizon_s: float) -> Self:
        onsets_s, ends_s = merged(spans).T
        over_s = np.minimum(ends_s + GRACE_S, np.append(onsets_s[1:], np.inf))
        ahead_s = np.minimum(horizon_s, onsets_s - np.append(-np.inf, over_s[:-1]))
        scored = _is_in(watched.spans, onsets_s - _SEEN_BEFORE_S) & _is_in(watched.spans, onsets_s)
        return cls(watched, onsets_s, ends_s, ahead_s, np.minimum(GRACE_S, over_s - onsets_s), over_s, scored)

    @property
    def quiet_s(self) -> float:
        """The watched time in which an alert is false."""
        return max(self.watched.total_s - self.watched.within_s(self._owned), 0.0)

    @property
    def _owned(self) -> Floats:
        return np.column_stack([self.onsets_s - self.ahead_s, self.over_s])

    def shifted_onsets_s(self, shares: Floats) -> Floats:
        return self.watched.shifted(self.onsets_s[self.scored], shares)

    def leads_s(self, raised_s: Floats, onsets_s: Floats | None = None) -> Floats:
        """For each scored episode, or for rows of other onsets, how long before it the first alert came, or NaN."""
        onsets_s = self.onsets_s[self.scored] if onsets_s is None else onsets_s
        first_s = np.append(raised_s, np.inf)[np.searchsorted(raised_s, onsets_s - self.ahead_s[self.scored])]
        return np.where(first_s < onsets_s + self.late_s[self.scored], onsets_s - first_s, np.nan)

    def outcomes(self, raised_s: Floats) -> NDArray[np.str_]:
        """What each alert was. `near` is one that belongs to an episode and is not the one that caught it."""
        leads_s = self.leads_s(raised_s)
        firsts = np.searchsorted(raised_s, (self.onsets_s - self.ahead_s)[self.scored])
        places = np.arange(len(raised_s))
        tests = {
            "early": np.isin(places, firsts[leads_s > 0]),
            "late": np.isin(places, firsts[leads_s <= 0]),
            "near": _is_in(self._owned, raised_s),
            "false": _is_in(self.watched.spans, raised_s),
        }
        return np.select(list(tests.values()), list(tests), "unwatched")


def _is_in(spans: Floats, times_s: Floats) -> NDArray[np.bool_]:
    return np.asarray(np.searchsorted(spans.ravel(), times_s, "right") % 2 == 1)


RESAMPLES, SHIFTS = 2000, 999
FEWEST_PEOPLE = 5
_DAY_S = 86_400
_NOTHING = 1e-9  # What rounding leaves of a span less its parts.

# Each figure is one sum over recordings divided by another.
_RATIOS = {
    "sensitivity": ("caught", "episodes"),
    "early_sensitivity": ("early", "episodes"),
    "false_per_day": ("false_alerts", "quiet_days"),
    "time_in_alert": ("alert_days", "days"),
    "early_gain": ("gained", "compared"),
}
_WITH_INTERVALS = (*_RATIOS, "lead_min")
COLUMNS = (
    *("people", "days", "quiet_days", "episodes", "alerts", "caught", "early", "false_alerts"),
    *(f"{name}{end}" for name in _WITH_INTERVALS for end in ("", "_low", "_high")),
    *("chance_sensitivity", "p", "chance_early_sensitivity", "early_p"),
)


@dataclass(frozen=True)
class Case:
    """One recording. `alerts` has, for each rule that could run and each threshold, rows of raising and end."""

    person: str
    file: str
    episodes: Episodes
    alerts: Mapping[tuple[str, float], Floats]
    seed: Sequence[int]

    @cached_property
    def shifted_onsets_s(self) -> Floats:
        return self.episodes.shifted_onsets_s(np.random.default_rng(self.seed).random(SHIFTS))

    def leads_s(self, rule: tuple[str, float], onsets_s: Floats | None = None) -> Floats:
        return self.episodes.leads_s(self.alerts[rule][:, 0], onsets_s)


def figures(cases: Sequence[Case], rule: tuple[str, float], baseline: tuple[str, float], seed: int) -> Row:
    """Over the recordings in which the rule could run."""
    if not (cases := [case for case in cases if rule in case.alerts]):
        return {"people": 0}
    people = np.unique([case.person for case in cases], return_inverse=True)[1]
    weights = _resampled(people.max() + 1, seed)[:, people]
    tallies = [_tally(case, rule, baseline) for case in cases]
    counts = {name: np.array([tally[name] for tally in tallies]) for name in tallies[0]}
    estimates = {name: _ratio(weights @ counts[a], weights @ counts[b]) for name, (a, b) in _RATIOS.items()}
    estimates["lead_min"] = _median_leads_s([case.leads_s(rule) for case in cases], weights) / 60
    row: Row = {"people": people.max() + 1, **{name: values.sum() for name, values in counts.items()}}
    for name, values in estimates.items():
        has_a_say = counts[_RATIOS[name][1] if name in _RATIOS else "caught"] > _NOTHING
        row |= {name: values[0], **_interval(name, values[1:], len(np.unique(people[has_a_say])))}
    return row | _chance(cases, rule, row)


def _tally(case: Case, rule: tuple[str, float], baseline: tuple[str, float]) -> dict[str, float]:
    episodes, alerts, leads_s = case.episodes, case.alerts[rule], case.leads_s(rule)
    is_compared = baseline in case.alerts and rule[0] != baseline[0]
    return {
        "days": episodes.watched.total_s / _DAY_S,
        "quiet_days": episodes.quiet_s / _DAY_S,
        "alert_days": episodes.watched.within_s(alerts) / _DAY_S,
        "episodes": len(leads_s),
        "alerts": len(alerts),
        "caught": int(np.isfinite(leads_s).sum()),
        "early": int((leads_s > 0).sum()),
        "false_alerts": int((episodes.outcomes(alerts[:, 0]) == "false").sum()),
        "compared": len(leads_s) if is_compared else 0,
        "gained": int((leads_s > 0).sum() - (case.leads_s(baseline) > 0).sum()) if is_compared else 0,
    }


def _resampled(people: int, seed: int) -> Floats:
    """How often each person counts: once in the first row, and then as drawn with replacement."""
    drawn = np.random.default_rng(seed).multinomial(people, np.full(people, 1 / people), RESAMPLES)
    return np.vstack([np.ones(people), drawn])


def _ratio(part: Floats, whole: Floats) -> Floats:
    return np.asarray(np.divide(part, whole, out=np.full(len(whole), np.nan), where=whole > _NOTHING))


def _median_leads_s(leads_s: list[Floats], weights: Floats) -> Floats:
    owners, leads = np.repeat(np.arange(len(leads_s)), list(map(len, leads_s))), np.concatenate(leads_s)
    order = np.argsort(leads)[: np.isfinite(leads).sum()]
    if not len(order):
        return np.full(len(weights), np.nan)
    totals = weights.astype(np.float32)[:, owners[order]].cumsum(axis=1)
    half = totals[:, -1:] / 2
    middles = leads[order][(totals >= half).argmax(axis=1)] + leads[order][(totals > half).argmax(axis=1)]
    return np.where(half[:, 0] > 0, middles / 2, np.nan)


def _interval(name: str, resampled: Floats, people: int) -> Row:
    if people < FEWEST_PEOPLE:
        return {}
    low, high = np.nanpercentile(resampled, [2.5, 97.5])
    return {f"{name}_low": low, f"{name}_high": high}


def _chance(cases: Sequence[Case], rule: tuple[str, float], row: Row) -> Row:
    if not row["episodes"]:
        return {}
    leads_s = np.hstack([case.leads_s(rule, case.shifted_onsets_s) for case in cases])
    caught, early = np.isfinite(leads_s).sum(axis=1), (leads_s > 0).sum(axis=1)
    return {
        "chance_sensitivity": caught.mean() / row["episodes"],
        "p": (1 + (caught >= row["caught"]).sum()) / (1 + SHIFTS),
        "chance_early_sensitivity": early.mean() / row["episodes"],
        "early_p": (1 + (early >= row["early"]).sum()) / (1 + SHIFTS),
    }


_COLUMNS = {"person": PERSON_HEADINGS, "file": FILE_HEADINGS, **SPAN_COLUMNS}


class Listing:
    """Made before the recordings are read, so that most mistakes are refused at once."""

    def __init__(self, path: Path, entries: Sequence[Entry], options: ReadOptions) -> None:
        self._rows, self._options = read_sheet(path, _COLUMNS, ["start"]), options
        self._moments = Moments(self._rows, options)
        self._everyone = set(range(len(entries)))
        self._by_person, self._by_file = defaultdict[str, set[int]](set), defaultdict[str, set[int]](set)
        for index, entry in enumerate(entries):
            self._by_person[folded(entry.person)].add(index)
            names = [entry.file, *(name for path in entry.paths for name in (path.name, path.stem))]
            for name in (*map(folded, names), *identity(entry.paths)):
                self._by_file[name].add(index)
        self._owners = [self._owners_of(row, entries) for row in self._rows]

    def placed(self, outcomes: Sequence[RecordingOutcome]) -> tuple[dict[int, list[list[float]]], list[str]]:
        """The start and end of each episode by the index of its recording, and notes on those that have none."""
        spans, notes = defaultdict[int, list[list[float]]](list), []
        for row, owners in zip(self._rows, self._owners, strict=True):
            tried = {index: self._span(row, outcomes[index]) for index in owners if not outcomes[index].reason}
            within = {
                index: span for index, span in tried.items() if span[0] < _duration_s(outcomes[index]) and span[1] >= 0
            }
            if len(within) > 1:
                raise row.refusal("it fits several recordings. Name its recording in a column file.")
            if tried and not within:
                notes.append(
                    f"{row.path.name}, line {row.line}: the episode lies outside its recording, and is left out."
                )
            for index, span in within.items():
                spans[index].append(span)
        return spans, notes

    def _owners_of(self, row: SheetRow, entries: Sequence[Entry]) -> list[int]:
        person, file = row.cells["person"], row.cells["file"]
        owners = self._by_person[folded(person)] if person else self._everyone
        if file:
            by_path = {index for path in identity(located(file, row.path.parent)) for index in self._by_file[path]}
            owners = owners & (by_path or self._by_file[folded(file)])
        if not owners:
            raise row.refusal(f"{quoted(f'{person} {file}'.strip())} is not in the archive. Check the spelling.")
        if len({entries[index].person for index in owners}) > 1:
            raise row.refusal("it does not say whose episode it is. Name them in a column person.")
        return sorted(owners)

    def _span(self, row: SheetRow, outcome: RecordingOutcome) -> list[float]:
        clock = clock_of(outcome.result, outcome.entry.start, self._options)
        return list(self._moments.span_s(row, clock, _duration_s(outcome)))


def _duration_s(outcome: RecordingOutcome) -> float:
    return float(outcome.result["duration_us"] / SECOND_US)
