"""The values that `make` records in a fixture, and that the tests compare with it."""

import dataclasses
import importlib

from neurobeat_streaming.core import codec


def saved_classes():
    """Return the fields of each saved class, with whether each field is required."""
    for module in ("transport.messages", "transport.admin", "transport.producer", "core.alerts.hrv"):
        importlib.import_module(f"neurobeat_streaming.{module}")
    return {
        name: {item.name: item.default is item.default_factory for item in dataclasses.fields(cls)}
        for name, cls in codec._classes.items()
        if cls.__module__.startswith("neurobeat_")
    }


def resume_recording(server, rest):
    """Post the rest of the recording, wait until it is stored, and return the bed's windows and trends."""
    server.send("POST", "/beds/1/samples?simulated=true", rest)
    server.settle()
    windows, trends = server.items("/beds/1/windows"), server.items("/beds/1/trends")
    return {
        "beats": [window["beats"] for window in windows],
        "d": [window["d"] for window in windows],
        **{name: [row.get(name) for row in trends] for name in ("icp", "hr", "prx")},
    }
