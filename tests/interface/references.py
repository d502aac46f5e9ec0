"""The public interface as plain data, so that each release can be compared with the earlier ones.

To record a new release, run `python -m tests.interface.references tests/interface/release-N.zip`. The file of an
earlier release is never made again.
"""

import dataclasses
import importlib
import inspect
import json
import sys
import tempfile
from pathlib import Path
from typing import get_args
from zipfile import ZIP_LZMA, ZipFile

import typer

from neurobeat_service.cli import app
from neurobeat_service.settings import Settings
from neurobeat_streaming.core.codec import dump
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from tests.support.processes import neurobeat, serving

PUBLIC_PACKAGES = (
    "neurobeat_models",
    "neurobeat_streaming",
    "neurobeat_streaming.core.trends",
    "neurobeat_streaming.readers",
    "neurobeat_streaming.simulation",
)
ANALYZED_SCENARIOS = ("plateau-waves", "lead-off")
TABLES = ("beats.csv", "windows.csv", "trends.csv", "alerts.csv")
_PROSE = {"description", "summary", "title", "examples", "info"}


def python_facts():
    """One line for each exported name, and for each of its parameters, fields and methods."""
    for package in map(importlib.import_module, PUBLIC_PACKAGES):
        for name in package.__all__:
            yield from _object_facts(f"{package.__name__}.{name}", getattr(package, name))


def _object_facts(path, value):
    yield path
    if inspect.isclass(value):
        fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        for name in {*fields, *vars(value)}:
            if not name.startswith("_"):
                member = getattr(value, name, None)
                yield from _object_facts(f"{path}.{name}", member if inspect.isfunction(member) else None)
        value = value.__init__
    if inspect.isfunction(value):
        for position, parameter in enumerate(inspect.signature(value).parameters.values()):
            place = "by keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"at {position}"
            yield f"{path}({parameter.name}) {place}"
            if isinstance(parameter.default, bool | int | float | str | None):
                yield f"{path}({parameter.name}) = {parameter.default!r}"


def command_facts():
    """One line for each command, flag, argument, default value and setting."""
    yield from _command_facts("neurobeat", typer.main.get_command(app))
    for name, field in Settings.model_fields.items():
        yield f"setting {name} = {field.default!r}"


def _command_facts(path, command):
    yield path
    for position, parameter in enumerate(command.params):
        is_flag = parameter.param_type_name == "option"
        for name in [*parameter.opts, *parameter.secondary_opts] if is_flag else [f"argument {position}"]:
            yield f"{path} {name}: required {parameter.required}, default {parameter.default}"
            for choice in _choices(parameter.type_descriptor.annotation):
                yield f"{path} {name} {choice}"
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _command_facts(f"{path} {name}", subcommand)


def _choices(annotation):
    for argument in get_args(annotation):
        yield from [argument] if isinstance(argument, str) else _choices(argument)


def http_facts(folder):
    """One line for each value in /openapi.json, apart from its prose."""
    with serving(folder, "--no-workers", ready=False) as server:
        document = server.api.get(f"{server.url}/openapi.json").raise_for_status().json()
    return _json_facts("", document)


def _json_facts(path, value):
    if isinstance(value, dict):
        for key, item in value.items():
            if path.endswith(" properties") or key not in _PROSE:
                yield from _json_facts(f"{path} {key}", item)
        for name in value.get("properties", ()):
            if name not in value.get("required", ()):
                yield f"{path} optional {name}"
    elif isinstance(value, list):
        for item in value:
            is_parameter = isinstance(item, dict) and "name" in item
            yield from _json_facts(f"{path} {item['name']}" if is_parameter else path, item)
    else:
        yield f"{path} {json.dumps(value)}".strip()


def analyzed_tables(scenario, folder):
    """The text of the tables that `analyze` writes for a simulated recording."""
    neurobeat("simulate", scenario, "--minutes", 45, "--out", folder / scenario)
    neurobeat("analyze", folder / f"{scenario}.hea", "--out", folder / f"{scenario}-out")
    return {name: (folder / f"{scenario}-out" / name).read_text() for name in TABLES}


def monitor_state():
    """The saved state of a monitor that is in the middle of a plateau wave."""
    simulator, monitor = Simulator(SCENARIOS["plateau-waves"]), BedMonitor()
    for _ in range(260):
        monitor.push(simulator.advance(7))
    return dump(monitor)


def record(target, folder):
    with ZipFile(target, "x", ZIP_LZMA) as archive:
        for name, facts in {"python": python_facts(), "commands": command_facts(), "http": http_facts(folder)}.items():
            archive.writestr(f"{name}.txt", "\n".join(sorted(set(facts))))
        for scenario in ANALYZED_SCENARIOS:
            for name, text in analyzed_tables(scenario, folder).items():
                archive.writestr(f"{scenario}/{name}", text)
        archive.writestr("monitor.bin", monitor_state())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        record(sys.argv[1], Path(scratch))
