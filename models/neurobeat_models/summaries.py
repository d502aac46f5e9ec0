"""Lines that the results share when they are printed."""

import math

from neurobeat_models.spectra.bands import BandPowers


def describe_estimate(name: str, value: float, error: float = math.nan) -> str:
    return f"{name:<10} {value:.3f}" + ("" if math.isnan(error) else f" ± {error:.3f}")


def describe_residuals(valid: bool, residual_p: float) -> str:
    verdict = "uncorrelated, so the model is valid" if valid else "correlated, so the model is NOT valid"
    return f"{'residuals':<10} {verdict} (Ljung-Box p = {residual_p:.2g})"


def describe_powers(name: str, powers: BandPowers) -> str:
    absolute = f"LF {powers.lf:.4g}, HF {powers.hf:.4g}, TP {powers.tp:.4g} ms²"
    return f"{name:<10} {absolute}; LFn {powers.lfn:.2f}, HFn {powers.hfn:.2f}, LF/HF {powers.lf_hf:.2f}"
