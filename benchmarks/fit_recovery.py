"""How well `fit` recovers simulated parameters: median errors, and how often the 95% intervals hold the truth.

python benchmarks/fit_recovery.py
"""

import numpy as np

from neurobeat_models import fit, fit_egarch, simulate

RUNS = 400
MEMORIES = (0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2)
SHORT_MEMORY = {
    "none": (),
    "AR(1) of 0.3": (0.3,),
    "AR(1) of -0.3": (-0.3,),
    "breathing every 4 beats": (0, -0.64),
    "wave every 10 beats": (1.29, -0.64),
}
VARIANCES = ((0, 0), (0.2, 0.3), (0.15, 0.65), (0.1, 0.8), (0.08, 0.9))


def draws(beats, **model):
    random = np.random.default_rng(1)
    return (simulate(beats, seed=random, **model) for _ in range(RUNS))


def cell(truth, pairs):
    """The median error, and the share of intervals that hold the truth among those that exist."""
    estimates, errors = np.array(pairs).T
    held = (np.abs(estimates - truth) <= 1.96 * errors)[np.isfinite(errors)]
    return f"{np.median(estimates) - truth:+.3f} ({held.mean():.0%})"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|")


def memory_row(name, beats, estimate="d"):
    def pairs(d):
        fits = map(fit, draws(beats, d=d, phi=SHORT_MEMORY[name], u=0.1, v=0.8))
        return [(getattr(each, estimate), getattr(each, f"{estimate}_se")) for each in fits]

    row(estimate, name, beats, *(cell(d, pairs(d)) for d in MEMORIES))


def persistence(u, v, beats):
    fits = list(map(fit, draws(beats, d=0.6, u=u, v=v)))
    if u == 0:
        return f"0 in {np.mean([each.u_plus_v == 0 for each in fits]):.0%}"
    return cell(u + v, [(each.u_plus_v, each.standard_errors().u_plus_v) for each in fits])


def leverage(xi):
    fits = [fit_egarch(rr_ms) for rr_ms in draws(2048, d=0.6, u=0.25, v=0.8, xi=xi)]
    found = np.mean([each.leverage for each in fits])
    return f"{cell(xi, [(each.xi, each.xi_se) for each in fits])}, significant in {found:.0%}"


def main():
    print(f"Median error (coverage of the 95% interval), {RUNS} simulated series a cell\n")
    row("Estimate", "Short memory", "Beats", *(f"d = {d}" for d in MEMORIES))
    memory_row("none", 1024)
    for name in SHORT_MEMORY:
        memory_row(name, 2048)
    memory_row("breathing every 4 beats", 2048, "d_vlf")
    print()
    row("Beats", *(f"u + v = {u + v:.2f}" for u, v in VARIANCES))
    for beats in (1024, 2048):
        row(beats, *(persistence(u, v, beats) for u, v in VARIANCES))
    print()
    for xi in (0, 0.05, 0.2):
        print(f"xi = {xi}: {leverage(xi)}")


if __name__ == "__main__":
    main()
