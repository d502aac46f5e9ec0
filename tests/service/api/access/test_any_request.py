"""On PostgreSQL, which refuses NUL and large numbers where SQLite takes them.

NEUROBEAT_TEST_EXAMPLES=40 makes a long run of it.
"""

import json
import os
import re
import subprocess
import sys
from contextlib import closing
from urllib.parse import quote

import pytest

from neurobeat_service.store.database import Database
from neurobeat_service.store.events import add_event
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from tests.support.processes import serving
from tests.support.servers import postgres
from tests.support.signals import ago_s, chunk_json, levels

EXAMPLES = int(os.environ.get("NEUROBEAT_TEST_EXAMPLES", "3"))
TEXTS = ["a\x00b", "\ud800", "\uff19", "9" * 18, "-" + "9" * 18, "9" * 5000, "1e999", "nan"]
TEXTS += ["0001-01-01T00:00:00+23:59", "1900-01-01T00:00:00Z", "2999-12-31T23:59:59Z"]
VALUES = [*TEXTS, 10**400, 2**63, 1e-320, float("inf"), float("nan"), ["\ud800"], {"\ud800": "\x00"}]


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    """With windows, trends and an alert in the bed `full`."""
    with postgres("password") as port:
        url = f"postgresql://neurobeat:password@127.0.0.1:{port}/neurobeat"
        with serving(tmp_path_factory.mktemp("any"), "--database-url", url) as running:
            running.feed("full", *Simulator(SCENARIOS["plateau-waves"], span_s=600).advance(1200))
            running.database_url = url
            yield running


def failures(ward, requests):
    replies = (ward.api.request(method, ward.url + address, content=body) for method, address, body in requests)
    return [f"{reply.request.method} {reply.url}"[:200] for reply in replies if reply.status_code >= 500]


def test_awkward_text_in_any_parameter_gets_an_answer(ward):
    def requests():
        usual = {"bed": "full", "kind": "icp_high", "name": "model_quality"}
        for path, operations in ward.get(f"{ward.url}/openapi.json")["paths"].items():
            for method, operation in operations.items():
                for parameter in operation.get("parameters", []):
                    for text in TEXTS if parameter["name"] != "bed" else TEXTS[:2]:
                        given = {parameter["name"]: quote(text, safe="", errors="surrogatepass")}
                        parts = usual | given if parameter["in"] == "path" else usual
                        address = path.format_map(dict.fromkeys(re.findall(r"{(\w+)}", path), "0" * 16) | parts)
                        query = "?{}={}".format(*given.popitem()) if parameter["in"] == "query" else ""
                        yield method, address + query, None

    assert failures(ward, requests()) == []


def test_awkward_values_in_any_field_get_an_answer(ward):
    chunk = chunk_json(levels("icp", (10, 10), start_s=ago_s(30)))
    stay = ward.send("POST", "/beds/odd/admit")["id"]
    bodies = {
        "POST /tokens": {"name": "a", "role": "feeder", "beds": None, "expires_at": None},
        "POST /beds/odd/events": {"kind": "note", "time": None, "note": "a"},
        "PUT /beds/odd/shelves/icp_high": {"minutes": 5, "note": ""},
        "PATCH /beds/odd/thresholds": {"icp_high_s": 60, "plateau_wave_mmhg": 40},
        f"PATCH /stays/{stay}": {"label": "a"},
        "POST /beds/odd/samples": chunk | {"unit": "mmHg"},
        "POST /beds/odd/discharge": {"time": "2020-01-05T08:00:00Z"},
        "POST /beds/odd/admit": {"label": None, "time": None, "existing": "keep"},
        "POST /beds/empty/move": {"to": "odd", "existing": None},
    }

    def requests():
        for route, body in bodies.items():
            method, path = route.split()
            changes = [{name: value} for name in body for value in VALUES] + [{text: 1} for text in TEXTS[:2]]
            texts = [json.dumps([body | change] if "samples" in path else body | change) for change in changes]
            yield from ((method, f"/api/v1{path}", text) for text in [*texts, "[" * 50_000, b"\xff\xfe{"])

    ward.api.headers["Content-Type"] = "application/json"
    assert failures(ward, requests()) == []
    assert failures(ward, [("GET", f"/api/v1/{path}", None) for path in ("audit", "tokens", "stays", "beds")]) == []


def test_an_event_from_a_file_is_stored_whatever_its_text(ward):
    stay = ward.get("/beds/full")["stay"]["id"]
    with closing(Database(ward.database_url)) as database, database.writing() as connection:
        assert add_event(connection, stay, 0, "note", "a\x00b\udcff", "a feeder").note == "a\ufffdb\ufffd"


def test_schemathesis_finds_no_server_error(ward, tmp_path):
    (tmp_path / "schemathesis.toml").write_text(
        '[[operations]]\ninclude-method = "GET"\nparameters = { "path.bed" = "full" }\n'
    )
    phases = "fuzzing" if EXAMPLES < 20 else "examples,coverage,fuzzing,stateful"
    flags = f"--checks not_a_server_error --phases {phases} --max-examples {EXAMPLES} --seed 8 --mode all"
    flags += " --suppress-health-check all --generation-database none --request-timeout 120 --warnings off"
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{ward.url}/openapi.json", *flags.split()]
    signed = ["--header", f"Authorization: Bearer {ward.token}"]
    done = subprocess.run(
        command + signed, cwd=tmp_path, capture_output=True, text=True, env=os.environ | {"NO_PROXY": "127.0.0.1"}
    )
    print(done.stdout)
    assert done.returncode == 0, done.stderr
    assert int(re.search(r"Tested: (\d+)", done.stdout)[1]) >= 40
    assert "Traceback" not in ward.log.read_text()
