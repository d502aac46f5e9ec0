"""Helpers that read what a service has stored, and compare it with the tables of `analyze`."""

from datetime import datetime, timedelta

from neurobeat_service.pipeline.watchdog import KINDS as WATCHDOG_KINDS
from tests.support.processes import until
from tests.support.signals import as_cells, read_table


def assert_as_analyzed(server, bed, out):
    """Assert that a bed's windows, trends and alerts equal the tables in `out` exactly. Return the windows."""
    windows = server.items(f"/beds/{bed}/windows")
    start = datetime.fromisoformat(server.get(f"/beds/{bed}")["stay"]["start"])
    assert as_cells(windows) == as_cells(read_table(out / "windows.csv")) != []

    def elapsed_s(time):
        return time and (datetime.fromisoformat(time) - start) / timedelta(seconds=1)

    trends = read_table(out / "trends.csv")
    stored = [row | {"elapsed_s": elapsed_s(row["time"])} for row in server.items(f"/beds/{bed}/trends", points=20_000)]
    names = [name for name in trends[0] if name != "time"]
    assert as_cells(stored, names) == as_cells(trends, names)

    def alerts():
        found = [alert for alert in server.items("/alerts", bed=bed) if alert["kind"] not in WATCHDOG_KINDS]
        times = [{"elapsed_s": elapsed_s(alert["time"]), "ended_s": elapsed_s(alert["ended_at"])} for alert in found]
        return sorted(as_cells(map(dict.__or__, found, times), columns))

    columns = ("elapsed_s", "ended_s", "kind", "priority", "value", "message")
    expected = sorted(as_cells(read_table(out / "alerts.csv"), columns))
    # An old alert that is still active appears a few seconds after the backfill ends.
    until(lambda: len(alerts()) >= len(expected))
    assert alerts() == expected != []
    return windows


def api_snapshot(server):
    """Return the API's data on every stay. The watchdog's alerts are left out, since they depend on the clock."""
    snapshot = {"stays": server.items("/stays"), "tokens": server.items("/tokens"), "audit": server.items("/audit")}
    for stay in snapshot["stays"]:
        snapshot[stay["id"]] = of_stay = {
            route: server.items(f"/beds/{stay['bed']}/{route}", stay=stay["id"])
            for route in ("windows", "windows/trends", "trends", "beats", "events")
        }
        alerts = server.items("/alerts", stay=stay["id"])
        of_stay["alerts"] = [alert for alert in alerts if alert["kind"] not in WATCHDOG_KINDS]
        of_stay["thresholds"] = server.get(f"/beds/{stay['bed']}/thresholds", stay=stay["id"])
    return snapshot
