import json
from contextlib import closing

import pytest
from sqlalchemy import select

from neurobeat_models import simulate
from neurobeat_service.data_folder import database_url, redis_url
from neurobeat_service.pipeline.watchdog import Watchdog
from neurobeat_service.settings import Settings
from neurobeat_service.store import stays
from neurobeat_service.store.database import Database
from neurobeat_service.store.tables import notices
from neurobeat_service.times import now_us, to_iso
from neurobeat_streaming.core.stays.stay import Stay
from neurobeat_streaming.transport.client import Partition, connect
from neurobeat_streaming.transport.producer import SampleProducer
from tests.support.processes import serving, until
from tests.support.signals import ago_s, chunk_json, levels

WAVE = (50, 70), (10, 180)


def next_alerts(socket, count):
    found = []
    while len(found) < count:
        message = json.loads(socket.recv(60))
        found += [message["data"]] * (message["type"] == "alert")
    return found


def open_alerts(server, bed, field="alerts"):
    return {alert["kind"]: alert["state"] for alert in server.get(f"/beds/{bed}")[field]}


def test_alert_is_raised_acknowledged_and_ended_over_rest_and_websocket(server, bed):
    wave = levels("icp", *WAVE, start_s=ago_s(250))
    with server.follow(f"beds={bed}") as socket:
        server.feed(bed, wave.cut(0, 70))
        (alert,) = server.items("/alerts", bed=bed, state="active")
        assert server.get(f"/beds/{bed}")["alerts"] == [alert]
        assert alert["message"] == "ICP was 50.0 mmHg, at or above 40 for 1 min."
        answered = server.send("POST", f"/alerts/{alert['id']}/acknowledge")
        assert (answered["kind"], answered["acknowledged_by"]) == ("plateau_wave", "admin")
        server.feed(bed, wave.cut(70))
        assert [item["state"] for item in next_alerts(socket, 3)] == ["active", "acknowledged", "ended"]
    assert server.items("/alerts", bed=bed, state="open") == []
    assert server.send("POST", f"/alerts/{alert['id']}/acknowledge")["acknowledged_at"] == answered["acknowledged_at"]
    assert server.api.post("/alerts/0/acknowledge").status_code == 404


def test_a_high_alert_stays_on_show_until_acknowledged(server, bed):
    server.feed(bed, levels("icp", (50, 310), (10, 180), start_s=ago_s(490)))
    assert open_alerts(server, bed) == {"plateau_wave": "ended"}
    server.send("POST", f"/alerts/{server.items('/alerts', bed=bed, state='open')[0]['id']}/acknowledge")
    assert open_alerts(server, bed) == {}


def test_an_escalated_alert_is_active_again_though_acknowledged_and_shelved(server, bed):
    cpp = levels("cpp", (55, 300), (45, 70), start_s=ago_s(370))
    server.feed(bed, cpp.cut(0, 300))
    server.send("POST", f"/alerts/{server.items('/alerts', bed=bed)[0]['id']}/acknowledge")
    server.send("PUT", f"/beds/{bed}/shelves/cpp_low", {"minutes": 60})
    server.feed(bed, cpp.cut(300))
    assert [(alert["priority"], alert["state"]) for alert in server.items("/alerts", bed=bed)] == [("high", "active")]


def test_a_backfill_is_history_and_wakes_nobody_but_an_old_episode_still_in_force_does(server, bed):
    icp = levels("icp", *WAVE * 5, (50, 70), start_s=ago_s(86_400))
    with server.follow(f"beds={bed}") as socket:
        # The first wave is stored while it is still active, before the rest is known.
        server.feed(bed, icp.cut(0, 70))
        server.feed(bed, icp.cut(70))
        (published,) = next_alerts(socket, 1)
    newest, *older = server.items("/alerts", bed=bed, technical=False, limit=2)
    assert (published, newest["state"], newest["history"]) == (newest, "active", False)
    assert [(alert["history"], alert["open"]) for alert in older] == [(True, False)] * 5


def test_thresholds_are_checked_recorded_and_in_force_at_once(server, bed):
    path, icp = f"/beds/{bed}/thresholds", levels("icp", (20, 410), start_s=ago_s(410))
    server.feed(bed, icp.cut(0, 340))
    for wrong in ({"icp_high_mmhg": 500}, {"icp_high_mmhg": 45}, {"icp_high_s": "60"}, {"icp": 1}):
        reply = server.api.patch(path, json=wrong)
        assert (reply.status_code, reply.json()["errors"][0]["field"]) == (422, f"body.{next(iter(wrong))}")
    assert server.send("PATCH", path, {"icp_high_mmhg": 18, "icp_high_s": 60}) == server.get(path)
    server.feed(bed, icp.cut(340))
    assert [(alert["threshold"], alert["duration_s"]) for alert in server.items("/alerts", bed=bed)] == [(18, 60)]
    assert server.send("PATCH", path, {"icp_high_s": None})["icp_high_s"] == 300
    assert [change["details"]["icp_high_s"] for change in server.items("/audit", bed=bed)] == [
        {"from": 60, "to": 300},
        {"from": 300, "to": 60},
    ]
    server.send("POST", f"/beds/{bed}/discharge")
    assert server.get(path)["icp_high_mmhg"] == 22


def test_shelving_silences_one_kind_and_runs_out(server, bed):
    icp, path = levels("icp", (50, 310), start_s=ago_s(310)), f"/beds/{bed}/shelves/plateau_wave"
    server.feed(bed, icp.cut(0, 10))
    assert [server.api.put(path, json={"minutes": minutes}).status_code for minutes in (0, 10_000, None)] == [422] * 3
    server.send("PUT", path, {"minutes": 30, "note": "drain open"})
    server.feed(bed, icp.cut(10))
    assert open_alerts(server, bed) == {"plateau_wave": "shelved", "icp_high": "active"}
    with server.follow(f"beds={bed}") as socket:
        server.send("PUT", path, {"minutes": 0.03})
        while next_alerts(socket, 1)[0]["state"] != "active":
            continue
    assert (open_alerts(server, bed)["plateau_wave"], server.get(f"/beds/{bed}")["shelves"]) == ("active", [])


def test_a_stalled_feed_is_a_technical_alert_until_data_comes(server, bed):
    icp = levels("icp", (10, 20), start_s=ago_s(20))
    server.send("PATCH", f"/beds/{bed}/thresholds", {"feed_stalled_s": 5})
    server.feed(bed, icp.cut(0, 10))
    until(lambda: open_alerts(server, bed, "technical_alerts") == {"feed_stalled": "active"})
    assert open_alerts(server, bed) == {}
    server.feed(bed, icp.cut(10))
    until(lambda: server.items("/alerts", bed=bed, state="ended"))


def test_a_shift_in_hrv_is_raised_live(server, bed):
    rr_ms = [*simulate(8000, d=0.3, u=0, v=0, seed=1), *simulate(2500, d=0.7, u=0.15, v=0.82, seed=2)]
    start = to_iso(now_us() - round(sum(rr_ms) * 1000))
    server.send("POST", f"/beds/{bed}/samples", [{"channel": "rr", "start": start, "values": rr_ms}])
    (alert,) = until(lambda: server.get(f"/beds/{bed}")["alerts"])
    assert (alert["kind"], alert["priority"], alert["values"]["baseline_d"]) == (
        "hrv_shift",
        "low",
        pytest.approx(0.3, abs=0.1),
    )
    server.settle()
    assert server.get(f"/beds/{bed}/summary")["d"]["first"] == pytest.approx(0.3, abs=0.1)


def test_an_acknowledged_high_alert_asks_again_after_a_quarter_of_an_hour(server, bed):
    server.feed(bed, levels("icp", (50, 310), start_s=ago_s(310)))
    for alert in server.items("/alerts", bed=bed):
        server.send("POST", f"/alerts/{alert['id']}/acknowledge")
    settings = Settings(data_dir=server.log.parent / "data")
    with closing(Database(database_url(settings))) as database, closing(connect(redis_url(settings))) as client:
        Watchdog(database, client, SampleProducer(client, {})).remind(now_us() + 14 * 60 * 10**6)
        assert open_alerts(server, bed) == {"plateau_wave": "acknowledged", "icp_high": "acknowledged"}
        Watchdog(database, client, SampleProducer(client, {})).remind(now_us() + 15 * 60 * 10**6)
        assert open_alerts(server, bed) == {"plateau_wave": "active", "icp_high": "acknowledged"}


def test_with_no_workers_the_api_says_that_the_pipeline_is_behind(tmp_path):
    with serving(tmp_path, "--no-workers", ready=False) as stalled:
        stalled.send("POST", "/beds/1/samples", [chunk_json(levels("icp", (10, 10), start_s=ago_s(10)))])
        # Age the waiting entry, rather than wait for it to age.
        with closing(connect(redis_url(Settings(data_dir=tmp_path / "data")))) as client:
            ((entry_id, fields),) = client.xrange(key := Partition.of("1").key("samples"))
            client.pipeline().xdel(key, entry_id).xadd(key, fields | {b"at": ago_s(30)}, "0-*").execute()
        (alert,) = until(lambda: stalled.items("/alerts"))
    assert (alert["kind"], alert["bed"]) == ("pipeline_behind", "1")


def test_with_no_redis_the_webhooks_are_told(tmp_path):
    with (
        closing(Database(f"sqlite:///{tmp_path}/store")) as database,
        closing(connect(f"unix://{tmp_path}/none")) as client,
    ):
        database.migrate()
        with database.writing() as connection:
            stays.sync_from_ledger(connection, Stay("a" * 16, "1", revision=1, start_us=0))
        watchdog = Watchdog(database, client, SampleProducer(client, {}))
        for seconds in (0, 29, 31, 40):
            watchdog.run_checks(now_us() + seconds * 10**6)
        with database.reading() as connection:
            (body,) = connection.scalars(select(notices.c.body))
    assert "Redis has not answered for 31 s" in json.loads(body)["data"]["message"]
