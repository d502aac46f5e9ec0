import json
import subprocess
import sys
from pathlib import Path

import pytest
from websockets import InvalidStatus

from neurobeat_service.times import to_iso
from tests.service.feeds.clients import gateway
from tests.support.processes import environment, started, until
from tests.support.signals import ago_s, chunk_json, levels

EXAMPLES = Path(__file__).parents[3] / "examples"


def block(key, start_s, value=14, **changes):
    return json.dumps({"id": key, "chunks": [chunk_json(levels("icp", (value, 10), start_s=start_s), **changes)]})


def test_each_message_is_answered_in_order(site, bed):
    start_s = ago_s(100)
    texts = [block(1, start_s), block("again", start_s), block(3, start_s + 10, rate=0), block(4, start_s + 10, 16)]
    with gateway(site, bed, "simulated=true") as websocket:
        for text in [*texts[:3], texts[3].encode()]:
            websocket.send(text)
        first, again, faulty, last = (json.loads(websocket.recv()) for _ in texts)
    assert first == {"id": 1, "accepted": 10, "duplicate": 0, "late": 0, "warnings": []}
    assert (again["id"], again["duplicate"], last["id"], last["accepted"]) == ("again", 10, 4, 10)
    assert (faulty["id"], faulty["status"], faulty["retry"]) == (3, 422, False)
    assert faulty["errors"][0]["field"] == "chunks[0].rate"
    site.settle()
    assert [row["icp"] for row in site.items(f"/beds/{bed}/trends")] == [14, 16]
    with gateway(site, bed) as websocket:
        websocket.send(block(5, start_s + 20))
        assert json.loads(websocket.recv())["status"] == 409


def test_a_message_of_another_shape_leaves_the_socket_open(site, bed):
    deep = "[" * 400 + "]" * 400
    texts = ["", "{", "[]", '{"chunks": []}', '{"id": 1}', '{"id": 1, "chunks": 2}', f'{{"id": 1, "chunks": {deep}}}']
    with gateway(site, bed) as websocket:
        for text in [*texts, '{"id": 1, "chunks": [], "final": "no"}', b"\xff"]:
            websocket.send(text)
            assert json.loads(websocket.recv())["status"] == 422, text
    with pytest.raises(InvalidStatus), gateway(site, "-no-bed"):
        pass


def test_final_ends_the_recording_when_the_socket_is_closed(site, bed, producer):
    with gateway(site, bed, "final=true") as websocket:
        websocket.send(block(1, ago_s(100)))
        websocket.recv()
        assert producer.ledger(bed).received_us
    until(lambda: producer.ledger(bed).received_us is None)


@pytest.fixture
def variables(site):
    return environment(NEUROBEAT_URL=site.url, NEUROBEAT_TOKEN=site.token, no_proxy="127.0.0.1")


def lines_in(log):
    return [json.loads(line) for line in log.read_text().split("\n")[:-1]]


def test_the_examples_send_poll_and_resume(site, bed, variables, tmp_path):
    start_s, cursor = ago_s(100), tmp_path / "cursor"

    def send(*steps):
        blocks = "".join(f"{to_iso((start_s + 10 * k) * 10**6)}{f' {10 + k}' * 10}\n" for k in steps)
        command = [sys.executable, EXAMPLES / "gateway.py", bed, "1"]
        done = subprocess.run(command, input=blocks, env=variables, capture_output=True, text=True, timeout=120)
        assert [json.loads(line)["accepted"] for line in done.stdout.splitlines()] == [10] * len(steps), done.stderr
        site.settle()

    def follow(until_icp):
        log = tmp_path / f"until-{until_icp}"
        with started([sys.executable, EXAMPLES / "follow.py", cursor, bed], log, env=variables):
            until(lambda: until_icp in [line["data"].get("icp") for line in lines_in(log)])
            until(lambda: cursor.read_text() == lines_in(log)[-1]["cursor"])
        return [line["data"]["icp"] for line in lines_in(log) if "icp" in line["data"]]

    cursor.write_text(site.get("/beds")["cursor"])
    send(0, 1)
    assert follow(11) == [10, 11]
    send(2, 3)
    assert follow(13) == [12, 13]
    with started(["sh", EXAMPLES / "poll.sh", "0.1"], tmp_path / "polled", env=variables):
        ward = until(lambda: lines_in(tmp_path / "polled")[1:])[0]
    assert [one["latest"]["icp"]["value"] for one in ward["items"] if one["bed"] == bed] == [13]
