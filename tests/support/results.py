"""Holds what a service stored against the tables of `analyze`."""

from datetime import datetime, timedelta

from neurobeat_service.pipeline.watchdog import KINDS as BY_THE_WALL_CLOCK
from tests.support.processes import until
from tests.support.signals import as_cells, read_table


def assert_as_analyzed(server, bed, out):
    """Windows, trends and alerts, to the last digit. Returns the windows."""
    windows, start = (
        server.items(f"/beds/{bed}/windows"),
        datetime.fromisoformat(server.get(f"/beds/{bed}")["stay"]["start"]),
    )
    assert as_cells(windows) == as_cells(read_table(out / "windows.csv")) != []

    def elapsed_s(time):
        return time and (datetime.fromisoformat(time) - start) / timedelta(seconds=1)

    trends = read_table(out / "trends.csv")
    stored = [row | {"elapsed_s": elapsed_s(row["time"])} for row in server.items(f"/beds/{bed}/trends", points=20_000)]
    names = [name for name in trends[0] if name != "time"]
    assert as_cells(stored, names) == as_cells(trends, names)

    def alerts():
        found = [alert for alert in server.items("/alerts", bed=bed) if alert["kind"] not in BY_THE_WALL_CLOCK]
        times = [{"elapsed_s": elapsed_s(alert["time"]), "ended_s": elapsed_s(alert["ended_at"])} for alert in found]
        return sorted(as_cells(map(dict.__or__, found, times), columns))

    columns = ("elapsed_s", "ended_s", "kind", "priority", "value", "message")
    expected = sorted(as_cells(read_table(out / "alerts.csv"), columns))
    # An old episode that is still in force is held back for a few seconds.
    until(lambda: len(alerts()) >= len(expected))
    assert alerts() == expected != []
    return windows


def all_answers(server):
    """What the API says of every stay, less what goes by the wall clock."""
    answers = {"stays": server.items("/stays"), "tokens": server.items("/tokens"), "audit": server.items("/audit")}
    for stay in answers["stays"]:
        answers[stay["id"]] = own = {
            route: server.items(f"/beds/{stay['bed']}/{route}", stay=stay["id"])
            for route in ("windows", "windows/trends", "trends", "beats", "events")
        }
        alerts = server.items("/alerts", stay=stay["id"])
        own["alerts"] = [alert for alert in alerts if alert["kind"] not in BY_THE_WALL_CLOCK]
        own["thresholds"] = server.get(f"/beds/{stay['bed']}/thresholds", stay=stay["id"])
    return answers
