"""The demo's ward: simulated patients whose signals are posted to the service like those of real beds."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from neurobeat_service.cli.client import SampleSender
from neurobeat_service.cli.console import print_line, progress_bar
from neurobeat_service.cli.supervisor import Supervisor
from neurobeat_service.times import now_us, to_iso
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.simulation import SCENARIOS, Simulator

_HISTORY_H = 3
_HISTORY_S = _HISTORY_H * 3600
_MAX_POST_S = 600
_POLL_S = 0.2
_PRESSURE_RATE_HZ = 50
_SCENARIO_BY_BED = {
    "sim1": "stable",
    "sim2": "plateau-waves",
    "sim3": "craniectomy",
    "sim4": "fading-volatility",
    "sim5": "atrial-fibrillation",
    "sim6": "lead-off",
}


def run_demo_ward(supervisor: Supervisor, token: str) -> None:
    """Feed the simulated beds from a thread, and supervise the service from this one, until it is told to stop."""
    sent_s = 0.0

    def record_progress(seconds: float) -> None:
        nonlocal sent_s
        sent_s = seconds

    with closing(SampleSender(supervisor.url, token)) as sender, ThreadPoolExecutor(1) as pool:
        feed = pool.submit(_feed_beds, sender, supervisor.stop, record_progress)
        try:
            with progress_bar("Sending history", _HISTORY_S) as progress:
                while sent_s < _HISTORY_S and not feed.done() and supervisor.poll():
                    progress(sent_s)
            if sent_s >= _HISTORY_S:
                print_line(f"{_HISTORY_H} h of history have been sent, and the beds are now live.")
            while not feed.done() and supervisor.poll():
                pass
        finally:
            supervisor.stop.set()
        feed.result()


def _feed_beds(sender: SampleSender, stop: threading.Event, progress: Callable[[float], object]) -> None:
    """Send the history, and then each second as it passes. `progress` is called with the seconds sent so far."""
    start_us = (now_us() // SECOND_US - _HISTORY_S) * SECOND_US
    simulators = {
        bed: Simulator(
            SCENARIOS[scenario], seed=seed, start_us=start_us, span_s=_HISTORY_S, pressure_rate_hz=_PRESSURE_RATE_HZ
        )
        for seed, (bed, scenario) in enumerate(_SCENARIO_BY_BED.items(), 1)
    }
    sent_s = 0
    while not stop.is_set():
        elapsed_s = (now_us() - start_us) // SECOND_US
        due_s = min(elapsed_s - sent_s, _MAX_POST_S)
        if due_s <= 0:
            stop.wait(_POLL_S)
            continue
        for bed, simulator in simulators.items():
            sender.send(bed, simulator.advance(due_s), simulated=True)
        # Admission follows the first data, because it is the data that marks a stay as simulated.
        if sent_s == 0:
            _admit_patients(sender, start_us)
        sent_s += due_s
        progress(sent_s)


def _admit_patients(sender: SampleSender, start_us: int) -> None:
    """Label each stay with its scenario, and mark the craniectomy, which is halfway through the history."""
    for bed, scenario in _SCENARIO_BY_BED.items():
        label = scenario.replace("-", " ").capitalize()
        sender.post(f"/beds/{bed}/admit", {"existing": "keep", "label": label})
        if scenario == "craniectomy":
            halfway_us = start_us + _HISTORY_S // 2 * SECOND_US
            sender.post(f"/beds/{bed}/events", {"kind": "craniectomy", "time": to_iso(halfway_us)})
