"""What the maker of a fixture notes, and the tests look for."""

import dataclasses
import importlib

from neurobeat_streaming.core import codec


def saved_classes():
    """For each class, its fields, and whether each must be given."""
    for module in ("transport.messages", "transport.admin", "transport.producer", "core.alerts.hrv"):
        importlib.import_module(f"neurobeat_streaming.{module}")
    return {
        name: {item.name: item.default is item.default_factory for item in dataclasses.fields(cls)}
        for name, cls in codec._classes.items()
        if cls.__module__.startswith("neurobeat_")
    }


def went_on(server, rest):
    """Once the work that was waiting is done, and the rest of the recording."""
    server.send("POST", "/beds/1/samples?simulated=true", rest)
    server.settle()
    windows, trends = server.items("/beds/1/windows"), server.items("/beds/1/trends")
    return {
        "beats": [window["beats"] for window in windows],
        "d": [window["d"] for window in windows],
        **{name: [row.get(name) for row in trends] for name in ("icp", "hr", "prx")},
    }
