"""A patient simulator: ECG, ICP and arterial pressure, with RR intervals from a chosen ARFIMA-GARCH model."""

from neurobeat_streaming.simulation.scenarios import SCENARIOS, Scenario
from neurobeat_streaming.simulation.simulator import Simulator
from neurobeat_streaming.simulation.wfdb_writer import write_record

__all__ = ["SCENARIOS", "Scenario", "Simulator", "write_record"]
