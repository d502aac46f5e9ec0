"""Measure how well `fit` recovers simulated parameters: the median error, and the coverage of the 95% intervals.

python benchmarks/fit_recovery.py
"""

import numpy as np

from neurobeat_models import fit, fit_egarch, simulate

RUNS = 400
D_VALUES = (0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2)
SHORT_MEMORY = {
    "none": (),
    "AR(1) of 0.3": (0.3,),
    "AR(1) of -0.3": (-0.3,),
    "breathing every 4 beats": (0, -0.64),
    "wave every 10 beats": (1.29, -0.64),
}
GARCH_PARAMS = ((0, 0), (0.2, 0.3), (0.15, 0.65), (0.1, 0.8), (0.08, 0.9))


def simulate_runs(beats, **model):
    random = np.random.default_rng(1)
    return (simulate(beats, seed=random, **model) for _ in range(RUNS))


def cell(truth, pairs):
    """Format the median error, and the coverage among the estimates that have a standard error."""
    estimates, errors = np.array(pairs).T
    covered = (np.abs(estimates - truth) <= 1.96 * errors)[np.isfinite(errors)]
    return f"{np.median(estimates) - truth:+.3f} ({covered.mean():.0%})"


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|")


def print_d_row(name, beats, estimate="d"):
    def pairs(d):
        fits = map(fit, simulate_runs(beats, d=d, phi=SHORT_MEMORY[name], u=0.1, v=0.8))
        return [(getattr(each, estimate), getattr(each, f"{estimate}_se")) for each in fits]

    print_row(estimate, name, beats, *(cell(d, pairs(d)) for d in D_VALUES))


def persistence(u, v, beats):
    fits = list(map(fit, simulate_runs(beats, d=0.6, u=u, v=v)))
    if u == 0:
        return f"0 in {np.mean([each.u_plus_v == 0 for each in fits]):.0%}"
    return cell(u + v, [(each.u_plus_v, each.standard_errors().u_plus_v) for each in fits])


def leverage(xi):
    fits = [fit_egarch(rr_ms) for rr_ms in simulate_runs(2048, d=0.6, u=0.25, v=0.8, xi=xi)]
    found = np.mean([each.leverage for each in fits])
    return f"{cell(xi, [(each.xi, each.xi_se) for each in fits])}, significant in {found:.0%}"


def main():
    print(f"Median error (coverage of the 95% interval), {RUNS} simulated series a cell\n")
    print_row("Estimate", "Short memory", "Beats", *(f"d = {d}" for d in D_VALUES))
    print_d_row("none", 1024)
    for name in SHORT_MEMORY:
        print_d_row(name, 2048)
    print_d_row("breathing every 4 beats", 2048, "d_vlf")
    print()
    print_row("Beats", *(f"u + v = {u + v:.2f}" for u, v in GARCH_PARAMS))
    for beats in (1024, 2048):
        print_row(beats, *(persistence(u, v, beats) for u, v in GARCH_PARAMS))
    print()
    for xi in (0, 0.05, 0.2):
        print(f"xi = {xi}: {leverage(xi)}")


if __name__ == "__main__":
    main()
