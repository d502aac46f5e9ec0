"""The detector for a recording that is all in memory."""

import numbers

import numpy as np
from numpy.typing import ArrayLike

from neurobeat_streaming.core.channels import check_rate
from neurobeat_streaming.core.chunks import SECOND_US, Floats, Samples
from neurobeat_streaming.core.heart.detector import Detector
from neurobeat_streaming.core.heart.leads import MOST_LEADS
from neurobeat_streaming.core.heart.marks import BEAT, TIME_US, TRAITS, joined
from neurobeat_streaming.core.heart.stage import Heart

PIECE = 2**17  # samples at a time, so that memory does not grow with the recording


def detect_beats(ecg: ArrayLike, rate: float) -> Floats:
    """The times of the heartbeats, in seconds from the first sample.

    `ecg` is one lead, or samples x leads, in any unit and polarity, with NaN where it is missing. `rate` is in Hz.
    In poor signal the marks are a best guess, and no interval is repaired.
    """
    leads, rate_hz = _checked_leads(ecg), _checked_rate(rate)
    whole = [Samples(f"ecg_{number:02}", 0, rate_hz, lead) for number, lead in enumerate(leads.T)]
    detector = Detector()
    pieces = ([lead.cut(first, first + PIECE) for lead in whole] for first in range(0, len(leads), PIECE))
    marks = joined([*(detector.push(piece).marks for piece in pieces), detector.finish().marks])
    return marks[marks[:, TRAITS] & BEAT > 0, TIME_US] / SECOND_US


def warm_up() -> None:
    """Compile every kernel of the heart stage, or load it from the cache."""
    pulses = np.exp(-(((np.arange(5000) % 200 - 100) / 3) ** 2))
    Heart().push([Samples("ecg", 0, 250.0, pulses)])


def _checked_leads(ecg: ArrayLike) -> Floats:
    try:
        if np.iscomplexobj(ecg):
            raise TypeError("it is complex")
        leads = np.ma.filled(np.asanyarray(ecg, np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"ecg must be an array of real numbers: {error}.") from error
    if leads.ndim == 1:
        return np.asarray(leads[:, None])
    if leads.ndim != 2 or not 1 <= leads.shape[1] <= MOST_LEADS:
        raise ValueError(f"ecg has the shape {leads.shape}. Give one lead, or samples x leads with up to {MOST_LEADS}.")
    return np.asarray(leads)


def _checked_rate(rate: object) -> float:
    if not isinstance(rate, numbers.Real):
        raise ValueError(f"rate is {rate!r}. Give the samples a second as a number.")
    check_rate("ecg", float(rate))
    return float(rate)
