"""What the load's beds will post, and which post completes each window and alert."""

from dataclasses import dataclass, replace

import numpy as np
import orjson

from neurobeat_service.times import to_iso
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.simulation import SCENARIOS, Simulator

HISTORY_S = 1800
STORIES = 100
_APART_S = 37


@dataclass
class Script:
    """One simulated recording. Each story enters it at another second, after half an hour of ECG alone."""

    seconds: list
    encoded: list

    @classmethod
    def lasting(cls, live_s):
        total_s = HISTORY_S + live_s + STORIES * _APART_S
        simulator = Simulator(SCENARIOS["plateau-waves"], span_s=total_s)
        seconds = [[replace(one, values=one.values.round(3)) for one in simulator.advance(1)] for _ in range(total_s)]
        return cls(seconds, [[orjson.dumps(one.values.tolist()) for one in second] for second in seconds])

    def history(self, story, origin_us):
        first = story * _APART_S
        values = b",".join(second[0][1:-1] for second in self.encoded[first : first + HISTORY_S])
        return b"[%s]" % _chunk(
            self.seconds[0][0], to_iso(origin_us - HISTORY_S * SECOND_US).encode(), b"[%s]" % values
        )

    def post(self, story, second, start):
        at = story * _APART_S + HISTORY_S + second
        return b"[%s]" % b",".join(
            [_chunk(one, start, text) for one, text in zip(self.seconds[at], self.encoded[at], strict=True)]
        )

    def completions(self, story, live_s):
        """The second whose post completes each, by kind and by time from the origin. The same signal code says so."""
        monitor, first, found = BedMonitor(), story * _APART_S, {}
        ecg = np.concatenate([second[0].values for second in self.seconds[first : first + HISTORY_S]])
        monitor.push([replace(self.seconds[0][0], start_us=0, values=ecg)])
        for second in range(live_s):
            start_us = (HISTORY_S + second) * SECOND_US
            findings = monitor.push(
                [replace(one, start_us=start_us) for one in self.seconds[first + HISTORY_S + second]]
            )
            named = [("window", window.end_us) for window in findings.windows]
            for kind, time_us in named + [(alert.kind, alert.raised_us) for alert in findings.alerts]:
                found.setdefault((kind, time_us - HISTORY_S * SECOND_US), second)
        return found


def _chunk(like, start, values):
    return b'{"channel":"%s","start":"%s","rate":%d,"values":%s}' % (like.channel.encode(), start, like.rate_hz, values)
