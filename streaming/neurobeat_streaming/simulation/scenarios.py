"""The state of a simulated patient at one moment.

The stories that the simulator tells: each moves a patient between two states.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from neurobeat_streaming.core.chunks import Floats

BREATHING_HZ = 0.25

_RANGES = {
    "heart_rate_bpm": (25, 260),
    "sdnn_ms": (0, 200),
    "d": (-0.45, 1.4),
    "u": (0, 1),
    "v": (0, 1),
    "lf_gain": (0, 10),
    "noise_uv": (0, 2000),
    "wander_mv": (0, 5),
}


@dataclass(frozen=True)
class Physiology:
    heart_rate_bpm: float = 72.0
    sdnn_ms: float = 30.0  # Within 1024 beats: with long memory it grows with the window.
    d: float = 0.4
    u: float = 0.0
    v: float = 0.0
    lf_gain: float = 1.0  # Scales the LF peak, and so the balance.
    fibrillation: float = 0.0  # 0 or 1
    lead_off: float = 0.0  # 0 or 1
    noise_uv: float = 10.0
    wander_mv: float = 0.1
    icp_mmhg: float = 11.0
    icp_pulse_mmhg: float = 4.0
    abp_mmhg: float = 90.0
    abp_pulse_mmhg: float = 50.0
    reactivity: float = -0.2  # The correlation of slow waves in ICP with those in arterial pressure.

    def check(self) -> None:
        for name, (lowest, highest) in _RANGES.items():
            if not lowest <= (value := getattr(self, name)) <= highest:
                raise ValueError(f"{name} cannot be {value:g}. Use {lowest:g} to {highest:g}.")
        if self.u + self.v >= 1:
            raise ValueError(f"u + v cannot be {self.u:g} + {self.v:g}. Keep the sum under 1, or SDNN has no limit.")

    def towards(self, other: "Physiology", share: Any) -> "Physiology":
        """The state that share of the way to the other. An array of shares gives an array in every field."""
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return Physiology(*(mine + (theirs - mine) * share for mine, theirs in pairs))


_MINUTE_S = 60.0
_RARE_ONSETS_S, _RARE_CYCLE_S = 3600 * np.array([3.0, 7.0, 11.75, 17.25, 21.5]), 3600 * 23.0


@dataclass(frozen=True)
class Scenario:
    """`course(times_s, span_s)` is 0 where the patient is in the usual state and 1 in the changed one.

    With a `rhythm_course`, the RR intervals follow that one, and all else follows `course`.
    """

    description: str
    usual: Physiology
    changed: Physiology
    course: Callable[[Floats, float], Floats]
    rhythm_course: Callable[[Floats, float], Floats] | None = None

    def __post_init__(self) -> None:
        self.usual.check()
        self.changed.check()

    def adjusted(
        self,
        *,
        d: float | None = None,
        u: float | None = None,
        v: float | None = None,
        sdnn_ms: float | None = None,
        heart_rate_bpm: float | None = None,
        lf_gain: float | None = None,
        noise_uv: float | None = None,
        wander_mv: float | None = None,
    ) -> "Scenario":
        """The same story with these values held throughout. Raises ValueError for a value out of range."""
        given = {"d": d, "u": u, "v": v, "sdnn_ms": sdnn_ms, "heart_rate_bpm": heart_rate_bpm}
        given |= {"lf_gain": lf_gain, "noise_uv": noise_uv, "wander_mv": wander_mv}
        chosen = {name: value for name, value in given.items() if value is not None}
        return replace(self, usual=replace(self.usual, **chosen), changed=replace(self.changed, **chosen))


def _ramp(times_s: Floats, start_s: float, length_s: float) -> Floats:
    share = np.clip((times_s - start_s) / length_s, 0, 1)
    return share * share * (3 - 2 * share)


def _since_onset_s(times_s: Floats, anchor_s: float, period_s: float) -> Floats:
    """Time since the latest of a series of onsets, one of them at the anchor. No earlier one is cut by the start."""
    first_s = anchor_s - max((anchor_s - _MINUTE_S) // period_s, 0) * period_s
    return np.where(times_s < first_s, -1.0, (times_s - first_s) % period_s)


def _never(times_s: Floats, span_s: float) -> Floats:
    return np.zeros_like(times_s)


def _waves(times_s: Floats, span_s: float) -> Floats:
    period_s = min(max(span_s / 4, 20 * _MINUTE_S), 45 * _MINUTE_S)
    return _wave(_since_onset_s(times_s, span_s - 4 * _MINUTE_S, period_s))


def _rare_waves(times_s: Floats, span_s: float, lead_s: float = 0) -> Floats:
    # Irregular, so that no shift in time lays one wave on another.
    return np.asarray(_wave(times_s[:, None] % _RARE_CYCLE_S - _RARE_ONSETS_S, lead_s).sum(axis=1))


def _wave(since_s: Floats, lead_s: float = 0) -> Floats:
    return _ramp(since_s, -lead_s, 90) - _ramp(since_s, 90 + 7.5 * _MINUTE_S, 60)


def _halfway(times_s: Floats, span_s: float) -> Floats:
    return _ramp(times_s, span_s / 2, min(2 * _MINUTE_S, span_s / 4))


def _slowly(times_s: Floats, span_s: float) -> Floats:
    return _ramp(times_s, 0.3 * span_s, 0.4 * span_s)


def _paroxysms(times_s: Floats, span_s: float) -> Floats:
    since_s = _since_onset_s(times_s, 0.65 * span_s, 1.25 * span_s)
    return ((since_s >= 0) & (since_s < 0.6 * span_s)).astype(np.float64)


def _stretches(times_s: Floats, span_s: float) -> Floats:
    # Far enough apart for a window of 1024 beats to close in between.
    period_s = min(max(span_s / 3, 25 * _MINUTE_S), 60 * _MINUTE_S)
    since_s = _since_onset_s(times_s, span_s - min(3 * _MINUTE_S, span_s / 2), period_s)
    return ((since_s >= 0) & (since_s < 6 * _MINUTE_S)).astype(np.float64)


_WELL = Physiology()
_TIGHT = Physiology(heart_rate_bpm=76, sdnn_ms=14, d=0.35, icp_mmhg=16, icp_pulse_mmhg=6, abp_mmhg=92, reactivity=0)
_IN_A_WAVE = replace(_TIGHT, sdnn_ms=36, d=0.8, u=0.2, v=0.77, icp_mmhg=52, icp_pulse_mmhg=18, reactivity=0.8)
_VOLATILE = Physiology(heart_rate_bpm=80, sdnn_ms=28, d=0.6, u=0.15, v=0.82, icp_mmhg=14)

SCENARIOS = {
    "stable": Scenario("Normal pressures and a steady sinus rhythm.", _WELL, _WELL, _never),
    "plateau-waves": Scenario(
        "Recurring waves of ICP over 40 mmHg for 8 min, with low CPP and a rise in d and u + v.",
        _TIGHT,
        _IN_A_WAVE,
        _waves,
    ),
    "craniectomy": Scenario(
        "High ICP, then a fall to normal with a weak ICP pulse.",
        Physiology(heart_rate_bpm=84, sdnn_ms=16, d=0.7, u=0.12, v=0.8, icp_mmhg=31, icp_pulse_mmhg=12, reactivity=0.6),
        Physiology(
            heart_rate_bpm=76, sdnn_ms=28, d=0.45, lf_gain=2, icp_mmhg=9, icp_pulse_mmhg=0.8, abp_mmhg=85, reactivity=0
        ),
        _halfway,
    ),
    "fading-volatility": Scenario(
        "Bursts of RR variability die away while the pressures stay normal.",
        _VOLATILE,
        replace(_VOLATILE, heart_rate_bpm=88, sdnn_ms=8, u=0, v=0),
        _slowly,
    ),
    "atrial-fibrillation": Scenario(
        "Sinus rhythm gives way to long spells of atrial fibrillation.",
        _WELL,
        replace(_WELL, heart_rate_bpm=105, fibrillation=1, abp_mmhg=84, abp_pulse_mmhg=42),
        _paroxysms,
    ),
    "lead-off": Scenario(
        "The ECG goes flat for 6 min at a time while the pressures go on.",
        _WELL,
        replace(_WELL, lead_off=1),
        _stretches,
    ),
    "early-warning": Scenario(
        "A plateau wave every 4 to 6 h, with a rise in d and u + v that starts 25 min before it.",
        _TIGHT,
        _IN_A_WAVE,
        _rare_waves,
        partial(_rare_waves, lead_s=25 * _MINUTE_S),
    ),
}


@dataclass(frozen=True)
class Story:
    """A scenario laid out over a span."""

    scenario: Scenario
    span_s: float

    def of_the_rhythm(self) -> "Story":
        return Story(replace(self.scenario, course=self.scenario.rhythm_course or self.scenario.course), self.span_s)

    def at(self, time_s: float) -> Physiology:
        share = float(self.scenario.course(np.array([time_s]), self.span_s)[0])
        return self.scenario.usual.towards(self.scenario.changed, share)

    def over(self, times_s: Floats) -> Physiology:
        """The state at each time, as an array in every field."""
        return self.scenario.usual.towards(self.scenario.changed, self.scenario.course(times_s, self.span_s))
