"""A rule's figures over all people, with intervals and chance levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neurobeat_service.evaluation.matching import Episodes
from neurobeat_service.studies.findings import Row
from neurobeat_streaming.core.chunks import Floats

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
