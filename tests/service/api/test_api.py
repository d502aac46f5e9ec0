import json
import re
from dataclasses import replace

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosedError, InvalidStatus

from neurobeat_service.times import to_iso
from tests.support.access import bearer, handshake
from tests.support.signals import ago_s, levels


def receive(socket, count):
    return [json.loads(socket.recv(60), parse_constant=pytest.fail) for _ in range(count)]


@pytest.mark.parametrize("header", ["Bearer wrong", b"Bearer \xe9", "Bearer", "Basic {token}", "{token}"])
def test_a_wrong_token_is_refused(server, header):
    header = header.format(token=server.token) if isinstance(header, str) else header
    reply = server.api.get("/beds", headers={"Authorization": header})
    assert (reply.status_code, reply.headers["www-authenticate"]) == (401, "Bearer")


def test_websocket_needs_a_token(server):
    with pytest.raises(InvalidStatus, match="401"):
        server.follow(token="wrong")


@pytest.mark.parametrize("path", ["/beds/a%20b/samples", "/beds/4/samples?final=perhaps", "/live?cursor=x"])
def test_a_websocket_with_a_faulty_address_is_told_so(server, path):
    assert handshake(server.url, bearer(server.token), f"/api/v1{path}") == 422


@pytest.mark.parametrize(
    ("path", "status", "word"),
    [
        ("/nowhere", 404, "Not Found"),
        ("/beds/nobody/windows", 404, "nobody"),
        ("/beds/a b/trends", 422, "path.bed"),
        ("/alerts?state=loud", 422, "query.state"),
        ("/alerts?cursor=1", 422, "query.cursor"),
        ("/beds/{bed}/windows?limit=0", 422, "query.limit"),
        ("/beds/{bed}/windows?start=2026-01-05T08:00:00", 422, "query.start"),
        ("/beds/{bed}/trends?start=2026-01-05T08:00:00Z&end=2026-01-04T08:00:00Z", 422, "query.end"),
        ("/beds/{bed}/trends?channels=1x", 422, "query.channels"),
    ],
)
def test_errors_are_problem_documents_that_name_the_cause(server, bed, path, status, word):
    server.feed(bed, levels("icp", (10, 10)))
    reply = server.api.get(path.format(bed=bed))
    assert (reply.status_code, reply.headers["content-type"]) == (status, "application/problem+json")
    assert word in reply.json()["detail"]


def test_ward_gives_latest_values_with_their_age(server, bed):
    start_s = ago_s(300)
    server.feed(bed, levels("icp", (10, 10), (14, 10), start_s=start_s), levels("abp", (90, 10), start_s=start_s))
    (found,) = [item for item in server.items("/beds") if item["bed"] == bed]
    assert {name: item["value"] for name, item in found["latest"].items()} == {
        "icp": 14,
        "abp": 90,
        "cpp": 80,
        "icp_dose": 0,
    }
    assert found["latest"]["cpp"]["age_s"] - found["latest"]["icp"]["age_s"] == pytest.approx(10, abs=0.11)
    assert found["latest"]["icp"]["age_s"] >= 280


def test_trends_are_cut_to_the_span_and_thinning_keeps_the_peaks(server, bed):
    icp = levels("icp", (10, 20_000))
    icp.values[5000:5010], icp.values[9000:9010] = 37, -3
    server.feed(bed, icp, levels("abp", (np.nan, 100), (90, 19_900)))
    thinned = server.items(f"/beds/{bed}/trends", channels="icp,abp", points=20)
    assert len(thinned) <= 20
    assert {"time": to_iso(5010 * 10**6), "icp": 37, "abp": 90} in thinned
    assert min(row["icp"] for row in thinned) == -3
    span = server.items(f"/beds/{bed}/trends", start="1970-01-01T01:01:40+01:00", end="1970-01-01T00:01:50Z")
    assert [row["cpp"] for row in span] == [None, 80]


def test_websocket_resumes_from_a_cursor_with_only_the_beds_asked_for(server, bed):
    cursor = server.get("/beds")["cursor"]
    server.feed(f"{bed}-other", levels("icp", (9, 10), start_s=ago_s(30)))
    server.feed(bed, levels("icp", (1, 10), (2, 10), (3, 10), start_s=ago_s(30)))
    with server.follow(f"beds={bed}&cursor={cursor}") as socket:
        messages = receive(socket, 3)
    with server.follow(f"beds={bed}&cursor={messages[0]['cursor']}") as socket:
        assert receive(socket, 2) == messages[1:]
    assert [message["data"]["icp"] for message in messages] == [1, 2, 3]


def test_websocket_says_when_a_cursor_is_lost(server):
    with server.follow("cursor=1-1") as socket, pytest.raises(ConnectionClosedError, match="4410"):
        socket.recv(60)


def test_openapi_document_has_plain_names_and_no_dangling_reference(server):
    document = server.get(f"{server.url}/openapi.json")
    names = set(re.findall(r'"\$ref": "([^"]+)"', json.dumps(document)))
    assert names <= {f"#/components/schemas/{name}" for name in document["components"]["schemas"]}
    operations = [one["operationId"] for methods in document["paths"].values() for one in methods.values()]
    assert len(set(operations)) == len(operations)
    assert all(re.fullmatch("[A-Z][A-Za-z0-9]+", name) for name in document["components"]["schemas"])
    assert {"d", "d_vlf", "u_plus_v"} <= document["components"]["schemas"]["Window"]["properties"].keys()


def test_cppopt_comes_with_its_curve_or_a_reason(server, bed):
    cpp = levels("cpp", *[(level, 300) for level in range(62, 92, 3)] * 6, rate_hz=0.1)
    server.feed(bed, cpp, replace(cpp, channel="prx", values=((cpp.values - 75) / 20) ** 2 - 0.2))
    curve = server.get(f"/beds/{bed}/cppopt")
    assert (curve["cppopt_mmhg"], len(curve["bins"])) == (pytest.approx(75, abs=2), 6)
    assert curve["start"] < curve["end"] == server.get(f"/beds/{bed}")["stay"]["latest"]
    early = server.get(f"/beds/{bed}/cppopt", end="1970-01-01T00:30:00Z")
    assert (early["cppopt_mmhg"], bool(early["reason"])) == (None, True)


def test_a_past_stay_keeps_its_thresholds(server, bed):
    server.send("PATCH", f"/beds/{bed}/thresholds", {"icp_high_s": 77})
    server.feed(bed, levels("icp", (10, 30), start_s=ago_s(60)))
    stay = server.send("POST", f"/beds/{bed}/discharge")["id"]
    assert server.get(f"/beds/{bed}/thresholds", stay=stay)["icp_high_s"] == 77
    assert server.get(f"/beds/{bed}/thresholds")["icp_high_s"] != 77
