"""Fault injection: a service that meets one fault of each kind still stores the right results."""

import random

from tests.support.faults import FAULTS, FaultRun
from tests.support.processes import neurobeat


def test_through_one_fault_of_each_kind_the_results_are_those_of_analyze(tmp_path):
    neurobeat("simulate", "plateau-waves", "--minutes", 180, "--out", tmp_path / "waves")
    neurobeat("analyze", tmp_path / "waves.hea", "--out", tmp_path / "out", "--no-studies")
    faults = random.Random(1).sample(FAULTS, len(FAULTS))
    recoveries = FaultRun(tmp_path, speed=50).run(faults, tmp_path / "waves.hea", tmp_path / "out", seed=1)
    assert len(recoveries) == len(FAULTS)
