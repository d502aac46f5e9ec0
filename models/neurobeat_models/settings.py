"""The choices that the papers make or leave open."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Bands:
    """Edges of the frequency bands. LF runs from the first to the second, HF from the second to the third."""

    lf_from_hz: float = 0.04
    hf_from_hz: float = 0.15
    hf_to_hz: float = 0.4

    def __post_init__(self) -> None:
        if not 0 < self.lf_from_hz < self.hf_from_hz < self.hf_to_hz:
            raise ValueError(f"Band edges must be positive and rising, not {self}.")

    @property
    def edges_hz(self) -> tuple[float, float, float]:
        return self.lf_from_hz, self.hf_from_hz, self.hf_to_hz


@dataclass(frozen=True)
class FitSettings:
    """Settings of the method. The defaults are the published ones."""

    bandwidth: float = 0.8
    """`d` comes from the lowest n ** bandwidth Fourier frequencies."""
    vlf_bandwidth: float = 0.5
    """The same for `d_vlf`."""
    overdifferenced_d: float = -0.45
    """Differences whose d is at or under this are set aside for the series itself."""
    orders: tuple[int, int] = (6, 36)
    """Lowest and highest AR order."""
    short_orders: tuple[int, int] = (6, 20)
    """The same for the forward-backward AR among the classic measures."""
    significance: float = 0.05
    """Level of the unit-root, Ljung-Box and leverage tests."""
    ljung_box_lags: int = 20
    """Lags of the Ljung-Box tests, beyond the AR order where residuals are tested."""
    near_integrated: float = 0.98
    """From this u + v on, spectra are scaled by the residuals' sample variance in place of u0 / (1 - u - v)."""
    smoothness: float = 50.0
    """Lambda of the smoothness-priors detrending before the AR comparator."""
    classic_smoothness: float = 500.0
    """The same before Welch's spectrum and the forward-backward AR."""
    bands: Bands = Bands()

    def __post_init__(self) -> None:
        rules = {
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
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise ValueError(f"{name} must be {wanted}, not {getattr(self, name)}.")

    @property
    def fewest_beats(self) -> int:
        """The shortest series that is fitted."""
        return max(256, 4 * (self.orders[1] + self.ljung_box_lags))


DEFAULTS = FitSettings()
