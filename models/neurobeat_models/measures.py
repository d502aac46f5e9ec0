"""The table of window measures: all that is kept of one window, as one flat row.

The store, the API, the exports, the reports and the dashboard all read these fields and their metadata.
"""

from dataclasses import dataclass, field
from typing import Any

from neurobeat_models.display import ChartPlace, Display, TilePlace


def _measure(
    description: str, display: Display | None = None, *, standard_error: str | None = None, icm_export: bool = False
) -> Any:
    """Declare a measure. One with a `display` is also offered over FHIR.

    `standard_error` names another field. With `icm_export`, the ICM+ formats add the measure to their trends.
    """
    metadata = {"display": display, "standard_error": standard_error, "icm_export": icm_export}
    return field(metadata={"description": description, **metadata})


@dataclass(frozen=True)
class Measures:
    """One window's measures, as plain Python values. A missing number is NaN."""

    d: float = _measure(
        "Long memory of the RR series, without unit: 0 is none, and 1 is a random walk.",
        Display(
            "d",
            help="Long memory: how much the heart rate depends on beats long before. 0 means not at all. "
            "Near 1, the heart rate drifts slowly.",
            chart=ChartPlace(panel=5, range=(0, 1)),
            tile=TilePlace(cell=5, range=(0, 1)),
            summarised=True,
        ),
        icm_export=True,
        standard_error="d_se",
    )
    d_se: float = _measure("Standard error of d, without unit.")
    d_vlf: float = _measure(
        "Long memory at very low frequencies alone, without unit; not comparable with d.",
        Display("d_vlf", summarised=True),
    )
    p: int = _measure("Order of the autoregression that describes the short memory, in beats.")
    u: float = _measure(
        "How strongly one beat's surprise raises the next beat's variance, from 0 to 1.",
        Display(
            "u",
            help="How strongly one unexpected beat interval raises the variability of the next one.",
            chart=ChartPlace(panel=6, range=(0, 1), line=1),
        ),
    )
    v: float = _measure(
        "How much of the variance carries over to the next beat, from 0 to 1.",
        Display(
            "v",
            help="How much of the variability continues from one beat to the next.",
            chart=ChartPlace(panel=6, range=(0, 1), line=2),
        ),
    )
    u_plus_v: float = _measure(
        "Persistence of volatility, from 0 (steady variance) to 1 (lasting bursts).",
        Display(
            "u+v",
            help="Volatility persistence: how long bursts of heart rate variability last. 0 means no bursts. "
            "Near 1, they last a long time.",
            chart=ChartPlace(panel=6, range=(0, 1)),
            tile=TilePlace(cell=6, range=(0, 1)),
            summarised=True,
        ),
        icm_export=True,
    )
    lfn: float = _measure(
        "LF power with long memory removed, as a fraction of the power above 0.04 Hz.",
        Display(
            "LFn",
            help="The low-frequency share of heart rate variability. "
            "These slow changes come from blood pressure reflexes.",
            chart=ChartPlace(panel=7, range=(0, 1)),
            tile=TilePlace(cell=7, range=(0, 1)),
            summarised=True,
        ),
        icm_export=True,
    )
    hfn: float = _measure(
        "HF power with long memory removed, as a fraction of the power above 0.04 Hz.",
        Display(
            "HFn",
            help="The high-frequency share of heart rate variability. "
            "These changes follow breathing, and are mostly vagal.",
            chart=ChartPlace(panel=7, range=(0, 1), line=1),
            tile=TilePlace(cell=7, range=(0, 1)),
            summarised=True,
        ),
        icm_export=True,
    )
    valid: bool = _measure("Whether the model leaves uncorrelated residuals; if not, the window feeds no alert.")

    d_vlf_se: float = _measure("Standard error of d_vlf, without unit.")
    hurst: float = _measure("Hurst coefficient, d + 0.5, without unit.")
    fractal_dimension: float = _measure("Fractal dimension, 1.5 - d, without unit.")
    spectral_slope: float = _measure("How steeply power falls with frequency on log scales, 2d, without unit.")
    differenced: bool = _measure(
        "Whether a unit root could not be rejected, so that d came from the differenced intervals."
    )
    residual_p: float = _measure("Ljung-Box p-value of the residuals, from 0 to 1; above 0.05 the model is valid.")
    squared_residual_p: float = _measure("Ljung-Box p-value of the squared residuals; under 0.05 there is volatility.")
    volatility_ms: float = _measure("Mean conditional standard deviation of the one-beat prediction error, in ms.")

    lf: float = _measure("Power of the poles in the LF band, with long memory removed, in ms².")
    hf: float = _measure("Power of the poles in the HF band, with long memory removed, in ms².")
    tp: float = _measure("Total power with long memory removed, in ms².")
    lf_hf: float = _measure("Autonomic balance, the ratio of lf to hf; missing where hf is 0.")
    lfn_full: float = _measure("LF power of the whole model spectrum, as a fraction of the power above 0.04 Hz.")
    hfn_full: float = _measure("HF power of the whole model spectrum, as a fraction of the power above 0.04 Hz.")

    model_class: str = _measure("The simplest model that explains the variance: arfima, arch, garch or neither.")
    ladder_u: float = _measure(
        "The u of the variance model that model_class selects (GARCH for `neither`), from 0 to 1."
    )
    ladder_v: float = _measure(
        "The v of the variance model that model_class selects (GARCH for `neither`), from 0 to 1."
    )

    egarch_u: float = _measure("EGARCH's response of the log variance to the size of a shock, without unit.")
    egarch_v: float = _measure("EGARCH's carry-over of the log variance to the next beat, from 0 to 1.")
    xi: float = _measure("Leverage, without unit: above 0, a long beat raises the variance more than a short one.")
    xi_se: float = _measure("Standard error of xi, without unit; missing where the variance is steady.")
    leverage: bool = _measure("Whether xi differs from 0 at the 5% level.")
    shock_impact: float = _measure("Ratio of the variance after a beat 2 SD short to that after one 2 SD long.")
    egarch_preferred: bool = _measure("Whether AIC prefers EGARCH to GARCH.")

    mean_rr_ms: float = _measure("Mean RR interval, in ms.")
    sdnn_ms: float = _measure("Standard deviation of the measured intervals, in ms.", Display("SDNN", "ms", digits=0))
    sdsd_ms: float = _measure("Standard deviation of the differences between adjacent measured intervals, in ms.")
    rmssd_ms: float = _measure(
        "Root mean square of the differences between adjacent measured intervals, in ms.",
        Display("RMSSD", "ms", digits=0),
    )

    welch_lf: float = _measure("LF power in Welch's spectrum of the detrended intervals, in ms².")
    welch_hf: float = _measure("HF power in Welch's spectrum of the detrended intervals, in ms².")
    welch_tp: float = _measure("Total power in Welch's spectrum of the detrended intervals, in ms².")
    welch_lfn: float = _measure("Welch's LF power, as a fraction of the power above 0.04 Hz.")
    welch_hfn: float = _measure("Welch's HF power, as a fraction of the power above 0.04 Hz.")
    welch_lf_hf: float = _measure("Ratio of Welch's LF power to its HF power.")

    ar_p: int = _measure("Order of the plain AR model of the detrended intervals, fitted for comparison, in beats.")
    ar_valid: bool = _measure("Whether the plain AR model leaves uncorrelated residuals.")
    ar_lf: float = _measure("Power of the plain AR model's poles in the LF band, in ms².")
    ar_hf: float = _measure("Power of the plain AR model's poles in the HF band, in ms².")
    ar_tp: float = _measure("Total power of the plain AR model, in ms².")
    ar_lfn: float = _measure("The plain AR model's LF power, as a fraction of the power above 0.04 Hz.")
    ar_hfn: float = _measure("The plain AR model's HF power, as a fraction of the power above 0.04 Hz.")
    ar_lf_hf: float = _measure("Ratio of the plain AR model's LF power to its HF power; missing where that is 0.")

    short_ar_p: int = _measure("Order of the short forward-backward autoregression, in beats; 0 where none is valid.")
    short_ar_lf: float = _measure("Power of the short autoregression's poles in the LF band, in ms².")
    short_ar_hf: float = _measure("Power of the short autoregression's poles in the HF band, in ms².")
    short_ar_tp: float = _measure("Total power of the short autoregression, in ms².")
    short_ar_lfn: float = _measure("The short autoregression's LF power, as a fraction of the power above 0.04 Hz.")
    short_ar_hfn: float = _measure("The short autoregression's HF power, as a fraction of the power above 0.04 Hz.")
    short_ar_lf_hf: float = _measure("Ratio of the short autoregression's LF power to its HF power.")

    engine: str = _measure("What made the fit: numba for the compiled kernels, arch for statsmodels with arch.")
