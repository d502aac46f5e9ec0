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

from neurobeat_models.serial_correlation import shift_p_value, slope_p_value
from neurobeat_streaming.simulation import SCENARIOS
from tests.support import patients
from tests.support.patients import (
    HOUR_S,
    has_finding,
    make_patient,
    simulated_beats_s,
    simulated_patient,
    study_patient,
    study_rows,
)

DATA = Path(os.environ.get("NEUROBEAT_TEST_DATA", "../shared/data"))
MIDWAY = [("craniectomy", 12 * HOUR_S), ("zero_flow", 12 * HOUR_S)]


def arrays(trials):
    """The tests alone, at 5%, on series with no change, beside the usual tests."""
    random = np.random.default_rng(0)
    for count in (10, 50):
        for persistence, noise in ((0, 0), (0.5, 0), (0.8, 0), (0.9, 0), (0.9, 1)):
            for _ in range(10 * trials):
                x, y = (patients.drift(random, 2 * count, persistence, noise) for _ in range(2))
                ranks, name = stats.rankdata([x[:count], y[:count]], axis=1), f"{count=} {persistence=} {noise=}"
                yield f"{name}: shift", shift_p_value(x[:count], x[count:]) < 0.05
                yield f"{name}: share", shift_p_value(x[:count] > 0, x[count:] > 0) < 0.05
                yield f"{name}: correlation", slope_p_value(*ranks) < 0.05
                yield f"{name}: Mann-Whitney", stats.mannwhitneyu(x[:count], x[count:]).pvalue < 0.05
                yield f"{name}: Spearman", stats.spearmanr(*ranks).pvalue < 0.05


def unplanted(trials):
    for seed in range(trials):
        steady = simulated_patient(patients.ICP_WAVES_ONLY, 24, seed, MIDWAY)
        yield "steady: plateau waves", has_finding(study_patient("plateau_waves", steady))
        yield (
            "steady: invalid windows",
            1 - study_rows(study_patient("model_quality", steady), "models")[0]["valid_share"],
        )
        yield from around_midway("steady", steady)
        drift = simulated_patient(patients.drifting(seed), 24, seed, MIDWAY)
        yield "drifting: waves found", bool(study_rows(study_patient("plateau_waves", drift), "waves"))
        yield from around_midway("drifting", drift)


def around_midway(label, patient):
    change = study_patient("before_after", patient, events=("craniectomy",))
    yield f"{label}: change", has_finding(change)
    if len(patient.channel("icp")[0]):
        yield f"{label}: correlation", has_finding(change, "correlations")
    yield f"{label}: volatility", has_finding(study_patient("daily_volatility", patient))


def planted(trials):
    for seed in range(trials):
        waves = study_patient("plateau_waves", simulated_patient(SCENARIOS["plateau-waves"], 8, seed))
        # With too few valid fits for a test, the effect counts as missed.
        for test in study_rows(waves, "tests"):
            yield f"planted: {test['measure']} in waves", bool(test["significant"])
        operated = make_patient(
            simulated_beats_s(SCENARIOS["craniectomy"], 48, seed), events=[("craniectomy", 24 * HOUR_S)]
        )
        change = study_patient("before_after", operated)
        for measure in ("d", "u_plus_v", "tp", "lf_hf"):
            yield f"planted: {measure} at craniectomy", has_finding(change, model="arfima", measure=measure)
        tied = study_patient(
            "before_after", simulated_patient(patients.drifting(seed, tied=True), 24, seed, MIDWAY[:1])
        )
        yield "planted: correlation", has_finding(tied, "correlations", model="arfima")
        calmed = make_patient(simulated_beats_s(patients.SUDDEN_VOLATILITY_LOSS, 24, seed), events=MIDWAY[1:])
        yield "planted: volatility", has_finding(study_patient("daily_volatility", calmed))
        echo = make_patient(patients.with_echo(simulated_beats_s(SCENARIOS["stable"], 6, seed)))
        yield (
            "planted: invalid windows",
            1 - study_rows(study_patient("model_quality", echo), "models")[0]["valid_share"],
        )


def real(trials):
    """Real beats, with simulated waves of ICP and marks that have nothing to do with them."""
    for seed, header in enumerate(sorted(DATA.glob("holter/*.hea"))[:trials]):
        labels = wfdb.rdann(str(header.with_suffix("")), "ecg")
        beats_s = np.unique(labels.sample[np.isin(labels.symbol, list("NVA"))]) / 128
        patient = make_patient(beats_s, patients.simulated_icp(patients.ICP_WAVES_ONLY, 24, seed), MIDWAY)
        change = study_patient("before_after", patient, events=("craniectomy",))
        tables = {
            "plateau waves": study_rows(study_patient("plateau_waves", patient), "tests"),
            "change": study_rows(change, "tests"),
            "correlation": study_rows(change, "correlations"),
            "volatility": study_rows(study_patient("daily_volatility", patient), "tests"),
        }
        for name, tests in tables.items():
            if any(test["p"] is not None for test in tests):
                yield f"real: {name}", any(test["significant"] for test in tests)
        for row in study_rows(study_patient("model_quality", patient), "models"):
            if row["fitted"]:
                yield f"real: valid {row['model']}", row["valid_share"]


def format_rate(outcomes):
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
            print(f"{label}: {format_rate(values)}", flush=True)
