"""Runs the commands of docker-compose.yml as plain processes, on Redis and PostgreSQL."""

import re
import secrets
from contextlib import ExitStack
from pathlib import Path

import yaml

from tests.support.processes import COMMAND, environment, free_port, serving, started, until
from tests.support.servers import postgres, redis_responds, redis_server
from tests.support.signals import as_cells, read_table
from tests.support.stays import check_stay_life_cycle

COMPOSE = (Path(__file__).parents[3] / "docker-compose.yml").read_text()
REQUIRED = r"\$\{(\w+):\?[^}]*}"


def test_no_secret_has_a_default():
    assert set(re.findall(REQUIRED, COMPOSE)) == {"REDIS_PASSWORD", "POSTGRES_PASSWORD", "NEUROBEAT_ADMIN_TOKEN"}
    assert "${" not in re.sub(REQUIRED, "", COMPOSE)


def test_compose_commands_with_two_of_each_worker_give_the_results_of_analyze(tmp_path, simulated):
    record, out = simulated
    secret, redis_port = secrets.token_hex(8), free_port()
    with ExitStack() as stack:
        program = redis_server()
        text = re.sub(REQUIRED, f"s{secret}", COMPOSE).replace("@redis:6379", f"@127.0.0.1:{redis_port}")
        text = text.replace("@postgres:5432", f"@127.0.0.1:{stack.enter_context(postgres(f's{secret}'))}")
        services = yaml.safe_load(text)["services"]
        redis = [program, *services["redis"]["command"][1:], "--bind", "127.0.0.1", "--port", redis_port]
        stack.enter_context(started(redis, tmp_path / "redis.log", cwd=tmp_path))
        variables = services["api"]["environment"]
        until(lambda: redis_responds(variables["NEUROBEAT_REDIS_URL"]))
        for role in ("monitor", "fitter", "recorder") * 2:
            command, own = [*COMMAND, *services[role]["command"]], environment(**services[role]["environment"])
            stack.enter_context(started(command, tmp_path / f"{role}.log", env=own))
        command, *flags = services["api"]["command"]
        token = variables["NEUROBEAT_ADMIN_TOKEN"]
        server = stack.enter_context(serving(tmp_path, *flags, command=command, token=token, env=variables))
        until(lambda: len(re.findall(r"neurobeat_workers.* 2\.0", server.api.get("/metrics").text)) == 3)
        for bed in ("1", "2", "4"):
            server.replay(record, "--bed", bed)
        server.settle()
        for bed in server.items("/beds"):
            windows = server.items(f"/beds/{bed['bed']}/windows")
            assert as_cells(windows) == as_cells(read_table(out / "windows.csv"))
            assert (bed["window"], len(bed["latest"]) >= 4) == (windows[-1], True)
        until(lambda: len(server.items("/alerts", limit=2)) == 3 * len(read_table(out / "alerts.csv")))
        check_stay_life_cycle(server, "9")
        assert secret not in "".join(log.read_text() for log in tmp_path.glob("*.log"))
