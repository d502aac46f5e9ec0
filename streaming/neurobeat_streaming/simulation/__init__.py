"""Simulated patients: ECG, ICP and arterial pressure whose RR intervals follow a chosen ARFIMA-GARCH."""

from neurobeat_streaming.simulation.record import write_record
from neurobeat_streaming.simulation.scenarios import SCENARIOS, Scenario
from neurobeat_streaming.simulation.simulator import Simulator

__all__ = ["SCENARIOS", "Scenario", "Simulator", "write_record"]
