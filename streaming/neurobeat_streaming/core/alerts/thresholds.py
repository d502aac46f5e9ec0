"""Alert thresholds: every number that decides an alert, with its default and the range that it may be set to."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class FormField:
    """How the dashboard and the report show a threshold."""

    # Thresholds with the same group stand under that heading.
    group: str
    label: str
    unit: str | None = None
    # The channel or measure on whose chart the threshold is drawn as a line.
    series: str | None = None


def _threshold(default: float, allowed: tuple[float, float], description: str, form: FormField) -> Any:
    metadata = {"min": allowed[0], "max": allowed[1], "description": description, "form": form}
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Thresholds:
    """The thresholds of one bed. The field names are stored, and are part of the API."""

    plateau_wave_mmhg: float = _threshold(
        40.0,
        (15, 100),
        "`plateau_wave` is raised when ICP stays at or above this level, in mmHg.",
        FormField("Plateau wave", "ICP at or above", "mmHg"),
    )
    plateau_wave_s: int = _threshold(
        60,
        (10, 1800),
        "How long ICP must stay high before `plateau_wave` is raised, in seconds.",
        FormField("Plateau wave", "for at least", "s"),
    )
    plateau_confirmed_s: int = _threshold(
        300,
        (10, 3600),
        "How long ICP must stay high before `plateau_wave` is marked as confirmed, in seconds.",
        FormField("Plateau wave", "Confirmed after", "s"),
    )
    icp_high_mmhg: float = _threshold(
        22.0,
        (5, 60),
        "`icp_high` is raised when ICP stays above this level, in mmHg.",
        FormField("ICP high", "ICP above", "mmHg", series="icp"),
    )
    icp_high_s: int = _threshold(
        300,
        (10, 3600),
        "How long ICP must stay high before `icp_high` is raised, in seconds.",
        FormField("ICP high", "for at least", "s"),
    )
    cpp_low_mmhg: float = _threshold(
        60.0,
        (20, 120),
        "`cpp_low` is raised when CPP stays below this level, in mmHg.",
        FormField("CPP low", "CPP below", "mmHg", series="cpp"),
    )
    cpp_low_s: int = _threshold(
        300,
        (10, 3600),
        "How long CPP must stay low before `cpp_low` is raised, in seconds.",
        FormField("CPP low", "for at least", "s"),
    )
    cpp_critical_mmhg: float = _threshold(
        50.0,
        (10, 120),
        "`cpp_low` gets high priority when CPP stays below this level, in mmHg.",
        FormField("CPP low, at high priority", "CPP below", "mmHg"),
    )
    cpp_critical_s: int = _threshold(
        60,
        (10, 3600),
        "How long CPP must stay below the critical level before `cpp_low` gets high priority, in seconds.",
        FormField("CPP low, at high priority", "for at least", "s"),
    )
    pbto2_low_mmhg: float = _threshold(
        20.0,
        (5, 50),
        "`pbto2_low` is raised when PbtO2 stays below this level, in mmHg.",
        FormField("PbtO₂ low", "PbtO₂ below", "mmHg", series="pbto2"),
    )
    pbto2_low_s: int = _threshold(
        300,
        (10, 3600),
        "How long PbtO2 must stay low before `pbto2_low` is raised, in seconds.",
        FormField("PbtO₂ low", "for at least", "s"),
    )
    prx_impaired: float = _threshold(
        0.3,
        (-0.5, 0.9),
        "`autoregulation_impaired` is raised when the mean of PRx is above this level.",
        FormField("Autoregulation impaired", "Mean PRx above", series="prx"),
    )
    prx_span_s: int = _threshold(
        1800,
        (300, 7200),
        "The span over which `autoregulation_impaired` averages PRx, in seconds.",
        FormField("Autoregulation impaired", "averaged over", "s"),
    )
    hrv_d: float = _threshold(
        0.54,
        (0, 1.5),
        "A window shows the HRV plateau pattern only if its d is above this level.",
        FormField("HRV plateau pattern", "d above", series="d"),
    )
    hrv_u_plus_v: float = _threshold(
        0.9,
        (0, 0.999),
        "A window shows the HRV plateau pattern only if its u+v is above this level.",
        FormField("HRV plateau pattern", "and u+v above", series="u_plus_v"),
    )
    hrv_shift_windows: int = _threshold(
        5,
        (1, 60),
        "How many windows in a row must show the HRV plateau pattern before `hrv_shift` is raised.",
        FormField("HRV shift", "Windows in a row with the pattern"),
    )
    hrv_shift_d: float = _threshold(
        0.2,
        (0, 1),
        "How far d must be above its baseline before `hrv_shift` is raised.",
        FormField("HRV shift", "and d above its baseline by"),
    )
    volatile_u_plus_v: float = _threshold(
        0.65,
        (0.05, 0.999),
        "A window or a baseline counts as volatile when its u+v is at or above this level.",
        FormField("Volatility loss", "Volatile means u+v at or above"),
    )
    volatility_seen_share: float = _threshold(
        0.5,
        (0.05, 0.99),
        "`volatility_loss` is possible only after the share of volatile windows has been above this fraction.",
        FormField("Volatility loss", "Share of volatile windows was above"),
    )
    volatility_loss_share: float = _threshold(
        0.25,
        (0.01, 0.9),
        "`volatility_loss` is raised when the share of volatile windows falls below this fraction.",
        FormField("Volatility loss", "and is now below"),
    )
    volatility_back_share: float = _threshold(
        0.4,
        (0.01, 0.99),
        "`volatility_loss` ends when the share of volatile windows reaches this fraction.",
        FormField("Volatility loss", "Alert ends when the share reaches"),
    )
    signal_lost_s: int = _threshold(
        60,
        (30, 3600),
        "How long a signal must be missing or unusable before `signal_lost` or `signal_poor` is raised, in seconds.",
        FormField("Signals and feeds", "Signal lost or poor for", "s"),
    )
    feed_stalled_s: int = _threshold(
        120,
        (5, 86_400),
        "`feed_stalled` is raised when no data has arrived for this long, in seconds.",
        FormField("Signals and feeds", "Feed stalled: no data for", "s"),
    )
    feed_lagging_s: int = _threshold(
        900,
        (60, 86_400),
        "`feed_lagging` is raised when data keeps arriving with time stamps older than this, in seconds.",
        FormField("Signals and feeds", "Feed lagging: data delayed by", "s"),
    )

    def check_order(self) -> None:
        """Raise `ValueError` if two thresholds are in the wrong order, such as a critical CPP above the low one.

        Call this only when someone sets thresholds: a later change to the site's defaults must never stop alerts.
        """
        for lower_name, higher_name in _ORDERED_PAIRS:
            lower, higher = getattr(self, lower_name), getattr(self, higher_name)
            if lower > higher:
                raise ValueError(f"{lower_name} ({lower:g}) cannot exceed {higher_name} ({higher:g})")


_ORDERED_PAIRS = (
    ("icp_high_mmhg", "plateau_wave_mmhg"),
    ("plateau_wave_s", "plateau_confirmed_s"),
    ("cpp_critical_mmhg", "cpp_low_mmhg"),
    ("volatility_loss_share", "volatility_back_share"),
    ("volatility_loss_share", "volatility_seen_share"),
)

DEFAULT_THRESHOLDS = Thresholds()
