"""Sets one recording's alerts against its episodes. Times are seconds from the start of the recording.

Only the moment at which an alert is raised counts, and for one episode at most. So a rule that is always on earns
next to nothing, and one that is raised again and again earns as much from shifted episodes as from the real ones.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from neurobeat_streaming.core.chunks import Floats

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
