"""The compiled fit beside statsmodels and arch, on the reference windows and on more cut from 24-hour records.

python benchmarks/fit_exactness.py [DATA_FOLDER]
"""

from fit import ONE_START, data_folder, fit_on_libraries, real_windows  # isort: skip

from contextlib import suppress

import numpy as np
import wfdb

from neurobeat_models import DEFAULTS, ModelError, engine_arch, fit
from neurobeat_models.arfima import fit_arfima
from neurobeat_models.engine_numba import COMPILED
from neurobeat_models.series import standardised

WINDOWS_A_RECORD = 6


def holter_windows():
    """Windows of normal beats alone, from random places."""
    random = np.random.default_rng(2)
    for header in sorted((data_folder() / "holter").glob("*.hea")):
        marks = wfdb.rdann(str(header.with_suffix("")), "ecg")
        rr_ms, normal = np.diff(marks.sample) * 1000 / marks.fs, np.array(marks.symbol) == "N"
        starts = random.permutation(np.arange(0, len(rr_ms) - 1024, 1024))
        clean = [start for start in starts if normal[start : start + 1025].all()]
        yield from (rr_ms[start : start + 1024] for start in clean[:WINDOWS_A_RECORD])


def both_fits(windows):
    for window in windows:
        ours = fit(window)
        with suppress(ModelError):
            yield ours, fit_on_libraries(window)


def compare_fits(windows):
    pairs = list(both_fits(windows))
    print(f"  arch converges on {len(pairs)}")

    def gaps(name):
        return np.array([float(getattr(ours, name)) - float(getattr(theirs, name)) for ours, theirs in pairs])

    print(f"  largest difference in d {np.abs(gaps('d')).max():.0e}, in d_vlf {np.abs(gaps('d_vlf')).max():.0e}")
    print(f"  equal: p {np.mean(gaps('p') == 0):.1%}, valid {np.mean(gaps('valid') == 0):.1%}")
    print(f"  u + v within 0.02: {np.mean(np.abs(gaps('u_plus_v')) <= 0.02):.1%}")
    gains = gaps("log_likelihood")
    print(
        f"  log-likelihood over 0.01 lower than arch's {np.mean(gains < -0.01):.1%}, higher {np.mean(gains > 0.01):.1%}"
    )


def egarch_gaps(windows):
    for mean in (fit_arfima(standardised(window, 256), DEFAULTS, COMPILED) for window in windows):
        if mean.heteroscedastic:
            ours = COMPILED.fit_volatility(mean.autoregression, "egarch")
            with suppress(ModelError), engine_arch.guarded():
                theirs = ONE_START.fit_volatility(mean.autoregression, "egarch")
                yield ours.xi - theirs.xi, ours.log_likelihood - theirs.log_likelihood


def compare_egarch(windows):
    xi, gains = np.array(list(egarch_gaps(windows))).T
    print(f"  EGARCH on the {len(xi)} with volatility that arch fits: xi within 0.01 {np.mean(np.abs(xi) <= 0.01):.1%}")
    print(f"  log-likelihood over 0.1 lower than arch's {np.mean(gains < -0.1):.1%}, higher {np.mean(gains > 0.1):.1%}")


def main():
    for name, windows in (("reference", real_windows()), ("further", list(holter_windows()))):
        print(f"{len(windows)} {name} windows")
        compare_fits(windows)
        compare_egarch(windows)


if __name__ == "__main__":
    main()
