"""The detail of a window as programs see it. What is drawn comes as columns of equal length."""

from typing import Literal

from pydantic import BaseModel, Field

from neurobeat_service.schemas import Window

BandName = Literal["VLF", "LF", "HF", "above HF"]


class WindowIntervals(BaseModel):
    """The series as it was fitted, with short gaps bridged."""

    elapsed_s: list[float] = Field([], description="When each interval ends, in seconds from the window's start.")
    rr_ms: list[float] = []
    status: list[str] = []
    repaired: list[bool] = []
    volatility_ms: list[float | None] = Field([], description="Null for the first beats, which start the model off.")


class Band(BaseModel):
    name: BandName
    from_hz: float
    to_hz: float


class Component(BaseModel):
    """A real pole of the AR part, or a pair of complex ones."""

    frequency_hz: float
    power_ms2: float
    band: BandName
    density: list[float] = Field(description="Its part of `ar_density`, which can be negative.")


class WindowSpectrum(BaseModel):
    frequency_hz: list[float]
    density: list[float] = Field(description="Of the whole model, in ms²/Hz.")
    ar_density: list[float] = Field(description="With the long memory removed. LFn and HFn come from this.")
    bands: list[Band]
    components: list[Component]


class WindowAutocorrelations(BaseModel):
    lags: list[int]
    residuals: list[float]
    squared_residuals: list[float]
    squared_shocks: list[float] = Field(description="Of the residuals over their volatility: what GARCH leaves.")
    limit: float = Field(description="White noise stays within plus and minus this at 95% of lags.")


class Verdict(BaseModel):
    """A statistical test, and what it decided."""

    name: str
    p_value: float | None
    decision: str


class WindowDetail(BaseModel):
    window: Window
    message: str | None = Field(None, description="Why anything below is missing, or differs from `window`.")
    intervals: WindowIntervals = WindowIntervals()
    spectrum: WindowSpectrum | None = None
    autocorrelations: WindowAutocorrelations | None = None
    tests: list[Verdict] = []
