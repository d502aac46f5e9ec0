"""Feeds a ward of simulated patients through the service's own ingest."""

import threading
from collections.abc import Callable

from neurobeat_service.sender import Sender
from neurobeat_service.times import now_us, to_iso
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.simulation import SCENARIOS, Simulator

HISTORY_S = 3 * 3600
_LONGEST_POST_S = 600
_STORIES = ("stable", "plateau-waves", "craniectomy", "fading-volatility", "atrial-fibrillation", "lead-off")
_BEDS = {f"sim{number}": story for number, story in enumerate(_STORIES, 1)}


def feed_ward(sender: Sender, stop: threading.Event, progress: Callable[[float], object]) -> None:
    """Send the history, then each second as it passes, until stopped. `progress` is told the seconds sent."""
    start_us = (now_us() // SECOND_US - HISTORY_S) * SECOND_US
    simulators = {
        bed: Simulator(SCENARIOS[story], seed=seed, start_us=start_us, span_s=HISTORY_S, pressure_rate_hz=50)
        for seed, (bed, story) in enumerate(_BEDS.items(), 1)
    }
    sent_s = 0
    while not stop.is_set():
        due_s = min((now_us() - start_us) // SECOND_US - sent_s, _LONGEST_POST_S)
        if due_s <= 0:
            stop.wait(0.2)
            continue
        for bed, simulator in simulators.items():
            sender.send(bed, simulator.advance(due_s), simulated=True)
        if not sent_s:
            _admit(sender, start_us)
        sent_s += due_s
        progress(sent_s)


def _admit(sender: Sender, start_us: int) -> None:
    """After the first data, which is what marks a stay as simulated."""
    for bed, story in _BEDS.items():
        sender.post(f"/beds/{bed}/admit", {"existing": "keep", "label": story.replace("-", " ").capitalize()})
        if story == "craniectomy":
            sender.post(f"/beds/{bed}/events", {"kind": story, "time": to_iso(start_us + HISTORY_S // 2 * SECOND_US)})
