import pytest

from neurobeat_service.times import to_iso
from tests.support.signals import ago_s, levels
from tests.support.stays import check_stay_life_cycle


def test_a_stay_from_admission_to_erasure_leaves_nothing_in_the_store(server, bed):
    check_stay_life_cycle(server, bed)
    assert b"P-17" not in b"".join(path.read_bytes() for path in (server.log.parent / "data").glob("*.sqlite*"))


def test_nothing_of_one_patient_shows_under_the_next(server, bed):
    start_s = ago_s(300)
    server.feed(bed, levels("icp", (50, 100), start_s=start_s))
    server.send("POST", f"/beds/{bed}/events", {"kind": "suction"})
    server.send("PUT", f"/beds/{bed}/shelves/cpp_low", {"minutes": 60})
    first = server.get(f"/beds/{bed}")["stay"]
    server.send(
        "POST",
        f"/beds/{bed}/admit",
        {"label": "<b>next</b>", "existing": "end", "time": to_iso((start_s + 200) * 10**6)},
    )
    server.feed(bed, levels("icp", (50, 100), (9, 20), start_s=start_s + 100))
    found = server.get(f"/beds/{bed}")
    assert (found["stay"]["label"], found["alerts"], found["shelves"]) == ("<b>next</b>", [], [])
    assert server.items("/alerts", bed=bed) == server.items(f"/beds/{bed}/events") == []
    assert [(row["icp"], row["icp_dose"]) for row in server.items(f"/beds/{bed}/trends")] == [(9, 0), (9, 0)]
    assert [row["icp"] for row in server.items(f"/beds/{bed}/trends", stay=first["id"])] == [50] * 20


def test_admitting_the_patient_who_is_already_connected_keeps_the_alerts(server, bed):
    server.feed(bed, levels("icp", (50, 70), start_s=ago_s(70)))
    before = server.get(f"/beds/{bed}")
    assert "Set `existing`" in server.api.post(f"/beds/{bed}/admit").json()["detail"]
    server.send("POST", f"/beds/{bed}/admit", {"existing": "keep", "label": "P-1"})
    after = server.get(f"/beds/{bed}")
    assert (after["stay"], after["alerts"]) == (before["stay"] | {"admitted": True, "label": "P-1"}, before["alerts"])


def test_a_join_finds_its_own_patient_after_a_move_and_a_late_backfill_raises_nothing(server, bed):
    other, start_s = f"{bed}-other", ago_s(8000)
    server.feed(other, levels("icp", (10, 10), start_s=start_s + 100))
    server.feed(bed, levels("icp", (10, 10), start_s=start_s))
    first = server.get(f"/beds/{bed}")["stay"]
    server.feed(bed, levels("icp", (10, 10), start_s=start_s + 7990))
    moved = server.send("POST", f"/beds/{bed}/move", {"to": other, "existing": "end"})
    assert server.send("POST", f"/stays/{moved['id']}/join") == first | {"bed": other, "latest": moved["latest"]}
    assert server.feed(bed, levels("icp", (50, 400), start_s=start_s + 7500))["accepted"] == 400
    assert server.get(f"/beds/{other}")["alerts"] == []


def test_a_move_carries_the_alert_and_the_thresholds(server, bed):
    other = f"{bed}-other"
    server.send("PATCH", f"/beds/{bed}/thresholds", {"plateau_wave_mmhg": 30})
    server.feed(bed, levels("icp", (35, 70), start_s=ago_s(70)))
    (alert,) = server.items("/alerts", bed=bed)
    server.send("POST", f"/beds/{bed}/move", {"to": other})
    assert [server.get(f"/beds/{name}/thresholds")["plateau_wave_mmhg"] for name in (bed, other)] == [40, 30]
    assert server.items("/alerts", bed=other, state="active") == [alert | {"bed": other}]
    server.feed(other, levels("icp", (10, 180), start_s=ago_s(-20)))
    assert [(item["id"], item["state"]) for item in server.items("/alerts", bed=other)] == [(alert["id"], "ended")]


def test_what_would_mix_or_lose_patients_is_refused(server, bed):
    def refusal(method, path, body=None):
        reply = server.api.request(method, path, json=body)
        return reply.status_code, reply.json()["detail"]

    assert refusal("POST", f"/beds/{bed}/discharge") == (409, f"Bed {bed} is empty.")
    stay = server.send("POST", f"/beds/{bed}/admit")
    server.send("POST", f"/beds/{bed}-other/admit")
    occupied = (409, f"Bed {bed} has a patient. Discharge or move that one first.")
    assert refusal("POST", f"/beds/{bed}/admit") == refusal("POST", f"/beds/{bed}-other/move", {"to": bed}) == occupied
    assert "Discharge it first" in refusal("DELETE", f"/stays/{stay['id']}")[1]
    assert "Only a provisional stay" in refusal("POST", f"/stays/{stay['id']}/join")[1]
    assert refusal("PATCH", f"/stays/{stay['id']}", {"label": "a\x00"})[0] == 422
    assert refusal("POST", f"/beds/{bed}/events", {"note": "x" * 70_000})[0] == 413
    assert "future" in refusal("POST", f"/beds/{bed}/events", {"kind": "suction", "time": "2999-01-01T00:00:00Z"})[1]


def test_an_event_is_marked_once_and_can_be_taken_back(server, bed):
    server.send("POST", f"/beds/{bed}/admit")
    marking = {"kind": "craniectomy", "time": "2026-01-05T08:00:00Z", "note": "'; DROP TABLE events; é"}
    event, again = (server.send("POST", f"/beds/{bed}/events", marking) for _ in range(2))
    assert server.items(f"/beds/{bed}/events") == [event] == [again | marking]
    server.send("DELETE", f"/events/{event['id']}")
    assert server.items(f"/beds/{bed}/events") == []


def test_summary_covers_the_span_asked_for(server, bed):
    icp = levels("icp", (12, 600), (46, 300), (float("nan"), 300), (12, 600), start_s=3600)
    server.feed(bed, icp, levels("abp", (90, 1800), start_s=3600))
    summary = server.get(f"/beds/{bed}/summary", start="1970-01-01T01:05:00Z", end="1970-01-01T01:25:00Z")
    assert summary["channels"]["icp"] == pytest.approx({"mean": 70 / 3, "lowest": 12, "highest": 46, "usable": 0.75})
    assert [(item["threshold"], item["duration_s"]) for item in summary["excursions"][:4]] == [
        (22, 300),
        (40, 300),
        (60, 300),
        (50, 300),
    ]
    assert (summary["icp_dose"], summary["plateau_waves"], summary["d"]) == (pytest.approx(2), 1, None)
    assert summary["alerts"] == {"plateau_wave": 1, "cpp_low": 1, "signal_lost": 1}
    assert server.get(f"/beds/{bed}/summary", end="1970-01-01T01:10:00Z")["alerts"] == {}
