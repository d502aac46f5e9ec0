import json

import numpy as np
import pytest

from neurobeat_models import fit
from neurobeat_service.api.limits import MAX_POST_BYTES
from neurobeat_service.times import to_iso
from tests.support.processes import serving
from tests.support.signals import ago_s, chunk_json, levels

GOOD = {"channel": "icp", "start": "2026-01-05T08:00:00Z", "rate": 1, "values": [10] * 20}
RR = {"channel": "rr", "rate": None}


def send(server, bed, *chunks):
    return server.api.post(f"/beds/{bed}/samples", content=json.dumps(chunks))


def counts(reply):
    return [reply.raise_for_status().json()[outcome] for outcome in ("accepted", "duplicate", "late")]


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"unit": "furlongs"}, "unit"),
        ({"rate": 0}, "rate"),
        ({"rate": -250}, "rate"),
        ({"rate": 1e9}, "rate"),
        ({"rate": None}, "rate"),
        ({"rate": "250"}, "rate"),
        ({"channel": "ecg", "rate": 1}, "rate"),
        ({"start": "2026-01-05T08:00:00"}, "start"),
        ({"start": "2999-01-05T08:00:00Z"}, "start"),
        ({"start": "0001-01-01T00:00:00+14:00"}, "start"),
        ({"start": 1767600000}, "start"),
        ({"channel": ""}, "channel"),
        ({"channel": "time"}, "channel"),
        ({"values": [1, "2"]}, "values[1]"),
        ({"values": [True]}, "values[0]"),
        ({"values": [float("nan")]}, "values[0]"),
        ({"values": [1e300]}, "values"),
        ({"values": [1] * 1000, "rate": 0.001}, "values"),
        ({"channel": "ICP", "values": [1, 2, None], "unit": "psi"}, "unit"),
        ({"units": "kPa"}, "units"),
        (RR | {"values": [800, -5]}, "values"),
        (RR | {"values": [800, None]}, "values"),
        (RR | {"values": [0.8, 0.81, 0.79, 0.8]}, "unit"),
    ],
)
def test_bad_chunk_is_named_and_nothing_of_the_request_is_stored(server, bed, change, field):
    reply = send(server, bed, GOOD, GOOD | change)
    assert (reply.status_code, reply.headers["content-type"]) == (422, "application/problem+json")
    assert reply.json()["errors"][0]["field"] == f"body[1].{field}"
    assert counts(send(server, bed, GOOD)) == [20, 0, 0]


@pytest.mark.parametrize("body", [b"", b"[{", b"{}", b"[1]", b"\xff\xfe", b"[" * 100_000])
def test_malformed_body_gets_a_problem_document(server, bed, body):
    reply = server.api.post(f"/beds/{bed}/samples", content=body)
    assert (reply.status_code, reply.json()["errors"][0]["field"][:4]) == (422, "body")


@pytest.mark.parametrize("streamed", [False, True])
def test_body_over_the_limit_is_refused(server, bed, streamed):
    body = b" " * (MAX_POST_BYTES + 1)
    reply = server.api.post(f"/beds/{bed}/samples", content=iter([body]) if streamed else body)
    assert (reply.status_code, "16 MiB" in reply.json()["detail"]) == (413, True)


def test_repeats_are_harmless_and_late_data_is_reported(server, bed):
    whole = levels("icp", (10, 10), (20, 10), (30, 10), (40, 10), start_s=ago_s(100))
    assert counts(send(server, bed, chunk_json(whole.cut(0, 10)), chunk_json(whole.cut(20, 30)))) == [20, 0, 0]
    reply = send(server, bed, chunk_json(whole))
    assert counts(reply) == [10, 20, 10]
    assert "body[0]: 10 values of icp came late" in reply.json()["warnings"][0]
    server.settle()
    assert [row["icp"] for row in server.items(f"/beds/{bed}/trends")] == [10, 30, 40]


def test_two_labels_for_one_channel_are_refused(server, bed):
    assert "ART and MAP both mean abp" in send(server, bed, GOOD | {"channel": "ART"}, GOOD | {"channel": "MAP"}).text


def test_units_and_names_are_converted(server, bed):
    send(server, bed, GOOD | {"channel": "ICP", "unit": "cmH2O"}, GOOD | {"channel": "ART", "unit": "kPa"})
    server.settle()
    latest = server.get(f"/beds/{bed}")["latest"]
    assert {name: round(latest[name]["value"], 2) for name in ("icp", "abp", "cpp")} == {
        "icp": 7.36,
        "abp": 75.01,
        "cpp": 67.65,
    }


@pytest.mark.parametrize(("value", "state"), [(0.3, "flat"), (np.nan, "missing")])
def test_flat_or_missing_ecg_gives_no_beats_and_a_reason(server, bed, value, state):
    send(server, bed, chunk_json(levels("ecg", (value, 60), rate_hz=250, start_s=ago_s(60))))
    server.settle()
    found = server.get(f"/beds/{bed}")
    assert (found["hrv"]["state"], found["latest"], found["window"]) == (state, {}, None)


def test_intervals_can_be_posted_in_place_of_ecg(server, bed):
    rr_ms = np.random.default_rng(1).normal(800, 15, 1100).round(1)
    start_us = ago_s(1000) * 10**6
    for first in range(0, len(rr_ms), 100):
        start = to_iso(start_us + round(rr_ms[:first].sum()) * 1000)
        send(server, bed, {"channel": "rr", "start": start, "values": rr_ms[first : first + 100].tolist()})
    server.settle()
    assert server.items(f"/beds/{bed}/windows")[0]["d"] == pytest.approx(fit(rr_ms[:1024]).d, abs=1e-9)


def test_full_backlog_is_said_aloud_and_still_takes_live_data(tmp_path):
    backfill = levels("icp", (10, 2400), rate_hz=1000)
    with serving(tmp_path, "--no-workers", ready=False) as stalled:
        assert send(stalled, "1", chunk_json(backfill.cut(0, 1_200_000))).is_success
        assert send(stalled, "1", chunk_json(backfill.cut(1_200_000))).is_success
        refused = send(stalled, "1", chunk_json(levels("icp", (10, 600), start_s=2400)))
        assert (refused.status_code, refused.headers["retry-after"]) == (429, "1")
        assert send(stalled, "1", chunk_json(levels("icp", (10, 10), start_s=ago_s(10)))).is_success
        assert "No monitor" in stalled.api.get("/readyz").json()["detail"]
