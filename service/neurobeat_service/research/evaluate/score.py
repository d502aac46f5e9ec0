"""Scores an alert rule against ICP episodes: sensitivity, lead time and false alerts, with bootstrap intervals.

Times are seconds from the start of the recording. An array of spans has a row for each, with its start and its end.

Only the moment at which an alert is raised counts, and it counts for at most one episode. So a rule that is always on
scores almost nothing, and one that is raised again and again scores as well on shifted episodes as on the real ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from neurobeat_service.research.output import TableRow
from neurobeat_streaming.core.chunks import DAY_S, Floats

# An alert kind, and the value of its main threshold.
RuleKey = tuple[str, float]

# An alert still catches an episode this long after its onset, and is not false this long after its end.
GRACE_S = 600.0
BOOTSTRAP_RESAMPLES = 2000
RANDOM_SHIFTS = 999
MIN_INTERVAL_PEOPLE = 5

# An episode that has already begun when the data starts has no onset to warn of.
_MIN_OBSERVED_BEFORE_S = 20.0
# A smaller count is the rounding error of a span minus its parts.
_EPSILON = 1e-9

# Each of these metrics is one total over the recordings divided by another.
_RATIO_METRICS = {
    "sensitivity": ("caught", "episodes"),
    "early_sensitivity": ("early", "episodes"),
    "false_per_day": ("false_alerts", "quiet_days"),
    "time_in_alert": ("alert_days", "days"),
    "early_gain": ("gained", "compared"),
}
SCORE_COLUMNS = (
    "people",
    "days",
    "quiet_days",
    "episodes",
    "alerts",
    "caught",
    "early",
    "false_alerts",
    *(f"{metric}{suffix}" for metric in (*_RATIO_METRICS, "lead_min") for suffix in ("", "_low", "_high")),
    "chance_sensitivity",
    "p",
    "chance_early_sensitivity",
    "early_p",
)


@dataclass(frozen=True)
class ObservedTime:
    """The spans of a recording in which an episode would have been noticed."""

    spans: Floats

    @cached_property
    def _cumulative_s(self) -> Floats:
        """The observed time before each start and each end of `spans`."""
        lengths_s = self.spans[:, 1] - self.spans[:, 0]
        totals_s = lengths_s.cumsum()
        return np.column_stack([totals_s - lengths_s, totals_s]).ravel()

    @property
    def total_s(self) -> float:
        """The whole observed time."""
        return float(self._cumulative_s[-1])

    def before_s(self, times_s: Floats) -> Floats:
        """Return the observed time before each of `times_s`."""
        return np.asarray(np.interp(times_s, self.spans.ravel(), self._cumulative_s))

    def within_s(self, spans: Floats) -> float:
        """Return the observed time inside other spans."""
        return float(np.diff(self.before_s(spans)).sum())

    def shift_circularly(self, times_s: Floats, fractions: Floats) -> Floats:
        """Shift times by each fraction of the observed time, wrapping around at its end. Returns a row for each."""
        shifted_s = (self.before_s(times_s) + fractions[:, None] * self.total_s) % self.total_s
        return np.asarray(np.interp(shifted_s, self._cumulative_s, self.spans.ravel()))


@dataclass(frozen=True)
class IcpEpisodes:
    """The episodes of one recording, each with the time in which an alert is attributed to it."""

    observed: ObservedTime
    onsets_s: Floats
    ends_s: Floats
    horizons_s: Floats  # An alert belongs to the episode from this long before its onset.
    graces_s: Floats  # An alert catches the episode until this long after its onset.
    attributed_until_s: Floats  # An alert belongs to the episode until this time.
    scored: NDArray[np.bool_]  # Whether the onset was observed.

    @classmethod
    def from_spans(cls, spans: Floats, observed: ObservedTime, horizon_s: float) -> Self:
        """Merge overlapping episodes, and shorten horizons and grace periods so that no time belongs to two."""
        onsets_s, ends_s = merge_spans(spans).T
        next_onsets_s = np.append(onsets_s[1:], np.inf)
        attributed_until_s = np.minimum(ends_s + GRACE_S, next_onsets_s)
        previous_until_s = np.append(-np.inf, attributed_until_s[:-1])
        is_observed_before = _is_inside(observed.spans, onsets_s - _MIN_OBSERVED_BEFORE_S)
        return cls(
            observed=observed,
            onsets_s=onsets_s,
            ends_s=ends_s,
            horizons_s=np.minimum(horizon_s, onsets_s - previous_until_s),
            graces_s=np.minimum(GRACE_S, attributed_until_s - onsets_s),
            attributed_until_s=attributed_until_s,
            scored=is_observed_before & _is_inside(observed.spans, onsets_s),
        )

    @property
    def quiet_s(self) -> float:
        """The observed time in which an alert is false."""
        return max(self.observed.total_s - self.observed.within_s(self._attributed_spans), 0.0)

    @property
    def _attributed_spans(self) -> Floats:
        return np.column_stack([self.onsets_s - self.horizons_s, self.attributed_until_s])

    def lead_times_s(self, raised_s: Floats, onsets_s: Floats | None = None) -> Floats:
        """Return how long before each scored episode its first alert was raised, or NaN if none caught it.

        `onsets_s` replaces the real onsets with rows of shifted ones.
        """
        if onsets_s is None:
            onsets_s = self.onsets_s[self.scored]
        first_alerts = np.searchsorted(raised_s, onsets_s - self.horizons_s[self.scored])
        first_raised_s = np.append(raised_s, np.inf)[first_alerts]
        is_caught = first_raised_s < onsets_s + self.graces_s[self.scored]
        return np.where(is_caught, onsets_s - first_raised_s, np.nan)

    def classify_alerts(self, raised_s: Floats) -> NDArray[np.str_]:
        """Label each alert as early, late, near, false or unwatched.

        A near alert belongs to an episode but is not the one that caught it. An unwatched one is outside the observed
        time.
        """
        leads_s = self.lead_times_s(raised_s)
        first_alerts = np.searchsorted(raised_s, (self.onsets_s - self.horizons_s)[self.scored])
        indices = np.arange(len(raised_s))
        # The first condition that holds gives the label.
        conditions = {
            "early": np.isin(indices, first_alerts[leads_s > 0]),
            "late": np.isin(indices, first_alerts[leads_s <= 0]),
            "near": _is_inside(self._attributed_spans, raised_s),
            "false": _is_inside(self.observed.spans, raised_s),
        }
        return np.select(list(conditions.values()), list(conditions), "unwatched")


@dataclass(frozen=True)
class ReplayedRecording:
    """The episodes and the replayed alerts of one recording."""

    person: str
    file: str
    episodes: IcpEpisodes
    alerts: Mapping[RuleKey, Floats]  # For each rule that could run, the spans from raising to end.
    seed: Sequence[int]

    @cached_property
    def shifted_onsets_s(self) -> Floats:
        """The scored onsets, with a row for each random shift."""
        fractions = np.random.default_rng(self.seed).random(RANDOM_SHIFTS)
        episodes = self.episodes
        return episodes.observed.shift_circularly(episodes.onsets_s[episodes.scored], fractions)

    def lead_times_s(self, rule: RuleKey, onsets_s: Floats | None = None) -> Floats:
        """Apply `IcpEpisodes.lead_times_s` to the alerts of one rule."""
        return self.episodes.lead_times_s(self.alerts[rule][:, 0], onsets_s)


def score_rule(recordings: Sequence[ReplayedRecording], rule: RuleKey, baseline: RuleKey, seed: int) -> TableRow:
    """Compute the `SCORE_COLUMNS` of a rule, over the recordings in which it could run."""
    recordings = [recording for recording in recordings if rule in recording.alerts]
    if not recordings:
        return {"people": 0}
    names, person_indices = np.unique([recording.person for recording in recordings], return_inverse=True)
    # A column for each recording. Row 0 gives the estimate, and the other rows are the bootstrap's resamples.
    weights = _bootstrap_weights(len(names), seed)[:, person_indices]
    per_recording = [_count_events(recording, rule, baseline) for recording in recordings]
    counts = {name: np.array([own[name] for own in per_recording]) for name in per_recording[0]}
    row: TableRow = {"people": len(names), **{name: values.sum() for name, values in counts.items()}}

    def add_metric(metric: str, estimates: Floats, denominator: str) -> None:
        row[metric] = estimates[0]
        contributing_people = np.unique(person_indices[counts[denominator] > _EPSILON])
        if len(contributing_people) >= MIN_INTERVAL_PEOPLE:
            row[f"{metric}_low"], row[f"{metric}_high"] = np.nanpercentile(estimates[1:], [2.5, 97.5])

    for metric, (numerator, denominator) in _RATIO_METRICS.items():
        add_metric(metric, _ratio(weights @ counts[numerator], weights @ counts[denominator]), denominator)
    leads_s = [recording.lead_times_s(rule) for recording in recordings]
    add_metric("lead_min", _weighted_medians(leads_s, weights) / 60, "caught")
    return row | _chance_levels(recordings, rule, row)


def merge_spans(spans: Floats, max_gap_s: float = 0) -> Floats:
    """Sort spans, and merge those that overlap or are at most `max_gap_s` apart."""
    spans = spans[np.argsort(spans[:, 0])]
    latest_ends = np.maximum.accumulate(spans[:, 1])
    previous_ends = np.append(-np.inf, latest_ends[:-1])
    firsts = np.flatnonzero(spans[:, 0] > previous_ends + max_gap_s)
    merged_ends = np.append(latest_ends[firsts[1:] - 1], latest_ends[-1:])
    return np.column_stack([spans[firsts, 0], merged_ends])


def _is_inside(spans: Floats, times_s: Floats) -> NDArray[np.bool_]:
    """Whether each time is inside one of the sorted spans, which it is if an odd number of edges come before it."""
    return np.asarray(np.searchsorted(spans.ravel(), times_s, "right") % 2 == 1)


def _count_events(recording: ReplayedRecording, rule: RuleKey, baseline: RuleKey) -> dict[str, float]:
    """Compute one recording's share of the totals in `_RATIO_METRICS`."""
    episodes = recording.episodes
    alerts = recording.alerts[rule]
    leads_s = recording.lead_times_s(rule)
    early = int((leads_s > 0).sum())
    is_compared = baseline in recording.alerts and rule[0] != baseline[0]
    return {
        "days": episodes.observed.total_s / DAY_S,
        "quiet_days": episodes.quiet_s / DAY_S,
        "alert_days": episodes.observed.within_s(alerts) / DAY_S,
        "episodes": len(leads_s),
        "alerts": len(alerts),
        "caught": int(np.isfinite(leads_s).sum()),
        "early": early,
        "false_alerts": int((episodes.classify_alerts(alerts[:, 0]) == "false").sum()),
        "compared": len(leads_s) if is_compared else 0,
        "gained": early - int((recording.lead_times_s(baseline) > 0).sum()) if is_compared else 0,
    }


def _bootstrap_weights(people: int, seed: int) -> Floats:
    """Return how often each person counts: once in the first row, and then as drawn with replacement."""
    resamples = np.random.default_rng(seed).multinomial(people, np.full(people, 1 / people), BOOTSTRAP_RESAMPLES)
    return np.vstack([np.ones(people), resamples])


def _ratio(numerators: Floats, denominators: Floats) -> Floats:
    undefined = np.full(len(denominators), np.nan)
    return np.asarray(np.divide(numerators, denominators, out=undefined, where=denominators > _EPSILON))


def _weighted_medians(values_by_recording: list[Floats], weights: Floats) -> Floats:
    """Return the median of the values that are not NaN, for each row of the recordings' weights."""
    values = np.concatenate(values_by_recording)
    recording_indices = np.repeat(np.arange(len(values_by_recording)), list(map(len, values_by_recording)))
    order = np.argsort(values)[: np.isfinite(values).sum()]  # NaN sorts last.
    if not len(order):
        return np.full(len(weights), np.nan)
    cumulative = weights.astype(np.float32)[:, recording_indices[order]].cumsum(axis=1)
    half = cumulative[:, -1:] / 2
    lower = values[order][(cumulative >= half).argmax(axis=1)]
    upper = values[order][(cumulative > half).argmax(axis=1)]
    return np.where(half[:, 0] > 0, (lower + upper) / 2, np.nan)


def _chance_levels(recordings: Sequence[ReplayedRecording], rule: RuleKey, totals: TableRow) -> TableRow:
    """Compute the sensitivities on randomly shifted episodes, and the p-values of the real ones against them."""
    if not totals["episodes"]:
        return {}
    leads_s = np.hstack([recording.lead_times_s(rule, recording.shifted_onsets_s) for recording in recordings])
    caught = np.isfinite(leads_s).sum(axis=1)
    early = (leads_s > 0).sum(axis=1)
    return {
        "chance_sensitivity": caught.mean() / totals["episodes"],
        "p": (1 + (caught >= totals["caught"]).sum()) / (1 + RANDOM_SHIFTS),
        "chance_early_sensitivity": early.mean() / totals["episodes"],
        "early_p": (1 + (early >= totals["early"]).sum()) / (1 + RANDOM_SHIFTS),
    }
