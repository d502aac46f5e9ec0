"""Cuts a subject's beats into segments that do not overlap, in place of the rolling windows."""

from collections.abc import Callable, Iterator

import numpy as np

from neurobeat_models import ModelError, adaptive_segments
from neurobeat_service.studies.stretches import FEWEST_BEATS, FULL_BEATS, Stretch, stretches_in
from neurobeat_service.studies.subject import Subject
from neurobeat_streaming.core.chunks import DAY_US, HOUR_US
from neurobeat_streaming.core.fitting import WindowFit, fit_window
from neurobeat_streaming.core.heart.bridging import RR_US


def adaptive_windows(subject: Subject) -> list[WindowFit]:
    """Fitted segments of 512 to 3000 beats, cut where AIC prefers two models to one."""
    return _fitted(subject, _adaptive_cuts)


def fixed_windows(subject: Subject) -> list[WindowFit]:
    """Fitted segments of 1024 beats."""
    return _fitted(subject, _fixed_cuts)


def _fitted(subject: Subject, cuts: Callable[[Stretch], list[slice]]) -> list[WindowFit]:
    windows = (stretch.window(subject, cut.start, cut.stop) for stretch in _stretches(subject) for cut in cuts(stretch))
    return [fit_window(window, subject.engine) for window in windows]


def _stretches(subject: Subject) -> Iterator[Stretch]:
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
