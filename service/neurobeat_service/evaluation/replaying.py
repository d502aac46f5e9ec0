"""What `evaluate` keeps of one recording. Listed episodes and the horizon play no part, and can change freely."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neurobeat_service.cohort.manifest import Entry
from neurobeat_service.evaluation.matching import merged
from neurobeat_service.evaluation.rules import SWEEPS, can_run, level_alerts, replayed, swept
from neurobeat_service.evaluation.tracing import trace_of
from neurobeat_service.settings import Settings
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.alerts.counting import LONGEST_GAP_US
from neurobeat_streaming.core.alerts.levels import Condition, Rule
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.trends.grid import STEP_US
from neurobeat_streaming.readers import Recording


@dataclass(frozen=True)
class Replay:
    """An episode is ICP above `episode_mmhg` for `episode_s`, counted as the alerts count time."""

    episode_mmhg: float
    episode_s: int

    def depends_on(self, entry: Entry) -> None:
        return None

    def also_reads(self, entry: Entry) -> Sequence[Path]:
        return ()

    def run(self, recording: Recording, entry: Entry, settings: Settings) -> dict[str, Any]:
        """Every span is a start and an end, in seconds from the start of the recording."""
        trace, limits = trace_of(recording, settings), Thresholds(**settings.thresholds)
        end_us = max(trace.steps_us, default=recording.start_us)
        episode = Rule("icp_high", "icp", Condition("above", self.episode_mmhg, self.episode_s))

        def seconds(spans_us: Any) -> Any:
            return (np.array(spans_us, np.int64).reshape(-1, 2) - recording.start_us) / SECOND_US

        def covered(steps_us: list[int]) -> Any:
            return merged(seconds([(us - STEP_US, us) for us in steps_us]), LONGEST_GAP_US / SECOND_US).tolist()

        def in_force(alerts: list[Alert]) -> Any:
            return seconds([(alert.raised_us, alert.ended_us or max(end_us, alert.raised_us)) for alert in alerts])

        # The rule takes a while to be sure that an episode is over.
        episodes_us = [
            (found.onset_us, found.ended_us - episode.clear_s * SECOND_US if found.ended_us else end_us)
            for found in level_alerts(episode, trace)
        ]
        return {
            "with_icp": covered([mean.end_us for mean in trace.means["icp"]]),
            "with_data": covered(list(trace.steps_us)),
            "episodes": seconds(episodes_us).tolist(),
            "alerts": [
                [kind, value, in_force(replayed(kind, moved, trace)).tolist()]
                for kind in SWEEPS
                if can_run(kind, trace)
                for value, moved in swept(kind, limits).items()
            ],
        }
