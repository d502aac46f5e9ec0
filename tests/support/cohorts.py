"""Simulated cohorts, made from exact beat times and ICP trends, as files or as the results of a batch job."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

from neurobeat_service.research.batch.manifest import ManifestEntry
from neurobeat_service.research.batch.runner import RecordingOutcome, recording_metadata
from neurobeat_service.research.cohort.compare import group_tests_table
from neurobeat_service.research.cohort.discrimination import discrimination_table
from neurobeat_service.research.cohort.measure import CohortJob
from neurobeat_service.research.cohort.paired import events_section, waves_section
from neurobeat_service.research.cohort.people import collect_group_values, collect_people
from neurobeat_service.research.evaluate.evaluation import score_archive
from neurobeat_service.research.evaluate.replay import ReplayJob
from neurobeat_service.research.output import table_rows
from neurobeat_service.settings import Settings
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, split_by_time
from neurobeat_streaming.simulation import SCENARIOS
from tests.support.patients import HOUR_S, ICP_WAVES_ONLY, simulated_beats_s, simulated_icp

NULL_SCENARIOS = ICP_WAVES_ONLY, ICP_WAVES_ONLY
# The scenarios of the two groups, and the measure that each study should then find.
PLANTED_EFFECTS = {
    "a higher d": ((ICP_WAVES_ONLY, ICP_WAVES_ONLY.adjusted(d=0.9)), {"groups": "d", "discrimination": "d"}),
    "waves": ((SCENARIOS["plateau-waves"],) * 2, {"wave periods": "sdnn_ms", "wave fits": "d"}),
    "a craniectomy": ((SCENARIOS["craniectomy"],) * 2, {"events": "d"}),
}


def run_job(job, scenario, hours, seed, **cells):
    """Run a batch job on one simulated person. `cells` are fields of the person's manifest entry."""
    chunks = [BeatTimes(np.rint(simulated_beats_s(scenario, hours, seed) * SECOND_US).astype(np.int64))]
    batches = [
        list(batch.values())
        for batch in split_by_time([*chunks, simulated_icp(scenario, hours, seed)], 3600 * SECOND_US)
    ]
    metadata = {"format": "", "has_clock": False, "start_us": 0, "duration_us": hours * HOUR_S * SECOND_US}
    recording = SimpleNamespace(**metadata, simulated=True, notes=[], marks=(), batches=lambda: batches)
    entry = ManifestEntry(str(seed), Path(), (), **{"person": f"P{seed}"} | cells)
    return RecordingOutcome(entry, recording_metadata(recording) | job.run(recording, entry, Settings()))


def simulated_people(scenarios, trial=0):
    """Simulate two groups of five people, for 2 h each, with an event halfway."""
    return collect_people(
        [
            run_job(CohortJob("fixed"), scenarios[k % 2], 2, 10 * trial + k, group="ab"[k % 2], events="operation=1h")
            for k in range(10)
        ]
    )


def significant_measures(people):
    """Return the HRV measures that are significant at 5% in each study. Fails if a study could make no test."""
    values, waves = collect_group_values(people), table_rows(waves_section(people).tables[-1])
    scores = [row | {"measure": row["measures"]} for row in table_rows(discrimination_table({"all": values["all"]}))]
    studies = {
        "groups": ("q", table_rows(group_tests_table(values))),
        "discrimination": ("p", [row for row in scores if row["measure"] == "d"]),
        "wave periods": ("q", [row for row in waves if row["measure"] != "icp"]),
        "wave fits": ("p_bonferroni", [row for row in waves if row["measure"] in ("d", "u_plus_v")]),
        "events": ("q", table_rows(events_section(people).tables[1])),
    }
    p_values = {
        study: [(row["measure"], row[p]) for row in rows if row[p] is not None] for study, (p, rows) in studies.items()
    }
    assert all(tests for study, tests in p_values.items() if not study.startswith("wave") or waves), p_values
    return {study: {measure for measure, p in tests if p < 0.05} for study, tests in p_values.items()}


def early_warning_outcomes(count, hours):
    """Replay the rules on people whose HRV changes 25 min before each plateau wave."""
    return [run_job(ReplayJob(22, 300), SCENARIOS["early-warning"], hours, seed) for seed in range(count)]


def evaluate_outcomes(outcomes, listed=None):
    return score_archive(outcomes, listed, DEFAULT_THRESHOLDS, HOUR_S, seed=0)


def shifted_episodes(outcomes, seed):
    """Shift each person's episodes by a random time, wrapping around at the end."""
    random, listed = np.random.default_rng([seed, 1]), {}
    for index, outcome in enumerate(outcomes):
        length_s, spans = outcome.result["duration_us"] / SECOND_US, np.array(outcome.result["episodes"])
        onsets_s = (spans[:, :1] + random.uniform(0, length_s)) % length_s
        listed[index] = (spans - spans[:, :1] + onsets_s).tolist()
    return listed


def write_person(stem, scenario, hours, seed):
    """Write a person as an RR list and a table of ICP, which a manifest can name as STEM-*."""
    np.savetxt(f"{stem}-rr.txt", 1000 * np.diff(simulated_beats_s(scenario, hours, seed), prepend=0), "%.2f")
    icp = simulated_icp(scenario, hours, seed).values
    np.savetxt(f"{stem}-icp.csv", np.c_[10 * np.arange(len(icp)), icp], "%.2f", ",", header="time_s,icp", comments="")
