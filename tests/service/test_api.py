import json
import re

import httpx
import numpy as np
import pytest
from websockets.exceptions import ConnectionClosedError, InvalidStatus

from neurobeat_service.times import to_iso
from tests.support.signals import ago_s, levels, posted


def feed(server, bed, *chunks):
    server.api.post(f"/beds/{bed}/samples", json=[posted(chunk) for chunk in chunks]).raise_for_status()
    server.settle()


def receive(socket, count):
    return [json.loads(socket.recv(60), parse_constant=pytest.fail) for _ in range(count)]


@pytest.mark.parametrize("headers", [{}, {"Authorization": "Bearer wrong"}, {"Authorization": b"Bearer \xe9"}])
def test_every_route_but_the_health_checks_needs_a_token(server, headers):
    with httpx.Client(base_url=server.url, headers=headers, trust_env=False) as stranger:
        paths = stranger.get("/openapi.json").json()["paths"]
        statuses = {
            (method, path): stranger.request(method, re.sub(r"\{\w+}", "1", path)).status_code
            for path, methods in paths.items()
            for method in methods
        }
    assert {path for (_, path), status in statuses.items() if status != 401} == {"/healthz", "/readyz"}
    assert len(statuses) >= 10


def test_websocket_needs_a_token(server):
    with pytest.raises(InvalidStatus, match="401"):
        server.follow(token="wrong")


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
    feed(server, bed, levels("icp", (10, 10)))
    reply = server.api.get(path.format(bed=bed))
    assert (reply.status_code, reply.headers["content-type"]) == (status, "application/problem+json")
    assert word in reply.json()["detail"]


def test_ward_gives_latest_values_with_their_age(server, bed):
    start_s = ago_s(300)
    feed(server, bed, levels("icp", (10, 10), (14, 10), start_s=start_s), levels("abp", (90, 10), start_s=start_s))
    (found,) = [item for item in server.items("/beds") if item["bed"] == bed]
    assert {name: item["value"] for name, item in found["latest"].items()} == {"icp": 14, "abp": 90, "cpp": 80}
    assert found["latest"]["cpp"]["age_s"] - found["latest"]["icp"]["age_s"] == pytest.approx(10, abs=0.11)
    assert found["latest"]["icp"]["age_s"] >= 280


def test_trends_are_cut_to_the_span_and_thinning_keeps_the_peaks(server, bed):
    icp = levels("icp", (10, 20_000))
    icp.values[5000:5010], icp.values[9000:9010] = 37, -3
    feed(server, bed, icp, levels("abp", (np.nan, 100), (90, 19_900)))
    thinned = server.items(f"/beds/{bed}/trends", channels="icp,abp", points=20)
    assert len(thinned) <= 20
    assert {"time": to_iso(5010 * 10**6), "icp": 37, "abp": 90} in thinned
    assert min(row["icp"] for row in thinned) == -3
    span = server.items(f"/beds/{bed}/trends", start="1970-01-01T01:01:40+01:00", end="1970-01-01T00:01:50Z")
    assert [row["cpp"] for row in span] == [None, 80]


def test_alert_is_raised_acknowledged_and_ended_over_rest_and_websocket(server, bed):
    wave = levels("icp", (50, 70), (10, 180), start_s=ago_s(250))
    with server.follow(f"beds={bed}") as socket:
        feed(server, bed, wave.cut(0, 70))
        (alert,) = server.items("/alerts", bed=bed, state="active")
        assert server.get(f"/beds/{bed}")["alerts"] == [alert]
        answered = server.api.post(f"/alerts/{alert['id']}/acknowledge").json()
        assert (answered["kind"], answered["acknowledged_by"]) == ("plateau_wave", "admin")
        feed(server, bed, wave.cut(70))
        states = [message["data"]["state"] for message in receive(socket, 28) if message["type"] == "alert"]
    assert states == ["active", "acknowledged", "ended"]
    assert server.items("/alerts", bed=bed, state="open") == []
    assert (
        server.api.post(f"/alerts/{alert['id']}/acknowledge").json()["acknowledged_at"] == answered["acknowledged_at"]
    )
    assert server.api.post("/alerts/0/acknowledge").status_code == 404


def test_an_escalated_alert_must_be_acknowledged_again(server, bed):
    cpp = levels("cpp", (55, 300), (45, 60), start_s=ago_s(360))
    feed(server, bed, cpp.cut(0, 300))
    server.api.post(f"/alerts/{server.items('/alerts', bed=bed)[0]['id']}/acknowledge")
    feed(server, bed, cpp.cut(300))
    assert [(alert["priority"], alert["state"]) for alert in server.items("/alerts", bed=bed, state="open")] == [
        ("high", "active")
    ]


def test_pages_of_alerts_join_up(server, bed):
    feed(server, bed, levels("icp", *[(50, 60), (10, 200)] * 5))
    assert server.items("/alerts", bed=bed, limit=2) == server.get("/alerts", bed=bed)["items"]
    assert len(server.items("/alerts", bed=bed)) == 5


def test_nothing_of_one_stay_shows_under_the_next(server, bed):
    feed(server, bed, levels("icp", (50, 100), start_s=ago_s(8000)))
    first = server.get(f"/beds/{bed}")
    feed(server, bed, levels("abp", (90, 10), start_s=ago_s(10)))
    second = server.get(f"/beds/{bed}")
    assert (list(second["latest"]), second["stay"]["provisional"]) == (["abp"], True)
    assert first["alerts"][0]["id"] not in [alert["id"] for alert in second["alerts"]]
    assert len(server.items(f"/beds/{bed}/trends")) == 1
    assert len(server.items(f"/beds/{bed}/trends", stay=first["stay"]["id"])) == 10


def test_websocket_resumes_from_a_cursor_with_only_the_beds_asked_for(server, bed):
    cursor = server.get("/beds")["cursor"]
    feed(server, f"{bed}-other", levels("icp", (9, 10), start_s=ago_s(30)))
    feed(server, bed, levels("icp", (1, 10), (2, 10), (3, 10), start_s=ago_s(30)))
    with server.follow(f"beds={bed}&cursor={cursor}") as socket:
        messages = receive(socket, 3)
    with server.follow(f"beds={bed}&cursor={messages[0]['cursor']}") as socket:
        assert receive(socket, 2) == messages[1:]
    assert [message["data"]["icp"] for message in messages] == [1, 2, 3]


def test_websocket_says_when_a_cursor_is_lost(server):
    with server.follow("cursor=1-1") as socket, pytest.raises(ConnectionClosedError, match="4410"):
        socket.recv(60)


def test_openapi_document_has_no_dangling_reference(server):
    document = server.get(f"{server.url}/openapi.json")
    names = set(re.findall(r'"\$ref": "([^"]+)"', json.dumps(document)))
    assert names <= {f"#/components/schemas/{name}" for name in document["components"]["schemas"]}
    assert {"d", "d_vlf", "u_plus_v"} <= document["components"]["schemas"]["Window"]["properties"].keys()
