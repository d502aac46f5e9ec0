"""The tests that a fit went through, each with a sentence on what it decided."""

import math
from collections.abc import Sequence
from typing import Any

from neurobeat_models import DEFAULTS
from neurobeat_models.mean.unit_root import dickey_fuller
from neurobeat_models.series import standardised
from neurobeat_service.details.documents import Verdict


def verdicts(window: Any, rr_ms: Sequence[float]) -> list[Verdict]:
    return [_unit_root(window, rr_ms), _whiteness(window), _clustering(window), _leverage(window)]


def _unit_root(window: Any, rr_ms: Sequence[float]) -> Verdict:
    from statsmodels.tsa.adfvalues import mackinnonp

    p_value = float(mackinnonp(dickey_fuller(standardised(rr_ms, DEFAULTS.fewest_beats).values)))
    if window.differenced:
        decision = "The intervals drift with no steady level, so d was estimated from their differences."
    elif p_value > DEFAULTS.significance:
        decision = "A drift could not be ruled out, but differences overcorrect it, so d came from the intervals."
    else:
        decision = "The intervals keep returning to a level, so d was estimated from them as they are."
    return Verdict(name="Unit root (augmented Dickey-Fuller)", p_value=p_value, decision=decision)


def _whiteness(window: Any) -> Verdict:
    if window.valid:
        decision = "What the model leaves over is uncorrelated, so the window is valid."
    else:
        decision = "What the model leaves over still has a pattern, so the window is invalid and feeds no alert."
    return Verdict(name="Residuals (Ljung-Box)", p_value=window.residual_p, decision=decision)


def _clustering(window: Any) -> Verdict:
    if window.u:
        decision = "Large surprises come in bursts, so GARCH was fitted and gave u and v."
    elif (window.squared_residual_p or 0) < DEFAULTS.significance:
        decision = "Large surprises are related, but GARCH found no bursts in them, so u and v are 0."
    else:
        decision = "Large surprises do not come in bursts, so the variance is steady and u and v are 0."
    return Verdict(name="Squared residuals (Ljung-Box)", p_value=window.squared_residual_p, decision=decision)


def _leverage(window: Any) -> Verdict:
    p_value = math.erfc(abs(window.xi / window.xi_se) / math.sqrt(2)) if window.xi_se else None
    if p_value is None:
        decision = "There was no changing variance for EGARCH to explain, so leverage was not tested."
    elif window.leverage:
        more, less = ("long", "short") if window.xi > 0 else ("short", "long")
        decision = f"A {more} beat raises the variance more than a {less} one."
    else:
        decision = "Long and short beats raise the variance alike."
    return Verdict(name="Leverage (EGARCH)", p_value=p_value, decision=decision)
