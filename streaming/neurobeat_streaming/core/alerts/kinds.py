"""The table of alert kinds. The rules, the API, the handover, `evaluate` and the dashboard all read it."""

from dataclasses import dataclass
from typing import Literal

Priority = Literal["high", "medium", "low", "technical"]
Comparison = Literal["above", "at or above", "below"]

DEFAULT_CLEAR_S = 180


@dataclass(frozen=True)
class Level:
    """A test of a channel's 10 s means. Apart from the comparison, each value names a field of `Thresholds`."""

    comparison: Comparison
    threshold: str
    # The test must hold for this long. Without it, one epoch is enough.
    duration: str | None = None
    # With this, the value tested is a moving average over that span.
    averaged_over: str | None = None


@dataclass(frozen=True)
class Sweep:
    """The threshold that `evaluate` varies for a kind of alert, and the values that it tries."""

    # The channels that the rule needs, with "hrv" for valid windows.
    needs: tuple[str, ...]
    threshold: str
    values: tuple[float, ...]


@dataclass(frozen=True)
class AlertKind:
    """All that is known about one kind of alert. A kind with a `level` needs no code of its own."""

    label: str
    priority: Priority
    # What its rule reads: 10 s means, fitted windows, the state of the signals, or the wall clock.
    source: Literal["means", "windows", "signals", "clock"]
    # The channel or measure that it is shown with. A level is tested on this channel.
    series: str | None = None
    level: Level | None = None
    # A second level that gives the alert high priority, and raises it if it is not yet raised.
    escalation: Level | None = None
    # The field of `Thresholds` that says when the alert is marked as confirmed.
    confirmed_after: str | None = None
    # A level alert ends once its test has been false for this long.
    clear_s: int = DEFAULT_CLEAR_S
    sweep: Sweep | None = None


ALERT_KINDS = {
    "plateau_wave": AlertKind(
        "Plateau wave",
        "high",
        "means",
        series="icp",
        level=Level("at or above", "plateau_wave_mmhg", "plateau_wave_s"),
        confirmed_after="plateau_confirmed_s",
        sweep=Sweep(("icp",), "plateau_wave_mmhg", (25, 30, 35, 40, 50)),
    ),
    "icp_high": AlertKind(
        "ICP high",
        "medium",
        "means",
        series="icp",
        level=Level("above", "icp_high_mmhg", "icp_high_s"),
        sweep=Sweep(("icp",), "icp_high_mmhg", (15, 18, 20, 22, 25, 30)),
    ),
    "cpp_low": AlertKind(
        "CPP low",
        "medium",
        "means",
        series="cpp",
        level=Level("below", "cpp_low_mmhg", "cpp_low_s"),
        escalation=Level("below", "cpp_critical_mmhg", "cpp_critical_s"),
        sweep=Sweep(("cpp",), "cpp_low_mmhg", (50, 55, 60, 65, 70)),
    ),
    "pbto2_low": AlertKind(
        "PbtO₂ low",
        "medium",
        "means",
        series="pbto2",
        level=Level("below", "pbto2_low_mmhg", "pbto2_low_s"),
        sweep=Sweep(("pbto2",), "pbto2_low_mmhg", (10, 15, 20, 25)),
    ),
    "autoregulation_impaired": AlertKind(
        "Autoregulation impaired",
        "low",
        "means",
        series="prx",
        level=Level("above", "prx_impaired", averaged_over="prx_span_s"),
        clear_s=900,
        sweep=Sweep(("prx",), "prx_impaired", (0.1, 0.2, 0.3, 0.4, 0.5)),
    ),
    "hrv_plateau_pattern": AlertKind(
        "HRV plateau pattern",
        "low",
        "windows",
        series="d",
        sweep=Sweep(("hrv", "icp"), "hrv_d", (0.4, 0.54, 0.7, 0.85)),
    ),
    "hrv_shift": AlertKind(
        "HRV shift",
        "low",
        "windows",
        series="d",
        sweep=Sweep(("hrv",), "hrv_shift_d", (0, 0.1, 0.2, 0.3, 0.4)),
    ),
    "volatility_loss": AlertKind(
        "Volatility loss",
        "low",
        "windows",
        series="u_plus_v",
        sweep=Sweep(("hrv",), "volatility_loss_share", (0.1, 0.25, 0.4)),
    ),
    "signal_lost": AlertKind("Signal lost", "technical", "signals"),
    "signal_poor": AlertKind("Signal poor", "technical", "signals"),
    "rhythm_not_sinus": AlertKind("Rhythm not sinus", "technical", "signals", series="hr"),
    "feed_stalled": AlertKind("Feed stalled", "technical", "clock"),
    "feed_lagging": AlertKind("Feed lagging", "technical", "clock"),
    "pipeline_behind": AlertKind("Processing behind", "technical", "clock"),
    "input_set_aside": AlertKind("Data not processed", "technical", "clock"),
}
