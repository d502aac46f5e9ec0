"""Settings of the fit: bandwidths, AR orders, test levels, detrending and frequency bands."""

from dataclasses import dataclass

_MIN_BEATS = 256


@dataclass(frozen=True)
class Bands:
    """The edges of the low-frequency (LF) and high-frequency (HF) bands. LF ends where HF begins."""

    lf_from_hz: float = 0.04
    hf_from_hz: float = 0.15
    hf_to_hz: float = 0.4

    def __post_init__(self) -> None:
        if not 0 < self.lf_from_hz < self.hf_from_hz < self.hf_to_hz:
            raise ValueError(f"Band edges must be positive and rising, not {self}.")

    @property
    def edges_hz(self) -> tuple[float, float, float]:
        """The three edges in rising order."""
        return self.lf_from_hz, self.hf_from_hz, self.hf_to_hz


@dataclass(frozen=True)
class FitSettings:
    """Settings of the method. The defaults are the published ones."""

    # The local Whittle estimate `d` uses the lowest n ** bandwidth Fourier frequencies of n beats.
    bandwidth: float = 0.8
    # The same exponent for `d_vlf`.
    vlf_bandwidth: float = 0.5
    # If the differenced series has a d at or below this value, d is estimated from the original series instead.
    overdifferenced_d: float = -0.45
    # The minimum and maximum AR order.
    orders: tuple[int, int] = (6, 36)
    # The minimum and maximum order of the short forward-backward AR model in the classic measures.
    short_orders: tuple[int, int] = (6, 20)
    # The significance level of the ADF, Ljung-Box and leverage tests.
    significance: float = 0.05
    # The degrees of freedom of the Ljung-Box tests. A test of AR(p) residuals uses p more lags than this.
    ljung_box_lags: int = 20
    # If u + v is at least this value, the residuals' sample variance scales the spectrum instead of u0 / (1 - u - v).
    near_integrated: float = 0.98
    # Lambda of the smoothness-priors detrending for the AR comparator.
    smoothness: float = 50.0
    # Lambda of the detrending for the Welch spectrum and the short AR model.
    classic_smoothness: float = 500.0
    bands: Bands = Bands()

    def __post_init__(self) -> None:
        checks = {
            "bandwidth": (0.3 <= self.bandwidth <= 0.85, "from 0.3 to 0.85"),
            "vlf_bandwidth": (0.3 <= self.vlf_bandwidth <= 0.85, "from 0.3 to 0.85"),
            "overdifferenced_d": (-1 <= self.overdifferenced_d <= 0, "from -1 to 0"),
            "orders": (1 <= self.orders[0] <= self.orders[1], "a lowest and a highest order, from 1 up"),
            "short_orders": (1 <= self.short_orders[0] <= self.short_orders[1], "a lowest and a highest order"),
            "significance": (0 < self.significance <= 0.25, "above 0 and at most 0.25"),
            "ljung_box_lags": (self.ljung_box_lags >= 1, "1 or more"),
            "near_integrated": (0 <= self.near_integrated < 1, "from 0 to under 1"),
            "smoothness": (0 < self.smoothness <= 1e5, "above 0 and at most 100,000"),
            "classic_smoothness": (0 < self.classic_smoothness <= 1e5, "above 0 and at most 100,000"),
        }
        for name, (is_valid, requirement) in checks.items():
            if not is_valid:
                raise ValueError(f"{name} must be {requirement}, not {getattr(self, name)}.")

    @property
    def fewest_beats(self) -> int:
        """The minimum number of intervals that a fit needs."""
        return max(_MIN_BEATS, 4 * (self.orders[1] + self.ljung_box_lags))


DEFAULTS = FitSettings()
