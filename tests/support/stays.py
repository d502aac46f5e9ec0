"""A check of all the routes that change a stay, which the tests run on each kind of database."""

from neurobeat_service.times import to_iso
from tests.support.signals import ago_s, levels


def check_stay_life_cycle(server, bed):
    """Take a stay through admission, a gap in the data, a join, a move, discharge and erasure."""
    start_s, other = ago_s(6000), f"{bed}-new"
    stay = server.send("POST", f"/beds/{bed}/admit", {"label": "P-17", "time": to_iso(start_s * 10**6)})
    server.feed(bed, levels("icp", (40, 200), start_s=start_s))
    server.feed(bed, levels("icp", (40, 200), start_s=start_s + 5600))
    provisional = server.get(f"/beds/{bed}")["stay"]
    assert (provisional["provisional"], provisional["label"]) == (True, None)

    assert server.send("POST", f"/stays/{provisional['id']}/join") == stay | {"latest": provisional["latest"]}
    server.feed(bed, levels("icp", (40, 200), start_s=start_s + 5800))
    assert round(server.get(f"/beds/{bed}")["latest"]["icp_dose"]["value"], 3) == 3
    assert [item["id"] for item in server.items("/stays", bed=bed)] == [stay["id"]]

    server.send("PUT", f"/beds/{bed}/shelves/icp_high", {"minutes": 5})
    server.send("POST", f"/beds/{bed}/events", {"kind": "osmotherapy"})
    assert server.send("POST", f"/beds/{bed}/move", {"to": other}) | {"latest": None} == stay | {"bed": other}
    summary = server.get(f"/beds/{other}/summary")
    assert (round(summary["icp_dose"], 3), summary["plateau_waves"], len(summary["events"])) == (3, 2, 1)
    assert server.api.get(f"/beds/{bed}").status_code == 404

    assert server.send("POST", f"/beds/{other}/discharge")["end"]
    assert {alert["state"] for alert in server.items("/alerts", stay=stay["id"])} == {"ended"}
    actions = [change["action"] for change in server.items("/audit", stay=stay["id"], limit=2)]
    assert actions == ["discharge", "move", "mark_event", "shelve", "join", "admit"]

    server.send("DELETE", f"/stays/{stay['id']}")
    assert server.items("/alerts", stay=stay["id"]) == []
    trail = server.items("/audit", stay=stay["id"])
    assert [change["action"] for change in trail] == ["erase", *actions]
    assert {name for change in trail for name in change["details"]} <= {"from_bed", "joined"}
    assert server.feed(bed, levels("abp", (90, 20), start_s=start_s + 5800))["late"] == 20
    assert server.items("/stays", bed=bed) == server.items("/stays", bed=other) == []
