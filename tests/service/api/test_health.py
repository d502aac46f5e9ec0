import json
import logging
import signal
import socket
from contextlib import closing

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from websockets.exceptions import ConnectionClosed

from neurobeat_service.data_folder import DataFolder
from neurobeat_service.logs import set_up_logs
from neurobeat_service.times import to_iso
from neurobeat_streaming.core.chunks import Samples
from neurobeat_streaming.core.codec import dump
from neurobeat_streaming.core.heart.types import HeartStatus
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.trends.grid import Mean
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from neurobeat_streaming.transport.client import Partition, connect
from neurobeat_streaming.transport.live import LiveEvent, LiveStream
from neurobeat_streaming.transport.messages import MonitorResult
from neurobeat_streaming.transport.producer import SampleProducer
from tests.support.processes import until
from tests.support.signals import ago_s, chunk_json, levels


@pytest.fixture
def client(server):
    with closing(connect(f"unix://{DataFolder(server.log.parent / 'data').socket}")) as connected:
        yield connected


def metric(server, name, **labels):
    samples = (
        one for family in text_string_to_metric_families(server.api.get("/metrics").text) for one in family.samples
    )
    return sum(one.value for one in samples if one.name == f"neurobeat_{name}" and one.labels == labels)


def test_a_result_that_cannot_be_stored_is_set_aside_counted_and_shown(server, client, bed):
    start_s, before = ago_s(60), metric(server, "set_aside_total", role="recorder")
    server.feed(bed, levels("icp", (10, 20), start_s=start_s))
    findings = MonitorOutput(means=[Mean("icp", start_s * 10**6, "text", True)])
    bad = MonitorResult(SampleProducer(client, {}).ledger(bed).stay, HeartStatus("ok", ""), findings)
    client.xadd(Partition.of(bed).key("results"), {"at": ago_s(0), "data": dump(bad)})
    server.feed(bed, levels("icp", (11, 20), start_s=start_s + 20))
    assert [row["icp"] for row in server.items(f"/beds/{bed}/trends")] == [10, 10, 11, 11]
    assert [server.get("/status")["set_aside"][0][name] for name in ("role", "bed")] == ["recorder", bed]
    until(lambda: [alert["kind"] for alert in server.get(f"/beds/{bed}")["technical_alerts"]] == ["input_set_aside"])
    until(lambda: metric(server, "set_aside_total", role="recorder") == before + 1)


def test_the_api_says_when_a_role_has_stopped(server):
    (recorder,) = server.children("worker recorder")
    recorder.send_signal(signal.SIGSTOP)
    try:
        until(lambda: not server.get("/beds")["pipeline"]["ok"])
        assert server.api.get("/readyz").json()["detail"].startswith("No recorder is running")
    finally:
        recorder.send_signal(signal.SIGCONT)
    server.wait_until_ready()


def test_a_client_that_stops_reading_is_closed_and_holds_up_nobody(server, client, bed):
    address, before = (
        ("127.0.0.1", int(server.url.rpartition(":")[2])),
        metric(server, "refusals_total", reason="slow_client"),
    )
    with (
        socket.create_connection(address) as raw,
        server.follow(f"beds={bed}") as quick,
        server.follow(f"beds={bed}", sock=raw, max_queue=1) as slow,
    ):
        for _ in range(400):
            LiveStream(client).publish([LiveEvent("trend", bed, "a", json.dumps("x" * 50_000))])
            quick.recv(30)
        until(lambda: metric(server, "refusals_total", reason="slow_client") > before)
        with pytest.raises(ConnectionClosed):
            list(iter(lambda: slow.recv(30), None))


def test_waveforms_ward_trends_and_metrics_follow_a_live_bed(server, bed):
    simulator, fits = Simulator(SCENARIOS["stable"], start_us=ago_s(1300) * 10**6), metric(server, "fit_seconds_count")
    server.feed(bed, *simulator.advance(1280))
    last = [simulator.advance(1) for _ in range(6)]
    for chunks in last:
        server.send("POST", f"/beds/{bed}/samples", [chunk_json(chunk) for chunk in chunks])
    server.settle()
    strip = server.get(f"/beds/{bed}/waveforms", seconds=8)
    assert [(item["channel"], len(item["values"])) for item in strip["items"]] == [
        ("abp", 800),
        ("ecg", 2000),
        ("icp", 800),
    ]
    np.testing.assert_allclose(
        strip["items"][1]["values"][500:], np.hstack([chunks[0].values for chunks in last]), 1e-6
    )
    assert (strip["end"], len(strip["beats"]) > 0) == (to_iso(simulator.time_us), True)

    (tile,) = (item["series"] for item in server.items("/ward/trends") if item["bed"] == bed)
    windows = [row for row in server.items(f"/beds/{bed}/windows") if row["valid"]]
    for name, rows in (("icp", server.items(f"/beds/{bed}/trends", channels="icp")), ("d", windows)):
        assert max(filter(None, tile[name]["high"])) == round(max(row[name] for row in rows), 3)
        assert min(filter(None, tile[name]["low"])) == round(min(row[name] for row in rows), 3)
    thinned = server.items(f"/beds/{bed}/windows/trends", points=2)
    assert max(row["d"] for row in thinned if row["valid"]) == max(row["d"] for row in windows)
    until(lambda: metric(server, "fit_seconds_count") >= fits + len(windows))
    assert metric(server, "latency_seconds_bucket", le="+Inf") > 0

    server.send("POST", f"/beds/{bed}/discharge")
    server.send("POST", f"/beds/{bed}/admit")
    assert server.get(f"/beds/{bed}/waveforms")["items"] == []


def test_a_gap_in_a_waveform_is_kept(server, bed):
    start_us = ago_s(30) * 10**6
    server.feed(
        bed, Samples("icp", start_us, 100, np.ones(200)), Samples("icp", start_us + 5 * 10**6, 100, np.ones(100))
    )
    assert [len(item["values"]) for item in server.get(f"/beds/{bed}/waveforms")["items"]] == [200, 100]


def test_a_log_line_is_json_and_never_quotes_an_error(capsys, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging, "captureWarnings", lambda _: None)
    set_up_logs("api", "json")
    try:
        float("patient P-17")
    except ValueError:
        logging.getLogger("uvicorn.error").exception("It failed")
    text = capsys.readouterr().err
    assert [json.loads(text)[name] for name in ("part", "level", "error")] == ["api", "error", "ValueError"]
    assert "P-17" not in text


def test_only_the_roles_that_compute_load_the_compiler(server):
    roles = ("api --fd", "worker monitor", "worker fitter", "worker recorder")
    loaded = {role: [part.path for part in server.children(role)[0].memory_maps()] for role in roles}
    assert [role for role in roles if "llvmlite" in str(loaded[role])] == ["worker monitor", "worker fitter"]
