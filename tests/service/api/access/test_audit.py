import json

from sqlalchemy.exc import OperationalError

from neurobeat_service.store.database import Database
from tests.support.access import call, client, grant, session_cookie
from tests.support.signals import ago_s, levels


def test_the_trail_says_who_did_what_and_outlives_the_stay_without_its_content(server, bed):
    with client(server.url, grant(server, "clinician", name="Day nurse")["token"]) as nurse:
        server.feed(bed, levels("icp", (10, 60), (35, 600), start_s=ago_s(700)))
        stay = nurse.post(f"/beds/{bed}/admit", json={"existing": "keep", "label": "private label"}).json()["id"]
        nurse.post(f"/alerts/{server.items('/alerts', bed=bed)[0]['id']}/acknowledge")
        nurse.put(f"/beds/{bed}/shelves/icp_high", json={"minutes": 5, "note": "private reason"})
        nurse.patch(f"/beds/{bed}/thresholds", json={"icp_high_s": 77})
        marking = {"note": "private note", "time": "2020-01-05T08:00:00Z"}
        events = {nurse.post(f"/beds/{bed}/events", json=marking).json()["id"] for _ in range(2)}
        nurse.delete(f"/events/{events.pop()}")
        nurse.get(f"/beds/{bed}/export").raise_for_status()
        nurse.post(f"/beds/{bed}/discharge")
    assert "private note" in json.dumps(server.items("/audit", stay=stay))
    server.send("DELETE", f"/stays/{stay}")
    trail = server.items("/audit", stay=stay)[::-1]
    done = ["admit", "acknowledge", "shelve", "set_thresholds", "mark_event", "remove_event", "export", "discharge"]
    assert [(row["made_by"], row["action"]) for row in trail] == [*(("Day nurse", a) for a in done), ("admin", "erase")]
    assert {row["action"]: row["details"] for row in trail if row["details"]} == {"export": {"format": "csv"}}


def test_nothing_changes_while_the_trail_cannot_be_written(server, other_api, bed, monkeypatch):
    def away(_):
        raise OperationalError(None, None, OSError())

    def state():
        server.settle()
        return [server.items("/stays", bed=one) for one in (bed, f"{bed}-next")], server.get(f"/beds/{bed}/thresholds")

    server.send("POST", f"/beds/{bed}/admit")
    before = state()
    monkeypatch.setattr(Database, "writing", away)
    for method, path, body in [
        ("PATCH", "/thresholds", {"icp_high_s": 77}),
        ("POST", "/move", {"to": f"{bed}-next"}),
        ("POST", "/discharge", {}),
        ("POST", "-next/admit", {}),
    ]:
        assert call(other_api, server.token, method, f"/beds/{bed}{path}", json=body).status_code == 503
    assert state() == before


def test_tokens_and_sign_ins_are_in_the_trail_for_admins_alone(server):
    made = grant(server, "clinician", name="Locum")
    cookie = session_cookie(call(server.url, made["token"], "POST", "/session"))
    assert all(row["bed"] for row in call(server.url, made["token"], "GET", "/audit").json()["items"])
    call(server.url, None, "DELETE", "/session", headers=cookie)
    for _ in range(2):
        server.send("DELETE", f"/tokens/{made['id']}")
    trail = [
        row for row in server.items("/audit", start=made["created_at"]) if row["details"].get("token") == made["id"]
    ]
    assert [(row["made_by"], row["action"]) for row in trail[::-1]] == [
        ("admin", "create_token"),
        ("Locum", "sign_in"),
        ("Locum", "sign_out"),
        ("admin", "revoke_token"),
    ]
