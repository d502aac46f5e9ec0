"""Many simulated people, from true beat times and slow ICP, as files or straight through a command's job."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

from neurobeat_service.research.batch.manifest import Entry
from neurobeat_service.research.batch.runner import RecordingOutcome, facts_of
from neurobeat_service.research.cohort.compare import discrimination
from neurobeat_service.research.cohort.measure import Measuring
from neurobeat_service.research.cohort.paired import events_section, waves_section
from neurobeat_service.research.cohort.people import group_tests, grouped, people_of
from neurobeat_service.research.evaluate.command import evaluated
from neurobeat_service.research.evaluate.replay import Replay
from neurobeat_service.research.output import rows_of
from neurobeat_service.settings import Settings
from neurobeat_streaming.core.alerts.thresholds import DEFAULT_THRESHOLDS
from neurobeat_streaming.core.chunks import SECOND_US, BeatTimes, split_by_time
from neurobeat_streaming.simulation import SCENARIOS
from tests.support.subjects import HOUR_S, WAVES_ALONE, beats_of, icp_of

NOTHING_PLANTED = WAVES_ALONE, WAVES_ALONE
# The scenarios of the two groups, and the measure that each study should then find.
PLANTED = {
    "a higher d": ((WAVES_ALONE, WAVES_ALONE.adjusted(d=0.9)), {"groups": "d", "discrimination": "d"}),
    "waves": ((SCENARIOS["plateau-waves"],) * 2, {"wave periods": "sdnn_ms", "wave fits": "d"}),
    "a craniectomy": ((SCENARIOS["craniectomy"],) * 2, {"events": "d"}),
}


def outcome_of(job, scenario, hours, seed, **cells):
    chunks = [BeatTimes(np.rint(beats_of(scenario, hours, seed) * SECOND_US).astype(np.int64))]
    batches = [
        list(batch.values()) for batch in split_by_time([*chunks, icp_of(scenario, hours, seed)], 3600 * SECOND_US)
    ]
    facts = {"format": "", "has_clock": False, "start_us": 0, "duration_us": hours * HOUR_S * SECOND_US}
    recording = SimpleNamespace(**facts, simulated=True, notes=[], marks=(), batches=lambda: batches)
    entry = Entry(str(seed), Path(), (), **{"person": f"P{seed}"} | cells)
    return RecordingOutcome(entry, facts_of(recording) | job.run(recording, entry, Settings()))


def simulated_people(scenarios, trial=0):
    """Two groups of five, for 2 h each, with an event halfway."""
    return people_of(
        [
            outcome_of(
                Measuring("fixed"), scenarios[k % 2], 2, 10 * trial + k, group="ab"[k % 2], events="operation=1h"
            )
            for k in range(10)
        ]
    )


def findings(people):
    """For each study, the measures of the rhythm that it finds at 5%. Fails if it could make no test."""
    values, waves = grouped(people), rows_of(waves_section(people).tables[-1])
    scores = [row | {"measure": row["measures"]} for row in rows_of(discrimination({"all": values["all"]}))]
    studies = {
        "groups": ("q", rows_of(group_tests(values))),
        "discrimination": ("p", [row for row in scores if row["measure"] == "d"]),
        "wave periods": ("q", [row for row in waves if row["measure"] != "icp"]),
        "wave fits": ("p_bonferroni", [row for row in waves if row["measure"] in ("d", "u_plus_v")]),
        "events": ("q", rows_of(events_section(people).tables[1])),
    }
    made = {
        study: [(row["measure"], row[p]) for row in rows if row[p] is not None] for study, (p, rows) in studies.items()
    }
    assert all(tests for study, tests in made.items() if not study.startswith("wave") or waves), made
    return {study: {measure for measure, p in tests if p < 0.05} for study, tests in made.items()}


def warned_people(count, hours):
    """Their rhythm changes 25 min before each plateau wave."""
    return [outcome_of(Replay(22, 300), SCENARIOS["early-warning"], hours, seed) for seed in range(count)]


def evaluation_of(outcomes, listed=None):
    return evaluated(outcomes, listed, DEFAULT_THRESHOLDS, HOUR_S, seed=0)


def shifted(outcomes, seed):
    """Each person's episodes, moved on by a random time and round from the end."""
    random, listed = np.random.default_rng([seed, 1]), {}
    for index, outcome in enumerate(outcomes):
        length_s, spans = outcome.result["duration_us"] / SECOND_US, np.array(outcome.result["episodes"])
        onsets_s = (spans[:, :1] + random.uniform(0, length_s)) % length_s
        listed[index] = (spans - spans[:, :1] + onsets_s).tolist()
    return listed


def write_person(stem, scenario, hours, seed):
    """As an RR list and a table of ICP, which a manifest names as STEM-*."""
    np.savetxt(f"{stem}-rr.txt", 1000 * np.diff(beats_of(scenario, hours, seed), prepend=0), "%.2f")
    icp = icp_of(scenario, hours, seed).values
    np.savetxt(f"{stem}-icp.csv", np.c_[10 * np.arange(len(icp)), icp], "%.2f", ",", header="time_s,icp", comments="")
