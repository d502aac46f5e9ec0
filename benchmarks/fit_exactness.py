"""Compare the numba engine with statsmodels and arch, on the reference windows and on windows from 24-hour records.

python benchmarks/fit_exactness.py [DATA_FOLDER]
"""

from fit import ONE_START, data_folder, fit_on_libraries, real_windows  # isort: skip

from contextlib import suppress

import numpy as np
import wfdb

from neurobeat_models import DEFAULTS, ModelError, engine_arch, fit
from neurobeat_models.arfima import fit_arfima
from neurobeat_models.engine_numba import NUMBA_ENGINE
from neurobeat_models.series import standardise

WINDOWS_PER_RECORD = 6


def holter_windows():
    """Yield windows that contain only normal beats, from random positions in each record."""
    random = np.random.default_rng(2)
    for header in sorted((data_folder() / "holter").glob("*.hea")):
        annotations = wfdb.rdann(str(header.with_suffix("")), "ecg")
        rr_ms, normal = np.diff(annotations.sample) * 1000 / annotations.fs, np.array(annotations.symbol) == "N"
        starts = random.permutation(np.arange(0, len(rr_ms) - 1024, 1024))
        clean = [start for start in starts if normal[start : start + 1025].all()]
        yield from (rr_ms[start : start + 1024] for start in clean[:WINDOWS_PER_RECORD])


def both_fits(windows):
    for window in windows:
        ours = fit(window)
        with suppress(ModelError):
            yield ours, fit_on_libraries(window)


def compare_fits(windows):
    pairs = list(both_fits(windows))
    print(f"  arch converges on {len(pairs)}")

    def differences(name):
        return np.array([float(getattr(ours, name)) - float(getattr(theirs, name)) for ours, theirs in pairs])

    max_d, max_d_vlf = (np.abs(differences(name)).max() for name in ("d", "d_vlf"))
    print(f"  largest difference in d {max_d:.0e}, in d_vlf {max_d_vlf:.0e}")
    print(f"  equal: p {np.mean(differences('p') == 0):.1%}, valid {np.mean(differences('valid') == 0):.1%}")
    print(f"  u + v within 0.02: {np.mean(np.abs(differences('u_plus_v')) <= 0.02):.1%}")
    gains = differences("log_likelihood")
    print(
        f"  log-likelihood over 0.01 lower than arch's {np.mean(gains < -0.01):.1%}, higher {np.mean(gains > 0.01):.1%}"
    )


def egarch_differences(windows):
    for arfima in (fit_arfima(standardise(window, 256), DEFAULTS, NUMBA_ENGINE) for window in windows):
        if arfima.heteroscedastic:
            ours = NUMBA_ENGINE.fit_volatility(arfima.autoregression, "egarch")
            with suppress(ModelError), engine_arch.library_context():
                theirs = ONE_START.fit_volatility(arfima.autoregression, "egarch")
                yield ours.xi - theirs.xi, ours.log_likelihood - theirs.log_likelihood


def compare_egarch(windows):
    xi, gains = np.array(list(egarch_differences(windows))).T
    print(f"  EGARCH on the {len(xi)} with volatility that arch fits: xi within 0.01 {np.mean(np.abs(xi) <= 0.01):.1%}")
    print(f"  log-likelihood over 0.1 lower than arch's {np.mean(gains < -0.1):.1%}, higher {np.mean(gains > 0.1):.1%}")


def main():
    for name, windows in (("reference", real_windows()), ("further", list(holter_windows()))):
        print(f"{len(windows)} {name} windows")
        compare_fits(windows)
        compare_egarch(windows)


if __name__ == "__main__":
    main()
