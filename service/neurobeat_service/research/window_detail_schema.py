"""The API's models for the detail of a window. Curves are given as columns of equal length."""

from typing import Literal

from pydantic import BaseModel, Field

from neurobeat_service.schemas import Window

BandName = Literal["VLF", "LF", "HF", "above HF"]


class WindowIntervals(BaseModel):
    """The RR intervals of a window as they were fitted, with short gaps bridged."""

    elapsed_s: list[float] = Field([], description="When each RR interval ends, in seconds from the window's start.")
    rr_ms: list[float] = Field([], description="The length of each RR interval after correction, in ms.")
    status: list[str] = Field(
        [],
        description="The status of the beat that ends each RR interval, such as `normal` or `ectopic`. "
        "An interval that bridges a gap has `poor_signal`.",
    )
    repaired: list[bool] = Field(
        [], description="For each RR interval, whether it bridges a gap or the correction rule marked it as faulty."
    )
    volatility_ms: list[float | None] = Field(
        [],
        description="The model's conditional standard deviation at each RR interval, in ms. "
        "It is null for the first intervals, which initialise the model, and if the window has no fit.",
    )


class Band(BaseModel):
    """A frequency band of heart rate variability."""

    name: BandName = Field(description="The band's name: LF is low frequency, and HF is high frequency.")
    from_hz: float = Field(description="The lower edge of the band, in Hz.")
    to_hz: float = Field(description="The upper edge of the band, in Hz.")


class Component(BaseModel):
    """A spectral component: a real pole of the autoregressive (AR) part of the model, or a pair of complex poles."""

    frequency_hz: float = Field(description="The central frequency of the component, in Hz.")
    power_ms2: float = Field(description="The power of the component, in ms².")
    band: BandName = Field(description="The frequency band that contains the component's central frequency.")
    density: list[float] = Field(
        description="The component's part of the spectrum's `ar_density` at each frequency, in ms²/Hz. "
        "It can be negative."
    )


class WindowSpectrum(BaseModel):
    """The power spectrum of the model that was fitted to a window."""

    frequency_hz: list[float] = Field(description="The frequencies at which the densities are given, in Hz.")
    density: list[float] = Field(description="The spectral density of the whole model at each frequency, in ms²/Hz.")
    ar_density: list[float] = Field(
        description="The spectral density with the long memory removed, at each frequency, in ms²/Hz. "
        "LFn and HFn come from this spectrum."
    )
    bands: list[Band] = Field(description="The edges of the low-frequency (LF) and high-frequency (HF) bands.")
    components: list[Component] = Field(description="The components whose densities add up to `ar_density`.")


class WindowAutocorrelations(BaseModel):
    """The autocorrelations of a fit's residuals. They have no unit, and lie between -1 and 1."""

    lags: list[int] = Field(description="The lags at which the autocorrelations are given, in beats.")
    residuals: list[float] = Field(description="The autocorrelation of the residuals at each lag, from -1 to 1.")
    squared_residuals: list[float] = Field(
        description="The autocorrelation of the squared residuals at each lag, from -1 to 1. "
        "It shows volatility clustering."
    )
    squared_shocks: list[float] = Field(
        description="The autocorrelation of the squared standardised residuals (each divided by its volatility) at "
        "each lag, from -1 to 1. It shows the clustering that GARCH does not explain."
    )
    limit: float = Field(
        description="The 95% confidence limit, with no unit. The autocorrelation of white noise lies between minus "
        "and plus this value at 95% of lags."
    )


class Verdict(BaseModel):
    """A statistical test of a fit, and its result."""

    name: str = Field(description="What was tested, with the name of the test in brackets.")
    p_value: float | None = Field(description="The test's p-value, from 0 to 1. It is null if no test was made.")
    decision: str = Field(description="A sentence that says what the test found, and what this meant for the fit.")


class WindowDetail(BaseModel):
    """One window with its RR intervals, spectrum, autocorrelations and statistical tests."""

    window: Window = Field(description="The window and its stored measures.")
    message: str | None = Field(
        None,
        description="Why a part of the detail is missing, or differs from the stored measures. "
        "It is null if the detail is complete and agrees with them.",
    )
    intervals: WindowIntervals = Field(
        WindowIntervals(), description="The window's RR intervals. Its lists are empty if some beats are not stored."
    )
    spectrum: WindowSpectrum | None = Field(
        None, description="The power spectrum of the fitted model. It is null if the window could not be fitted."
    )
    autocorrelations: WindowAutocorrelations | None = Field(
        None, description="The autocorrelations of the residuals. It is null if the window could not be fitted."
    )
    tests: list[Verdict] = Field(
        [],
        description="The tests for a unit root, correlated residuals, volatility clustering and leverage. "
        "It is empty if the window could not be fitted.",
    )
