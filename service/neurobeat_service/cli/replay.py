"""Replay: sending a recording to a running service, paced as if it came from a bedside monitor."""

import time
from collections.abc import Callable

from neurobeat_service.cli.client import SampleSender
from neurobeat_streaming.core.chunks import DAY_US, SECOND_US, split_by_time
from neurobeat_streaming.core.trends.grid import EPOCH_US
from neurobeat_streaming.readers import Recording

_MAX_POST_S = DAY_US // SECOND_US


def send_recording(
    recording: Recording,
    sender: SampleSender,
    bed: str,
    *,
    speed: float,
    shift_us: int,
    progress: Callable[[float], object],
) -> None:
    """Send a recording to a bed at `speed` times real time, with `shift_us` added to its times.

    `speed` may be infinite. `progress` is called with the seconds of the recording that have been sent.
    """
    # One post holds what falls due in a second, and at least one second of signal.
    post_s = min(max(speed, 1), _MAX_POST_S)
    started_s = time.monotonic()
    for batch in recording.batches():
        for post in split_by_time(batch, round(post_s * SECOND_US)):
            chunks = list(post.values())
            reached_us = max(chunk.reached_us for chunk in chunks)
            sent_s = (reached_us - recording.start_us) / SECOND_US
            due_s = started_s + sent_s / speed
            time.sleep(max(due_s - time.monotonic(), 0))
            sender.send(bed, [chunk.delayed(shift_us) for chunk in chunks], simulated=recording.simulated)
            progress(sent_s)
    sender.send(bed, [], simulated=recording.simulated, final=True)


def shift_to_now_us(recording: Recording, speed: float, now_us: int) -> int:
    """Compute the time shift that gives a recording's last sample the time at which it is due to be sent.

    No sample then has a time in the future. The shift is a whole number of epochs, so that the 10 s means are the same
    as those of `analyze`.
    """
    lead_us = round(recording.duration_us * max(1 - 1 / speed, 0))
    return (now_us - lead_us - recording.start_us) // EPOCH_US * EPOCH_US
