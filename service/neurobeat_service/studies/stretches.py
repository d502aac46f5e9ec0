"""Any span of beats as unbroken intervals, judged by the rules of a rolling window."""

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from neurobeat_service.studies.subject import Subject
from neurobeat_streaming.core.chunks import SECOND_US, Times
from neurobeat_streaming.core.heart import Beats, Window
from neurobeat_streaming.core.heart.bridging import ELAPSED_US, END_US, Series, next_columns
from neurobeat_streaming.core.heart.events import FIRST
from neurobeat_streaming.core.heart.rhythm import Rhythms
from neurobeat_streaming.core.heart.segmenter import window_of

FEWEST_BEATS, FULL_BEATS = 512, 1024


@dataclass(frozen=True)
class Stretch:
    """Intervals with no long gap. `edges_us` has the start of the first and the end of each."""

    series: Series
    edges_us: Times
    rhythms: Rhythms

    def __len__(self) -> int:
        return len(self.edges_us) - 1

    def window(self, subject: Subject, first: int = 0, stop: int | None = None) -> Window:
        stop = len(self) if stop is None else min(stop, len(self))
        start_us, end_us = self.edges_us[[first, stop]].tolist()
        window = window_of(self.series[:, first:stop], start_us, end_us, self.rhythms, subject.heart)
        return replace(window, withheld=window.withheld or _seen_in_the_ecg(subject, end_us))


def stretches_in(subject: Subject, start_us: int, end_us: int) -> list[Stretch]:
    return stretches_of(subject.beats(start_us, end_us), subject)


def stretches_of(beats: Beats, subject: Subject) -> list[Stretch]:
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


def _seen_in_the_ecg(subject: Subject, time_us: int) -> str | None:
    """Pacing spikes and blurred timing leave no trace in the beats, so the rolling window of that moment is asked."""
    index = min(bisect_left(subject.windows, time_us, key=lambda window: window.end_us), len(subject.windows) - 1)
    if index < 0:
        return None
    window = subject.windows[index]
    hop_us = (window.end_us - window.start_us) * subject.heart.hop_beats // window.beats
    is_blurred = window.reason == "noise" and window.repaired <= subject.heart.largest_repaired_share * window.beats
    is_near = window.start_us < time_us <= window.end_us + 2 * hop_us
    return window.reason if is_near and (window.reason == "paced" or is_blurred) else None
