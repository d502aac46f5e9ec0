"""Storing beats, means and windows, as rows and as packed blocks."""

from dataclasses import replace

import numpy as np
import pytest
from sqlalchemy import select

from neurobeat_service.pipeline.recorder import store_results
from neurobeat_service.store import points, series, tables
from neurobeat_service.store.points import Span
from neurobeat_streaming.core.monitor import BedMonitor
from neurobeat_streaming.core.output import MonitorOutput
from neurobeat_streaming.core.trends.grid import Mean
from neurobeat_streaming.core.window_fit import unfitted
from neurobeat_streaming.simulation import SCENARIOS, Simulator
from neurobeat_streaming.transport.messages import FitResult, MonitorResult
from tests.support.stores import STAY


def contents(connection):
    return {name: sorted(map(str, connection.execute(select(table)))) for name, table in tables.metadata.tables.items()}


def test_a_second_delivery_stores_nothing_new(connection):
    monitor, results = BedMonitor(), []
    simulator = Simulator(SCENARIOS["plateau-waves"], span_s=600)
    for _ in range(15):
        findings = monitor.push(simulator.advance(300))
        results += [MonitorResult(replace(STAY, latest_us=simulator.time_us), monitor.heart.status, findings)]
        results += [FitResult(STAY, unfitted(window, "test")) for window in findings.windows]
    store_results(connection, results, 0)
    once = contents(connection)
    store_results(connection, results, 0)
    assert contents(connection) == once
    assert all(once[name] for name in ("stays", "points", "blocks", "windows", "alerts"))


@pytest.mark.parametrize("order", [(True, False), (False, True)])
def test_a_supplied_mean_wins_whichever_comes_first(connection, order):
    for supplied in order:
        findings = MonitorOutput(means=[Mean("cpp", 10, 70.0 if supplied else 80.0, supplied)])
        store_results(connection, [MonitorResult(STAY, BedMonitor().heart.status, findings)], 0)
    assert series.trends_in(connection, STAY.id, Span()).values.tolist() == [[70]]
    assert series.latest_mean_value(connection, STAY.id, "cpp") == 70


@pytest.mark.parametrize("seed", range(4))
def test_a_series_reads_the_same_however_much_of_it_is_packed(connection, seed):
    random, expected = np.random.default_rng(seed), {}
    for _ in range(12):
        times_us = (random.choice(3000, 80, replace=False) * 10**7 - 10**10).tolist()
        rows = [
            {
                "stay": "s",
                "series": "icp",
                "time_us": time_us,
                "value": random.random(),
                "flag": int(random.integers(2)),
            }
            for time_us in times_us
        ]
        points.upsert_rows(connection, rows)
        for row in rows:
            if row["flag"] > expected.get(row["time_us"], (0, -1))[1]:
                expected[row["time_us"]] = row["value"], row["flag"]
        points.pack(connection, "s", points.packed_until_us("s", times_us[0]))
        span, limit = Span(*sorted(times_us[1:3])), [None, 3, 300][random.integers(3)]
        found = points.read(connection, "s", "icp", span, limit)
        wanted = sorted(
            (time_us, *rest) for time_us, rest in expected.items() if span.start_us <= time_us <= span.end_us
        )
        assert list(zip(*(column.tolist() for column in vars(found).values()), strict=True)) == wanted[:limit]
