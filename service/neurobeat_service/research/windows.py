"""Chooses and summarises fitted windows.

Any span of beats as unbroken intervals, judged by the rules of a rolling window.

Cuts a subject's beats into segments that do not overlap, in place of the rolling windows.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from neurobeat_models import ModelError, adaptive_segments
from neurobeat_service.research.output import Spread, spread
from neurobeat_service.research.patient import PatientData
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS
from neurobeat_streaming.core.chunks import DAY_US, HOUR_US, SECOND_US, Times
from neurobeat_streaming.core.heart import Beats, Window
from neurobeat_streaming.core.heart.rhythm import Rhythms
from neurobeat_streaming.core.heart.segmenter import ELAPSED_US, END_US, RR_US, Series, next_columns, window_of
from neurobeat_streaming.core.heart.types import FIRST
from neurobeat_streaming.core.window_fit import WindowFit, fit_window

# What the comparator's measures start with, and the fit's own.
MODELS = {"arfima": "", "ar": "ar_"}
# Studies keep the papers' level whatever a site sets for its alerts, so that sites can compare their shares.
VOLATILE = DEFAULT_THRESHOLDS.volatile_u_plus_v


def within(windows: Iterable[WindowFit], start_us: int = -(2**62), end_us: int = 2**62) -> list[WindowFit]:
    """Those that lie wholly in the span."""
    return [window for window in windows if start_us <= window.start_us and window.end_us <= end_us]


def valid(windows: Iterable[WindowFit], *models: str) -> list[WindowFit]:
    """Those in which each of these models is valid. A window's own validity is ARFIMA's."""
    flags = [f"{MODELS[model]}valid" for model in models or ("arfima",)]
    return [window for window in windows if all(map(window.measures.get, flags))]


def is_volatile(measures: Mapping[str, Any]) -> bool:
    return bool(measures["u_plus_v"] >= VOLATILE)


def separate(windows: Iterable[WindowFit]) -> list[WindowFit]:
    """As many as share no beat."""
    kept: list[WindowFit] = []
    for window in windows:
        if not kept or window.start_us >= kept[-1].end_us:
            kept.append(window)
    return kept


def values_of(windows: Iterable[WindowFit], measure: str) -> list[Any]:
    return [window.measures.get(measure) for window in windows]


def spread_of(windows: Sequence[WindowFit], measure: str) -> Spread | None:
    """Weighted by beats."""
    return spread(values_of(windows, measure), [window.beats for window in windows])


def share(some: Iterable[WindowFit], windows: Iterable[WindowFit]) -> float | None:
    """Weighted by beats."""
    total = sum(window.beats for window in windows)
    return sum(window.beats for window in some) / total if total else None


def fates(windows: Iterable[WindowFit]) -> Counter[str]:
    return Counter(map(_fate, windows))


def why_none_valid(windows: Sequence[WindowFit]) -> str:
    if not windows:
        return "There is no window: one needs an unbroken run of beats, from ECG or an RR list, of about 15 min."
    return f"No window is valid: {', '.join(f'{count:,} {fate}' for fate, count in fates(windows).most_common())}."


def _fate(fit: WindowFit) -> str:
    if fit.reason:
        return f"withheld for {fit.reason.replace('_', ' ')}"
    return "valid" if fit.measures["valid"] else "invalid"


FEWEST_BEATS, FULL_BEATS = 512, 1024


@dataclass(frozen=True)
class Stretch:
    """Intervals with no long gap. `edges_us` has the start of the first and the end of each."""

    series: Series
    edges_us: Times
    rhythms: Rhythms

    def __len__(self) -> int:
        return len(self.edges_us) - 1

    def window(self, subject: PatientData, first: int = 0, stop: int | None = None) -> Window:
        stop = len(self) if stop is None else min(stop, len(self))
        start_us, end_us = self.edges_us[[first, stop]].tolist()
        window = window_of(self.series[:, first:stop], start_us, end_us, self.rhythms, subject.heart)
        return replace(window, withheld=window.withheld or _seen_in_the_ecg(subject, end_us))


def stretches_in(subject: PatientData, start_us: int, end_us: int) -> list[Stretch]:
    return stretches_of(subject.beats(start_us, end_us), subject)


def stretches_of(beats: Beats, subject: PatientData) -> list[Stretch]:
    """The intervals between these beats, in time order."""
    status, values = beats.status.copy(), beats.modelled_ms.reshape(-1, 1)
    status[:1] = FIRST
    measured_ms = np.where(np.isnan(beats.rr_ms[1:]), np.nan, np.diff(beats.times_us) / 1000)
    rhythms = Rhythms()
    rhythms.push(beats.times_us[1:], measured_ms, np.zeros(len(measured_ms), np.uint8))
    longest_gap_us = round(subject.heart.longest_gap_s * SECOND_US)
    cursor, done, pieces, stretches = np.zeros(3, np.int64), 0, [], []
    while done < len(status):
        last_us = int(cursor[END_US])
        done, piece, restarts = next_columns(beats.times_us, values, status, 0, done, longest_gap_us, cursor)
        pieces.append(piece)
        if restarts or done == len(status):
            stretches.append(_joined(pieces, last_us if restarts else int(cursor[END_US]), rhythms))
            pieces = []
    return [stretch for stretch in stretches if len(stretch)]


def _joined(pieces: list[Series], end_us: int, rhythms: Rhythms) -> Stretch:
    series = np.concatenate(pieces, axis=1)
    edges_us = np.concatenate(([0], np.cumsum(series[ELAPSED_US], dtype=np.int64)))
    return Stretch(series, edges_us + end_us - edges_us[-1], rhythms)


def _seen_in_the_ecg(subject: PatientData, time_us: int) -> str | None:
    """Pacing spikes and blurred timing leave no trace in the beats, so the rolling window of that moment is asked."""
    index = min(bisect_left(subject.windows, time_us, key=lambda window: window.end_us), len(subject.windows) - 1)
    if index < 0:
        return None
    window = subject.windows[index]
    hop_us = (window.end_us - window.start_us) * subject.heart.hop_beats // window.beats
    is_blurred = window.reason == "noise" and window.repaired <= subject.heart.largest_repaired_share * window.beats
    is_near = window.start_us < time_us <= window.end_us + 2 * hop_us
    return window.reason if is_near and (window.reason == "paced" or is_blurred) else None


def adaptive_windows(subject: PatientData) -> list[WindowFit]:
    """Fitted segments of 512 to 3000 beats, cut where AIC prefers two models to one."""
    return _fitted(subject, _adaptive_cuts)


def fixed_windows(subject: PatientData) -> list[WindowFit]:
    """Fitted segments of 1024 beats."""
    return _fitted(subject, _fixed_cuts)


def _fitted(subject: PatientData, cuts: Callable[[Stretch], list[slice]]) -> list[WindowFit]:
    windows = (stretch.window(subject, cut.start, cut.stop) for stretch in _stretches(subject) for cut in cuts(stretch))
    return [fit_window(window, subject.engine) for window in windows]


def _stretches(subject: PatientData) -> Iterator[Stretch]:
    """A day at a time, so that memory does not grow with the stay."""
    days = np.unique((subject.means.times_us - subject.start_us) // DAY_US).tolist()
    for day in days:
        start_us = subject.start_us + day * DAY_US
        # A few minutes of a last day would make no segment, so they go with the day before.
        if day - 1 in days and subject.end_us < start_us + HOUR_US:
            return
        is_last = subject.end_us < start_us + DAY_US + HOUR_US
        yield from stretches_in(subject, start_us, start_us + DAY_US + 2 * HOUR_US * is_last)


def _adaptive_cuts(stretch: Stretch) -> list[slice]:
    try:
        return adaptive_segments(stretch.series[RR_US] / 1000, shortest=FEWEST_BEATS)
    except ModelError:  # Too short, or constant.
        return _fixed_cuts(stretch)


def _fixed_cuts(stretch: Stretch) -> list[slice]:
    return [slice(stop - FULL_BEATS, stop) for stop in range(FULL_BEATS, len(stretch) + 1, FULL_BEATS)]
