"""The simulator's scenarios. Each moves a patient between two physiological states along a time course."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from neurobeat_streaming.core.chunks import Floats

BREATHING_HZ = 0.25

_VALID_RANGES = {
    "heart_rate_bpm": (25, 260),
    "sdnn_ms": (0, 200),
    "d": (-0.45, 1.4),
    "u": (0, 1),
    "v": (0, 1),
    "lf_gain": (0, 10),
    "noise_uv": (0, 2000),
    "wander_mv": (0, 5),
}

_MINUTE_S = 60.0
_HOUR_S = 60 * _MINUTE_S
# The shape of a plateau wave.
_WAVE_RISE_S = 90
_WAVE_PLATEAU_S = 7.5 * _MINUTE_S
_WAVE_FALL_S = 60
# The onsets of the rare waves are irregular, so that no shift in time aligns one wave with another.
_RARE_WAVE_ONSETS_S = _HOUR_S * np.array([3.0, 7.0, 11.75, 17.25, 21.5])
_RARE_WAVE_CYCLE_S = 23 * _HOUR_S
_LEAD_OFF_S = 6 * _MINUTE_S

# (times_s, span_s) -> a weight for each time, from 0 in the usual state to 1 in the changed state
TimeCourse = Callable[[Floats, float], Floats]


@dataclass(frozen=True)
class Physiology:
    """The state of a simulated patient at one moment."""

    heart_rate_bpm: float = 72.0
    sdnn_ms: float = 30.0  # Within 1024 beats. With long memory, SDNN grows with the length of the window.
    d: float = 0.4  # The long memory of the RR intervals.
    u: float = 0.0  # The GARCH(1, 1) coefficient of the last squared residual.
    v: float = 0.0  # The GARCH(1, 1) coefficient of the last variance.
    lf_gain: float = 1.0  # Scales the LF peak, and so the LF/HF balance.
    fibrillation: float = 0.0  # 1 in atrial fibrillation, and otherwise 0.
    lead_off: float = 0.0  # 1 while the ECG lead is off, and otherwise 0.
    noise_uv: float = 10.0  # The standard deviation of the white noise in the ECG.
    wander_mv: float = 0.1  # The maximum baseline wander of the ECG.
    icp_mmhg: float = 11.0
    icp_pulse_mmhg: float = 4.0
    abp_mmhg: float = 90.0
    abp_pulse_mmhg: float = 50.0
    reactivity: float = -0.2  # The correlation of the slow waves in ICP with those in arterial pressure.

    def check(self) -> None:
        """Raise ValueError if a value is out of range."""
        for name, (minimum, maximum) in _VALID_RANGES.items():
            value = getattr(self, name)
            if not minimum <= value <= maximum:
                raise ValueError(f"{name} cannot be {value:g}. Use {minimum:g} to {maximum:g}.")
        if self.u + self.v >= 1:
            raise ValueError(f"u + v cannot be {self.u:g} + {self.v:g}. Keep the sum under 1, or SDNN has no limit.")

    def interpolate(self, other: "Physiology", weight: float | Floats) -> "Physiology":
        """Interpolate linearly from this state, at weight 0, to `other`, at weight 1.

        An array of weights gives an array in every field.
        """
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return Physiology(*(start + (end - start) * weight for start, end in pairs))


@dataclass(frozen=True)
class Scenario:
    """Two states of a patient, and the time course that moves between them.

    `course(times_s, span_s)` is 0 where the patient is in the usual state, and 1 in the changed state. If there is a
    `rhythm_course`, the RR intervals follow it instead, and everything else follows `course`.
    """

    description: str
    usual: Physiology
    changed: Physiology
    course: TimeCourse
    rhythm_course: TimeCourse | None = None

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
        """Return this scenario with the given values fixed in both states. Raise ValueError if one is out of range."""
        arguments = {
            "d": d,
            "u": u,
            "v": v,
            "sdnn_ms": sdnn_ms,
            "heart_rate_bpm": heart_rate_bpm,
            "lf_gain": lf_gain,
            "noise_uv": noise_uv,
            "wander_mv": wander_mv,
        }
        overrides = {name: value for name, value in arguments.items() if value is not None}
        return replace(self, usual=replace(self.usual, **overrides), changed=replace(self.changed, **overrides))


@dataclass(frozen=True)
class ScenarioTimeline:
    """A scenario spread over a span of time, which gives the patient's state at any time."""

    scenario: Scenario
    span_s: float

    def for_rhythm(self) -> "ScenarioTimeline":
        """Return the timeline that the RR intervals follow."""
        course = self.scenario.rhythm_course or self.scenario.course
        return ScenarioTimeline(replace(self.scenario, course=course), self.span_s)

    def state_at(self, time_s: float) -> Physiology:
        """Return the state at one time."""
        weight = float(self.scenario.course(np.array([time_s]), self.span_s)[0])
        return self.scenario.usual.interpolate(self.scenario.changed, weight)

    def states_at(self, times_s: Floats) -> Physiology:
        """Return the states at several times, as an array in every field."""
        weights = self.scenario.course(times_s, self.span_s)
        return self.scenario.usual.interpolate(self.scenario.changed, weights)


def _no_change(times_s: Floats, span_s: float) -> Floats:
    return np.zeros_like(times_s)


def _change_at_midpoint(times_s: Floats, span_s: float) -> Floats:
    return _smoothstep(times_s, span_s / 2, min(2 * _MINUTE_S, span_s / 4))


def _gradual_change(times_s: Floats, span_s: float) -> Floats:
    return _smoothstep(times_s, 0.3 * span_s, 0.4 * span_s)


def _periodic_waves(times_s: Floats, span_s: float) -> Floats:
    """Plateau waves every 20 to 45 min. One of them starts 4 min before the end of the span."""
    period_s = min(max(span_s / 4, 20 * _MINUTE_S), 45 * _MINUTE_S)
    return _plateau_wave(_time_since_onset_s(times_s, span_s - 4 * _MINUTE_S, period_s))


def _rare_waves(times_s: Floats, span_s: float, lead_s: float = 0) -> Floats:
    """Plateau waves every 4 to 6 h, whatever the span. Each rise comes `lead_s` early."""
    since_onsets_s = times_s[:, None] % _RARE_WAVE_CYCLE_S - _RARE_WAVE_ONSETS_S
    return np.asarray(_plateau_wave(since_onsets_s, lead_s).sum(axis=1))


def _fibrillation_episodes(times_s: Floats, span_s: float) -> Floats:
    """Recurring episodes that last 60% of the span. The first starts at 65% of the span."""
    since_onset_s = _time_since_onset_s(times_s, 0.65 * span_s, 1.25 * span_s)
    return ((since_onset_s >= 0) & (since_onset_s < 0.6 * span_s)).astype(np.float64)


def _lead_off_episodes(times_s: Floats, span_s: float) -> Floats:
    """Episodes every 25 to 60 min. One of them is under way at the end of the span."""
    # The episodes are far enough apart for a window of 1024 beats to fit between them.
    period_s = min(max(span_s / 3, 25 * _MINUTE_S), 60 * _MINUTE_S)
    anchor_s = span_s - min(3 * _MINUTE_S, span_s / 2)
    since_onset_s = _time_since_onset_s(times_s, anchor_s, period_s)
    return ((since_onset_s >= 0) & (since_onset_s < _LEAD_OFF_S)).astype(np.float64)


def _plateau_wave(since_onset_s: Floats, lead_s: float = 0) -> Floats:
    """One wave, from 0 up to 1 and back. `lead_s` moves its rise earlier, and leaves its fall in place."""
    rise = _smoothstep(since_onset_s, -lead_s, _WAVE_RISE_S)
    fall = _smoothstep(since_onset_s, _WAVE_RISE_S + _WAVE_PLATEAU_S, _WAVE_FALL_S)
    return rise - fall


def _smoothstep(times_s: Floats, start_s: float, duration_s: float) -> Floats:
    """A smooth rise from 0 at `start_s` to 1 after `duration_s`."""
    fraction = np.clip((times_s - start_s) / duration_s, 0, 1)
    return fraction * fraction * (3 - 2 * fraction)


def _time_since_onset_s(times_s: Floats, anchor_s: float, period_s: float) -> Floats:
    """Return the time since the latest of a periodic series of onsets, or -1 before the first.

    One onset lies at `anchor_s`. No earlier onset lies in the first minute, so that no episode is cut by the start.
    """
    earlier_onsets = max((anchor_s - _MINUTE_S) // period_s, 0)
    first_onset_s = anchor_s - earlier_onsets * period_s
    return np.where(times_s < first_onset_s, -1.0, (times_s - first_onset_s) % period_s)


_NORMAL = Physiology()
_BETWEEN_WAVES = Physiology(
    heart_rate_bpm=76, sdnn_ms=14, d=0.35, icp_mmhg=16, icp_pulse_mmhg=6, abp_mmhg=92, reactivity=0
)
_DURING_WAVE = replace(_BETWEEN_WAVES, sdnn_ms=36, d=0.8, u=0.2, v=0.77, icp_mmhg=52, icp_pulse_mmhg=18, reactivity=0.8)
_VOLATILE = Physiology(heart_rate_bpm=80, sdnn_ms=28, d=0.6, u=0.15, v=0.82, icp_mmhg=14)

SCENARIOS = {
    "stable": Scenario("Normal pressures and a steady sinus rhythm.", _NORMAL, _NORMAL, _no_change),
    "plateau-waves": Scenario(
        "Recurring waves of ICP over 40 mmHg for 8 min, with low CPP and a rise in d and u + v.",
        _BETWEEN_WAVES,
        _DURING_WAVE,
        _periodic_waves,
    ),
    "craniectomy": Scenario(
        "High ICP, then a fall to normal with a weak ICP pulse.",
        Physiology(heart_rate_bpm=84, sdnn_ms=16, d=0.7, u=0.12, v=0.8, icp_mmhg=31, icp_pulse_mmhg=12, reactivity=0.6),
        Physiology(
            heart_rate_bpm=76, sdnn_ms=28, d=0.45, lf_gain=2, icp_mmhg=9, icp_pulse_mmhg=0.8, abp_mmhg=85, reactivity=0
        ),
        _change_at_midpoint,
    ),
    "fading-volatility": Scenario(
        "Bursts of RR variability die away while the pressures stay normal.",
        _VOLATILE,
        replace(_VOLATILE, heart_rate_bpm=88, sdnn_ms=8, u=0, v=0),
        _gradual_change,
    ),
    "atrial-fibrillation": Scenario(
        "Sinus rhythm gives way to long spells of atrial fibrillation.",
        _NORMAL,
        replace(_NORMAL, heart_rate_bpm=105, fibrillation=1, abp_mmhg=84, abp_pulse_mmhg=42),
        _fibrillation_episodes,
    ),
    "lead-off": Scenario(
        "The ECG goes flat for 6 min at a time while the pressures go on.",
        _NORMAL,
        replace(_NORMAL, lead_off=1),
        _lead_off_episodes,
    ),
    "early-warning": Scenario(
        "A plateau wave every 4 to 6 h, with a rise in d and u + v that starts 25 min before it.",
        _BETWEEN_WAVES,
        _DURING_WAVE,
        _rare_waves,
        partial(_rare_waves, lead_s=25 * _MINUTE_S),
    ),
}
