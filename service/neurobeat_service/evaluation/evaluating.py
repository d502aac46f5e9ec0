"""From each recording's alerts to the tables of `evaluate`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neurobeat_service.cohort.gathering import Outcome
from neurobeat_service.evaluation import scoring
from neurobeat_service.evaluation.matching import Episodes, Watched
from neurobeat_service.evaluation.rules import BASELINE, SWEEPS, swept
from neurobeat_service.evaluation.scoring import Case
from neurobeat_service.studies.findings import Row, Table
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import Floats

TABLES = ("rules", "sweep", "episodes", "alerts", "recordings")

_RULE = ("rule", "setting", "threshold")
_NO_ICP = "It has no ICP in which to find episodes. List them with --episodes, which takes a list with none too."
_NO_DATA = "It has no usable signal. Look at it with neurobeat inspect."

Listed = Mapping[int, list[list[float]]]


@dataclass(frozen=True)
class Evaluation:
    """`outcomes` give a reason also for a recording that was read and cannot be scored."""

    outcomes: list[Outcome]
    cases: list[Case]
    limits: Thresholds
    seed: int

    @cached_property
    def rules(self) -> list[Row]:
        return [self._scored(kind, self._in_force(kind)) for kind in SWEEPS]

    @cached_property
    def sweep(self) -> list[Row]:
        return [self._scored(kind, value) for kind in SWEEPS for value in swept(kind, self.limits)]

    def tables(self) -> list[Table]:
        place = ["person", "file"]
        return [
            Table.of("rules", "Each rule at its thresholds", [*_RULE, *scoring.COLUMNS], self.rules),
            Table.of("episodes", "Each episode", [*place, "start_s", "end_s", "scored"], self._episode_rows()),
            Table.of(
                "alerts", "Each alert", [*place, "rule", "raised_s", "end_s", "outcome", "lead_min"], self._alert_rows()
            ),
        ]

    def sweep_table(self) -> Table:
        return Table.of("sweep", "Each rule at other thresholds", [*_RULE, "in_force", *scoring.COLUMNS], self.sweep)

    def leads_min(self, rule: Row) -> Floats:
        key = _key(rule)
        return np.concatenate([[], *(case.leads_s(key) / 60 for case in self.cases if key in case.alerts)])

    def _in_force(self, kind: str) -> float:
        return float(getattr(self.limits, SWEEPS[kind].setting))

    def _scored(self, kind: str, value: float) -> Row:
        figures = scoring.figures(self.cases, (kind, value), (BASELINE, self._in_force(BASELINE)), self.seed)
        about = {"rule": kind, "setting": SWEEPS[kind].setting, "threshold": value}
        return about | {"in_force": value == self._in_force(kind)} | figures

    def _episode_rows(self) -> Iterator[Row]:
        for case in self.cases:
            episodes = case.episodes
            for start_s, end_s, scored in zip(episodes.onsets_s, episodes.ends_s, episodes.scored, strict=True):
                yield {"person": case.person, "file": case.file, "start_s": start_s, "end_s": end_s, "scored": scored}

    def _alert_rows(self) -> Iterator[Row]:
        for case in self.cases:
            for key in (key for key in map(_key, self.rules) if key in case.alerts):
                alerts, leads_s = case.alerts[key], case.leads_s(key)
                leads_min = iter(leads_s[np.isfinite(leads_s)] / 60)
                for (raised_s, end_s), outcome in zip(alerts, case.episodes.outcomes(alerts[:, 0]), strict=True):
                    lead_min = next(leads_min) if outcome in ("early", "late") else None
                    row = {"raised_s": raised_s, "end_s": end_s, "outcome": outcome, "lead_min": lead_min}
                    yield {"person": case.person, "file": case.file, "rule": key[0], **row}


def evaluated(
    outcomes: Sequence[Outcome], listed: Listed | None, limits: Thresholds, horizon_s: float, seed: int
) -> Evaluation:
    watched, reason = ("with_icp", _NO_ICP) if listed is None else ("with_data", _NO_DATA)
    judged = [each if each.reason or each.result[watched] else replace(each, reason=reason) for each in outcomes]
    cases = []
    for index, outcome in enumerate(judged):
        if not outcome.reason:
            spans = outcome.result["episodes"] if listed is None else listed.get(index, [])
            episodes = Episodes.of(_spans(spans), Watched(_spans(outcome.result[watched])), horizon_s)
            alerts = {(kind, value): _spans(raised) for kind, value, raised in outcome.result["alerts"]}
            cases.append(Case(outcome.entry.person, outcome.entry.file, episodes, alerts, (seed, index)))
    return Evaluation(judged, cases, limits, seed)


def _key(rule: Row) -> tuple[str, float]:
    return rule["rule"], rule["threshold"]


def _spans(rows: list[list[float]]) -> Floats:
    return np.array(rows, np.float64).reshape(-1, 2)
