"""A program written against a release keeps working. A later version may add to the interface, and never takes away."""

import io
import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import msgpack
import numpy as np
import pytest
from pandas import read_csv
from pandas.testing import assert_frame_equal

from tests.interface import references


@pytest.fixture(params=sorted(Path(__file__).parent.glob("release-*.zip")), ids=lambda path: path.stem)
def release(request):
    with ZipFile(request.param) as archive:
        yield archive


def lost(release, name, facts):
    return sorted(set(release.read(name).decode().splitlines()) - set(facts))


def test_exported_names_keep_their_parameters_and_fields(release):
    assert lost(release, "python.txt", references.python_facts()) == []


def test_commands_keep_their_flags_and_settings_their_defaults(release):
    assert lost(release, "commands.txt", references.command_facts()) == []


def test_routes_keep_their_parameters_and_schemas(release, tmp_path):
    assert lost(release, "http.txt", references.http_facts(tmp_path)) == []


@pytest.mark.parametrize("scenario", references.ANALYZED_SCENARIOS)
def test_analyze_writes_the_same_columns_in_the_same_order_with_the_same_values(release, scenario, tmp_path):
    for name, text in references.analyzed_tables(scenario, tmp_path).items():
        expected, found = read_csv(release.open(f"{scenario}/{name}")), read_csv(io.StringIO(text))
        # A message is prose, and may be reworded.
        expected = expected.drop(columns="message", errors="ignore")
        released_columns = [column for column in found.columns if column in expected.columns]
        # Rounding differs between processors.
        assert_frame_equal(found[released_columns], expected, rtol=1e-3, atol=1e-3, obj=name)


def loaded_modules(module):
    script = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert module in loaded
    return set(loaded)


def decoded(data):
    """Saved data as plain values, read without the project's classes."""

    def extension(code, payload):
        parts = decoded(payload)
        return np.frombuffer(parts[2], parts[0]).reshape(parts[1]) if code == 1 else parts

    return msgpack.unpackb(data, ext_hook=extension, strict_map_key=False)


def assert_holds(found, expected, path):
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value, f"{path}.{key}")
    elif isinstance(expected, list):
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_holds(*pair, f"{path}[{index}]")
    elif np.asarray(expected).dtype.kind == "f":
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3, err_msg=path, strict=True)
    elif isinstance(expected, np.ndarray) and expected.dtype == np.int64:
        # A beat's time may round to the next microsecond.
        np.testing.assert_allclose(found, expected, rtol=0, atol=1, err_msg=path, strict=True)
    else:
        np.testing.assert_equal(found, expected, err_msg=path)


def test_a_monitor_saves_the_same_state_under_the_same_names(release):
    assert_holds(decoded(references.monitor_state()[1:]), decoded(release.read("monitor.bin")[1:]), "monitor")


@pytest.mark.parametrize(
    "module", ["neurobeat_service.api.app", "neurobeat_service.pipeline.recorder", "neurobeat_service.cli"]
)
def test_processes_that_do_no_numerical_work_load_no_heavy_library(module):
    assert not {"numba", "scipy", "matplotlib", "sklearn", "pyarrow", "h5py"} & loaded_modules(module)


@pytest.mark.parametrize(
    "module",
    [
        "neurobeat_service.research.analyze.output",
        "neurobeat_service.research.evaluate.command",
        "neurobeat_service.cli.client",
    ],
)
def test_commands_that_use_no_store_start_without_its_libraries(module):
    assert not {"sqlalchemy", "alembic", "scipy.stats"} & loaded_modules(module)
