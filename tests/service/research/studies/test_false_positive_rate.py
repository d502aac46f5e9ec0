"""With nothing planted, no study finds more than its stated 5%. `benchmarks/studies.py` counts many more cases."""

from dataclasses import replace

import numpy as np
from scipy import stats

from neurobeat_service.research.events import MarkedEvent
from neurobeat_service.research.studies.before_after import COMPARED_MEASURES
from neurobeat_service.research.windows import MODEL_PREFIXES, measure_values
from neurobeat_service.trend_table import TrendTable
from neurobeat_streaming.core.chunks import HOUR_US, MINUTE_US
from neurobeat_streaming.core.window_fit import WindowFit
from tests.support.patients import (
    HOUR_S,
    ICP_WAVES_ONLY,
    drift,
    has_finding,
    make_patient,
    simulated_patient,
    study_patient,
)

_HOP_US, _HOPS_A_WINDOW, _WINDOWS = 6 * MINUTE_US, 4, 240


def is_within_chance(found):
    return stats.binomtest(sum(found), len(found), 0.05, alternative="greater").pvalue > 0.05


def drifting_windows(random, empty):
    """A day of overlapping windows, in which each measure and ICP wander apart and forget in about 2 h."""
    names = [prefix + name for prefix in MODEL_PREFIXES.values() for name in COMPARED_MEASURES]
    overlap = np.ones(_HOPS_A_WINDOW) / _HOPS_A_WINDOW
    values = [np.convolve(drift(random, _WINDOWS, 0.95, noise=1), overlap, "same") for _ in names]
    rows = [dict(zip(names, row, strict=True)) for row in (0.65 * np.exp(0.2 * np.transpose(values))).tolist()]
    windows = [
        WindowFit(k * _HOP_US, (k + _HOPS_A_WINDOW) * _HOP_US, 2048, 0, None, row | {"valid": True, "p": 9, "ar_p": 9})
        for k, row in enumerate(rows)
    ]
    icp = np.repeat(15 + 3 * drift(random, _WINDOWS, 0.95), 36)
    means = TrendTable.from_series({"icp": (10**7 * np.arange(1, len(icp) + 1), icp)})
    return replace(
        empty, windows=windows, means=means, events=[MarkedEvent("1", "zero_flow", 12 * HOUR_US, 12 * HOUR_US)]
    )


def test_drift_and_overlap_that_fool_a_rank_test_do_not_fool_the_studies():
    random, empty = np.random.default_rng(0), make_patient()
    patients = [drifting_windows(random, empty) for _ in range(40)]
    halves = (np.split(np.array(measure_values(patient.windows, "d")), 2) for patient in patients)
    assert sum(stats.mannwhitneyu(*sides).pvalue < 0.05 for sides in halves) > 15
    changes = [study_patient("before_after", patient) for patient in patients]
    assert is_within_chance([has_finding(study) for study in changes])
    assert is_within_chance([has_finding(study, "correlations") for study in changes])
    assert is_within_chance([has_finding(study_patient("daily_volatility", patient)) for patient in patients])


def test_waves_and_marks_that_leave_the_heart_alone_give_no_findings():
    found = []
    for seed in range(4):
        patient = simulated_patient(ICP_WAVES_ONLY, 9, seed, [("zero_flow", 4.5 * HOUR_S)])
        found += [
            has_finding(study_patient(name, patient)) for name in ("plateau_waves", "before_after", "daily_volatility")
        ]
    assert is_within_chance(found)
