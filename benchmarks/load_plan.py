"""The plan of the load benchmark: what the beds post, and which post completes each window and alert."""

from dataclasses import dataclass, replace

import numpy as np
import orjson

from neurobeat_service.times import to_iso
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.simulation import SCENARIOS, Simulator

HISTORY_S = 1800
VARIANTS = 100
_VARIANT_OFFSET_S = 37


@dataclass
class LoadPlan:
    """One simulated recording. Each variant starts at a different second of it, with half an hour of ECG history."""

    seconds: list  # The chunks of each second.
    encoded: list  # The values of those chunks, as JSON.

    @classmethod
    def simulate(cls, live_s):
        """Simulate a recording that gives every variant its history and `live_s` seconds of live data."""
        total_s = HISTORY_S + live_s + VARIANTS * _VARIANT_OFFSET_S
        simulator = Simulator(SCENARIOS["plateau-waves"], span_s=total_s)
        seconds = [
            [replace(chunk, values=chunk.values.round(3)) for chunk in simulator.advance(1)] for _ in range(total_s)
        ]
        return cls(seconds, [[orjson.dumps(chunk.values.tolist()) for chunk in second] for second in seconds])

    def history(self, variant, origin_us):
        """Return the request body with a variant's ECG history, which ends at `origin_us`."""
        first = variant * _VARIANT_OFFSET_S
        values = b",".join(second[0][1:-1] for second in self.encoded[first : first + HISTORY_S])
        return b"[%s]" % _encode_chunk(
            self.seconds[0][0], to_iso(origin_us - HISTORY_S * SECOND_US).encode(), b"[%s]" % values
        )

    def post(self, variant, second, start):
        """Return the request body with one second of live data. `start` is its time, as encoded ISO text."""
        index = variant * _VARIANT_OFFSET_S + HISTORY_S + second
        return b"[%s]" % b",".join(
            [
                _encode_chunk(chunk, start, text)
                for chunk, text in zip(self.seconds[index], self.encoded[index], strict=True)
            ]
        )

    def completions(self, variant, live_s):
        """Return the second whose post completes each window and alert, keyed by kind and time from the origin."""
        monitor, first, found = BedMonitor(), variant * _VARIANT_OFFSET_S, {}
        ecg = np.concatenate([second[0].values for second in self.seconds[first : first + HISTORY_S]])
        monitor.push([replace(self.seconds[0][0], start_us=0, values=ecg)])
        for second in range(live_s):
            start_us = (HISTORY_S + second) * SECOND_US
            output = monitor.push(
                [replace(chunk, start_us=start_us) for chunk in self.seconds[first + HISTORY_S + second]]
            )
            completed = [("window", window.end_us) for window in output.windows]
            for kind, time_us in completed + [(alert.kind, alert.raised_us) for alert in output.alerts]:
                found.setdefault((kind, time_us - HISTORY_S * SECOND_US), second)
        return found


def _encode_chunk(template, start, values):
    return b'{"channel":"%s","start":"%s","rate":%d,"values":%s}' % (
        template.channel.encode(),
        start,
        template.rate_hz,
        values,
    )
