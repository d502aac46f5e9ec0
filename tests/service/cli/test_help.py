"""The help loads no numerical code, so the commands repeat some lists of choices."""

import subprocess
import sys
from typing import get_args

from neurobeat_service.cli.recordings import ScenarioName
from neurobeat_service.cli.tokens import RoleName
from neurobeat_service.store.tokens import Role
from neurobeat_streaming.simulation import SCENARIOS


def test_the_command_line_starts_without_numpy_or_sqlalchemy():
    """`main` can limit numpy's threads only if numpy is not loaded yet."""
    script = "import sys, neurobeat_service.cli; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "neurobeat_service.cli" in loaded
    assert not {"numpy", "sqlalchemy"} & set(loaded)


def test_simulate_offers_every_scenario():
    assert set(get_args(ScenarioName)) == set(SCENARIOS)


def test_token_create_offers_every_role():
    assert get_args(RoleName) == get_args(Role)
