import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields

import numpy as np
import pytest
from statsmodels.tsa.stattools import acf

from neurobeat_models import (
    Measures,
    classic_measures,
    engine_arch,
    engine_numba,
    fit,
    fit_ar,
    fit_egarch,
    measure,
    simulate,
)
from neurobeat_models.errors import ConvergenceError
from neurobeat_models.garch.optimize import fit_volatility

IN_A_NEW_PROCESS = """
import sys
import neurobeat_models as models
from numba.extending import is_jitted

models.warm_up()
modules = [module for name, module in sys.modules.items() if name.startswith("neurobeat_models")]
kernels = {value for module in modules for value in vars(module).values() if is_jitted(value)}
ready = {kernel: list(kernel.signatures) for kernel in kernels}
print(sorted({"arch", "statsmodels", "pandas"} & set(sys.modules)))
for model in ({}, {"d": 1.2, "u": 0.5}, {"u": 0.3, "v": 0.7, "xi": 0.2}):
    rr_ms = models.simulate(1500, seed=1, **model)
    models.measure(rr_ms.astype(int)[::-1], repaired=rr_ms > 820)
print([kernel for kernel in kernels if kernel.signatures != ready[kernel]])
print([models.measure(models.simulate(1500, d=0.7, u=0.2, v=0.7, seed=seed)) for seed in range(20)])
"""


def engine_failing_on(*models):
    def failing(ar, model):
        if model in models:
            raise ConvergenceError("did not converge")
        return fit_volatility(ar, model)

    return engine_numba.NUMBA_ENGINE._replace(fit_volatility=failing)


@pytest.fixture(scope="module")
def new_process():
    return subprocess.run(
        [sys.executable, "-c", IN_A_NEW_PROCESS], capture_output=True, text=True, check=True
    ).stdout.splitlines()


@pytest.fixture(scope="module")
def short_rr_ms():
    return simulate(500, d=0.6, u=0.3, v=0.6, seed=3)


def test_reference_libraries_are_not_imported_until_used(new_process):
    assert new_process[0] == "[]"


def test_no_kernel_is_compiled_after_warming_up(new_process):
    assert new_process[1] == "[]"


def test_another_process_gives_the_same_bits(new_process):
    assert new_process[2] == repr([measure(simulate(1500, d=0.7, u=0.2, v=0.7, seed=seed)) for seed in range(20)])


def test_results_do_not_depend_on_threads_or_on_the_order_of_windows():
    windows = [simulate(1024 + 64 * seed, d=0.7, u=0.2, v=0.7, seed=seed) for seed in range(16)]
    alone = [repr(measure(window)) for window in windows]
    with ThreadPoolExecutor(4) as pool:
        assert [repr(row) for row in pool.map(measure, windows[::-1])] == alone[::-1]


@pytest.mark.parametrize("u", [0, 0.3])
def test_measures_are_plain_described_values(u):
    row = measure(simulate(1024, d=0.5, u=u, seed=1))
    for field in fields(Measures):
        assert type(getattr(row, field.name)) is field.type, field.name
        assert field.metadata["description"].endswith(".")


def test_measures_repeat_the_separate_fits(rr_ms):
    row, garch, egarch, ar, classic = (each(rr_ms) for each in (measure, fit, fit_egarch, fit_ar, classic_measures))
    assert (row.d, row.u_plus_v, row.lf_hf, row.hfn_full) == (garch.d, garch.u + garch.v, garch.lf_hf, garch.hfn_full)
    assert (row.hurst, row.fractal_dimension, row.spectral_slope) == pytest.approx(
        (row.d + 0.5, 1.5 - row.d, 2 * row.d)
    )
    assert (row.egarch_u, row.egarch_v, row.xi, row.xi_se) == (egarch.u, egarch.v, egarch.xi, egarch.xi_se)
    assert (row.ar_p, row.ar_valid, row.ar_lfn) == (ar.p, ar.valid, ar.powers.lfn)
    assert (row.rmssd_ms, row.welch_hf) == (classic.rmssd_ms, classic.welch.hf)
    assert (row.short_ar_p, row.short_ar_tp) == (classic.short_ar.p, classic.short_ar.powers.tp)


def test_arch_engine_gives_the_same_row(short_rr_ms):
    ours, theirs = vars(measure(short_rr_ms)), vars(measure(short_rr_ms, engine="arch"))
    assert (ours.pop("engine"), theirs.pop("engine")) == ("numba", "arch")
    assert ours.pop("model_class") == theirs.pop("model_class") == "garch"
    assert ours == pytest.approx(theirs, rel=0.01, abs=2e-3, nan_ok=True)
    assert list(map(type, ours.values())) == list(map(type, theirs.values()))


def test_arch_takes_over_where_the_compiled_fit_fails(short_rr_ms, monkeypatch):
    expected = fit(short_rr_ms)
    monkeypatch.setattr(engine_numba, "NUMBA_ENGINE", engine_failing_on("garch"))
    result = fit(short_rr_ms)
    assert result.engine == "arch"
    assert (result.u, result.v) == pytest.approx((expected.u, expected.v), abs=1e-3)


def test_arch_engine_keeps_u_plus_v_at_most_one(least_squares_ar):
    growing = simulate(400, mean_ms=0, seed=1) * 1.01 ** np.arange(400)
    with engine_arch.library_context():
        result = engine_arch.fit_volatility(least_squares_ar(growing), "garch", starts={})
    assert 0.999 < result.u + result.v <= 1


def test_failed_egarch_costs_only_its_own_fields(short_rr_ms, monkeypatch):
    expected = measure(short_rr_ms)
    monkeypatch.setattr(engine_numba, "NUMBA_ENGINE", engine_failing_on("egarch"))
    row = measure(short_rr_ms)
    assert (row.engine, row.d, row.u, row.leverage) == ("numba", expected.d, expected.u, False)
    assert np.isnan(row.xi)


def test_unknown_engine_is_refused(short_rr_ms):
    with pytest.raises(ValueError, match="'gpu'"):
        fit(short_rr_ms, engine="gpu")


def test_autocorrelations_show_the_clustering_that_garch_removes(rr_ms):
    result = fit(rr_ms)
    acfs = result.autocorrelations(10)
    np.testing.assert_allclose(acfs.residuals, acf(result.residuals_ms, nlags=10)[1:], atol=1e-12)
    assert acfs.squared_residuals.mean() > acfs.limit > acfs.squared_shocks.mean()


def test_results_print_a_summary(rr_ms):
    result, egarch = fit(rr_ms), fit_egarch(rr_ms)
    assert str(result).startswith(f"ARFIMA({result.p}, {result.d:.2f}, 0)-GARCH(1, 1) on 1024 beats")
    assert f"{result.u_plus_v:.3f} ± {result.standard_errors().u_plus_v:.3f}" in str(result)
    assert f"{egarch.xi:.3f} ± {egarch.xi_se:.3f}" in str(egarch)
    assert f"LFn {fit_ar(rr_ms).powers.lfn:.2f}" in str(fit_ar(rr_ms))
    assert f"SDNN {rr_ms.std(ddof=1):.4g} ms" in str(classic_measures(rr_ms))
    assert "nan" not in str(fit(simulate(1024, d=0.5, seed=1)))


def test_fit_can_be_sent_to_another_process(rr_ms):
    result = fit(rr_ms)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
