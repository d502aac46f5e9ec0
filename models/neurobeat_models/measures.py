"""All that is kept of one window, as one flat row."""

from dataclasses import dataclass, field
from typing import Any


def _about(description: str) -> Any:
    return field(metadata={"description": description})


@dataclass(frozen=True)
class Measures:
    """One window's measures, as plain Python values. A missing number is NaN."""

    d: float = _about("Long memory of the RR series, without unit: 0 is none, and 1 is a random walk.")
    d_se: float = _about("Standard error of d, without unit.")
    d_vlf: float = _about("Long memory at very low frequencies alone, without unit; not comparable with d.")
    p: int = _about("Order of the autoregression that describes the short memory, in beats.")
    u: float = _about("How strongly one beat's surprise raises the next beat's variance, from 0 to 1.")
    v: float = _about("How much of the variance carries over to the next beat, from 0 to 1.")
    u_plus_v: float = _about("Persistence of volatility, from 0 (steady variance) to 1 (lasting bursts).")
    lfn: float = _about("LF power with long memory removed, as a fraction of the power above 0.04 Hz.")
    hfn: float = _about("HF power with long memory removed, as a fraction of the power above 0.04 Hz.")
    valid: bool = _about("Whether the model leaves uncorrelated residuals; if not, the window feeds no alert.")

    d_vlf_se: float = _about("Standard error of d_vlf, without unit.")
    hurst: float = _about("Hurst coefficient, d + 0.5, without unit.")
    fractal_dimension: float = _about("Fractal dimension, 1.5 - d, without unit.")
    spectral_slope: float = _about("How steeply power falls with frequency on log scales, 2d, without unit.")
    differenced: bool = _about("Whether a unit root stood, so that d came from the differences between intervals.")
    residual_p: float = _about("Ljung-Box p-value of the residuals, from 0 to 1; above 0.05 the model is valid.")
    squared_residual_p: float = _about("Ljung-Box p-value of the squared residuals; under 0.05 there is volatility.")
    volatility_ms: float = _about("Mean conditional standard deviation of the beat-to-beat surprise, in ms.")

    lf: float = _about("Power of the poles in the LF band, with long memory removed, in ms².")
    hf: float = _about("Power of the poles in the HF band, with long memory removed, in ms².")
    tp: float = _about("Total power with long memory removed, in ms².")
    lf_hf: float = _about("Autonomic balance, the ratio of lf to hf; missing where hf is 0.")
    lfn_full: float = _about("LF power of the whole model spectrum, as a fraction of the power above 0.04 Hz.")
    hfn_full: float = _about("HF power of the whole model spectrum, as a fraction of the power above 0.04 Hz.")

    model_class: str = _about("The simplest model that explains the variance: arfima, arch, garch or neither.")
    ladder_u: float = _about("The u of the model in model_class (of GARCH for neither), from 0 to 1.")
    ladder_v: float = _about("The v of the model in model_class (of GARCH for neither), from 0 to 1.")

    egarch_u: float = _about("EGARCH's response of the log variance to the size of a surprise, without unit.")
    egarch_v: float = _about("EGARCH's carry-over of the log variance to the next beat, from 0 to 1.")
    xi: float = _about("Leverage, without unit: above 0, a long beat raises the variance more than a short one.")
    xi_se: float = _about("Standard error of xi, without unit; missing where the variance is steady.")
    leverage: bool = _about("Whether xi differs from 0 at the 5% level.")
    shock_impact: float = _about("Ratio of the variance after a beat 2 SD short to that after one 2 SD long.")
    egarch_preferred: bool = _about("Whether AIC prefers EGARCH to GARCH.")

    mean_rr_ms: float = _about("Mean RR interval, in ms.")
    sdnn_ms: float = _about("Standard deviation of the measured intervals, in ms.")
    sdsd_ms: float = _about("Standard deviation of the differences between adjacent measured intervals, in ms.")
    rmssd_ms: float = _about("Root mean square of the differences between adjacent measured intervals, in ms.")

    welch_lf: float = _about("LF power in Welch's spectrum of the detrended intervals, in ms².")
    welch_hf: float = _about("HF power in Welch's spectrum of the detrended intervals, in ms².")
    welch_tp: float = _about("Total power in Welch's spectrum of the detrended intervals, in ms².")
    welch_lfn: float = _about("Welch's LF power, as a fraction of the power above 0.04 Hz.")
    welch_hfn: float = _about("Welch's HF power, as a fraction of the power above 0.04 Hz.")
    welch_lf_hf: float = _about("Ratio of Welch's LF power to its HF power.")

    ar_p: int = _about("Order of the comparator, a plain autoregression of the detrended intervals, in beats.")
    ar_valid: bool = _about("Whether the comparator leaves uncorrelated residuals.")
    ar_lf: float = _about("Power of the comparator's poles in the LF band, in ms².")
    ar_hf: float = _about("Power of the comparator's poles in the HF band, in ms².")
    ar_tp: float = _about("Total power of the comparator, in ms².")
    ar_lfn: float = _about("The comparator's LF power, as a fraction of the power above 0.04 Hz.")
    ar_hfn: float = _about("The comparator's HF power, as a fraction of the power above 0.04 Hz.")
    ar_lf_hf: float = _about("Ratio of the comparator's LF power to its HF power; missing where that is 0.")

    short_ar_p: int = _about("Order of the short forward-backward autoregression, in beats; 0 where none is valid.")
    short_ar_lf: float = _about("Power of the short autoregression's poles in the LF band, in ms².")
    short_ar_hf: float = _about("Power of the short autoregression's poles in the HF band, in ms².")
    short_ar_tp: float = _about("Total power of the short autoregression, in ms².")
    short_ar_lfn: float = _about("The short autoregression's LF power, as a fraction of the power above 0.04 Hz.")
    short_ar_hfn: float = _about("The short autoregression's HF power, as a fraction of the power above 0.04 Hz.")
    short_ar_lf_hf: float = _about("Ratio of the short autoregression's LF power to its HF power.")

    engine: str = _about("What made the fit: numba for the compiled kernels, arch for statsmodels with arch.")
