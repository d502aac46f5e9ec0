"""Sends a recording to a service as if it came from a bed."""

import time
from collections.abc import Callable

from neurobeat_service.sender import Sender
from neurobeat_streaming.core.chunks import SECOND_US, in_stretches
from neurobeat_streaming.core.trends.grid import STEP_US
from neurobeat_streaming.readers import Recording


def shift_to_now_us(recording: Recording, speed: float, now_us: int) -> int:
    """Moves a recording so that its end is sent as it falls due, and nothing is stamped in the future.

    By whole steps, so that its 10 s means are those of `analyze`.
    """
    lead_us = round(recording.duration_us * max(1 - 1 / speed, 0))
    return (now_us - lead_us - recording.start_us) // STEP_US * STEP_US


def replay(
    recording: Recording, sender: Sender, bed: str, *, speed: float, shift_us: int, progress: Callable[[float], object]
) -> None:
    """`speed` may be infinite. `progress` is told the seconds of the recording sent so far."""
    began = time.monotonic()
    for batch in recording.batches():
        for stretch in in_stretches(batch, round(min(max(speed, 1), 86_400) * SECOND_US)):
            piece = list(stretch.values())
            sent_s = (max(chunk.reached_us for chunk in piece) - recording.start_us) / SECOND_US
            time.sleep(max(began + sent_s / speed - time.monotonic(), 0))
            sender.send(bed, [chunk.delayed(shift_us) for chunk in piece], simulated=recording.simulated)
            progress(sent_s)
    sender.send(bed, [], simulated=recording.simulated, final=True)
