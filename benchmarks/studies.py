"""How often each study finds an effect that was planted, and one that was not.

python -m benchmarks.studies [TRIALS] [arrays|unplanted|planted|real]...
"""

import os
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import wfdb
from scipy import stats

from neurobeat_models.serial_correlation import shift_p, slope_p
from neurobeat_streaming.simulation import SCENARIOS
from tests.support import subjects
from tests.support.subjects import HOUR_S, beats_of, finds, rows_of, simulated_subject, studied, subject_of

DATA = Path(os.environ.get("NEUROBEAT_TEST_DATA", "../shared/data"))
MIDWAY = [("craniectomy", 12 * HOUR_S), ("zero_flow", 12 * HOUR_S)]


def arrays(trials):
    """The tests alone, at 5%, on series with no change, beside the usual tests."""
    random = np.random.default_rng(0)
    for count in (10, 50):
        for persistence, noise in ((0, 0), (0.5, 0), (0.8, 0), (0.9, 0), (0.9, 1)):
            for _ in range(10 * trials):
                x, y = (subjects.drift(random, 2 * count, persistence, noise) for _ in range(2))
                ranks, name = stats.rankdata([x[:count], y[:count]], axis=1), f"{count=} {persistence=} {noise=}"
                yield f"{name}: shift", shift_p(x[:count], x[count:]) < 0.05
                yield f"{name}: share", shift_p(x[:count] > 0, x[count:] > 0) < 0.05
                yield f"{name}: correlation", slope_p(*ranks) < 0.05
                yield f"{name}: Mann-Whitney", stats.mannwhitneyu(x[:count], x[count:]).pvalue < 0.05
                yield f"{name}: Spearman", stats.spearmanr(*ranks).pvalue < 0.05


def unplanted(trials):
    for seed in range(trials):
        steady = simulated_subject(subjects.WAVES_ALONE, 24, seed, MIDWAY)
        yield "steady: plateau waves", finds(studied("plateau_waves", steady))
        yield "steady: invalid windows", 1 - rows_of(studied("model_quality", steady), "models")[0]["valid_share"]
        yield from around_midway("steady", steady)
        drift = simulated_subject(subjects.drifting(seed), 24, seed, MIDWAY)
        yield "drifting: waves found", bool(rows_of(studied("plateau_waves", drift), "waves"))
        yield from around_midway("drifting", drift)


def around_midway(label, subject):
    change = studied("before_after", subject, events=("craniectomy",))
    yield f"{label}: change", finds(change)
    if len(subject.channel("icp")[0]):
        yield f"{label}: correlation", finds(change, "correlations")
    yield f"{label}: volatility", finds(studied("daily_volatility", subject))


def planted(trials):
    for seed in range(trials):
        waves = studied("plateau_waves", simulated_subject(SCENARIOS["plateau-waves"], 8, seed))
        # With too few valid fits for a test, the effect counts as missed.
        for test in rows_of(waves, "tests"):
            yield f"planted: {test['measure']} in waves", bool(test["significant"])
        operated = subject_of(beats_of(SCENARIOS["craniectomy"], 48, seed), events=[("craniectomy", 24 * HOUR_S)])
        change = studied("before_after", operated)
        for measure in ("d", "u_plus_v", "tp", "lf_hf"):
            yield f"planted: {measure} at craniectomy", finds(change, model="arfima", measure=measure)
        tied = studied("before_after", simulated_subject(subjects.drifting(seed, tied=True), 24, seed, MIDWAY[:1]))
        yield "planted: correlation", finds(tied, "correlations", model="arfima")
        calmed = subject_of(beats_of(subjects.SUDDEN_CALM, 24, seed), events=MIDWAY[1:])
        yield "planted: volatility", finds(studied("daily_volatility", calmed))
        echo = subject_of(subjects.with_an_echo(beats_of(SCENARIOS["stable"], 6, seed)))
        yield "planted: invalid windows", 1 - rows_of(studied("model_quality", echo), "models")[0]["valid_share"]


def real(trials):
    """Real beats, with simulated waves of ICP and marks that have nothing to do with them."""
    for seed, header in enumerate(sorted(DATA.glob("holter/*.hea"))[:trials]):
        labels = wfdb.rdann(str(header.with_suffix("")), "ecg")
        beats_s = np.unique(labels.sample[np.isin(labels.symbol, list("NVA"))]) / 128
        subject = subject_of(beats_s, subjects.icp_of(subjects.WAVES_ALONE, 24, seed), MIDWAY)
        change = studied("before_after", subject, events=("craniectomy",))
        tables = {
            "plateau waves": rows_of(studied("plateau_waves", subject), "tests"),
            "change": rows_of(change, "tests"),
            "correlation": rows_of(change, "correlations"),
            "volatility": rows_of(studied("daily_volatility", subject), "tests"),
        }
        for name, tests in tables.items():
            if any(test["p"] is not None for test in tests):
                yield f"real: {name}", any(test["significant"] for test in tests)
        for row in rows_of(studied("model_quality", subject), "models"):
            if row["fitted"]:
                yield f"real: valid {row['model']}", row["valid_share"]


def described(outcomes):
    if isinstance(outcomes[0], float):
        return f"{np.mean(outcomes):.1%}, the mean of {len(outcomes)}"
    low, high = stats.binomtest(count := int(sum(outcomes)), len(outcomes)).proportion_ci()
    return f"{count} of {len(outcomes)}, {count / len(outcomes):.1%} (95% interval {low:.1%} to {high:.1%})"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (arrays, unplanted, planted, real)}
    for name in sys.argv[2:] or parts:
        outcomes = defaultdict(list)
        for label, outcome in parts[name](int(sys.argv[1]) if sys.argv[1:] else 30):
            outcomes[label].append(outcome)
        for label, values in outcomes.items():
            print(f"{label}: {described(values)}", flush=True)
