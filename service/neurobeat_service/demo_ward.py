"""Feeds a ward of simulated patients through the service's own ingest."""

import threading
from collections.abc import Callable

from neurobeat_service.sender import Sender
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.simulation import SCENARIOS, Simulator

HISTORY_S = 3 * 3600
_LONGEST_POST_S = 600


def feed_ward(sender: Sender, stop: threading.Event, progress: Callable[[float], object]) -> None:
    """Send the history, then each second as it passes, until stopped. `progress` is told the seconds sent."""
    start_us = (now_us() // SECOND_US - HISTORY_S) * SECOND_US
    beds = {
        f"sim{number}-{name}": Simulator(
            scenario, seed=number, start_us=start_us, span_s=HISTORY_S, pressure_rate_hz=50
        )
        for number, (name, scenario) in enumerate(SCENARIOS.items(), 1)
    }
    sent_s = 0
    while not stop.is_set():
        due_s = min((now_us() - start_us) // SECOND_US - sent_s, _LONGEST_POST_S)
        if due_s <= 0:
            stop.wait(0.2)
            continue
        for bed, simulator in beds.items():
            sender.send(bed, simulator.advance(due_s), simulated=True)
        sent_s += due_s
        progress(sent_s)
