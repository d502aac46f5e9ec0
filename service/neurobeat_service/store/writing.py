"""Stores results. Storing one again changes nothing."""

import hashlib
import math
from dataclasses import asdict, fields
from typing import Any

from sqlalchemy import Connection, Table, select, update

from neurobeat_service.store.database import insert
from neurobeat_service.store.tables import alerts, beats, channels, means, stays, windows
from neurobeat_streaming.core.alerts.episodes import Alert
from neurobeat_streaming.core.heart.events import STATUSES
from neurobeat_streaming.transport.messages import Fitted, Observed, Result


def alert_id(stay_id: str, alert: Alert) -> str:
    return hashlib.sha256(f"{stay_id} {alert.kind} {alert.raised_us}".encode()).hexdigest()[:16]


def store(connection: Connection, results: list[Result]) -> None:
    observed = [result for result in results if isinstance(result, Observed)]
    _store_stays(connection, observed)
    _store_beats(connection, observed)
    _store_means(connection, observed)
    for result in observed:
        for alert in result.findings.alerts:
            _store_alert(connection, result.stay.id, alert)
    fits = [{"stay": result.stay.id, **vars(result.fit)} for result in results if isinstance(result, Fitted)]
    _insert_new(connection, windows, fits)


def acknowledge(connection: Connection, alert: str, by: str, time_us: int) -> None:
    """The first acknowledgement stands."""
    unanswered = update(alerts).where(alerts.c.id == alert, alerts.c.acknowledged_us.is_(None))
    connection.execute(unanswered.values(acknowledged_us=time_us, acknowledged_by=by))


def _store_stays(connection: Connection, observed: list[Observed]) -> None:
    latest = {result.stay.id: result for result in observed}
    known = set(connection.scalars(select(stays.c.id).where(stays.c.id.in_(latest))))
    for stay_id, result in latest.items():
        row = asdict(result.stay) | {"hrv_state": result.status.state, "hrv_message": result.status.message}
        if stay_id in known:
            connection.execute(update(stays).where(stays.c.id == stay_id).values(row))
        else:
            connection.execute(update(stays).where(stays.c.bed == result.stay.bed).values(current=False))
            connection.execute(insert(connection, stays).values(row | {"current": True}))


def _store_beats(connection: Connection, observed: list[Observed]) -> None:
    rows = [
        {"stay": result.stay.id, "time_us": time_us, "rr_ms": None if math.isnan(rr) else rr, "status": STATUSES[code]}
        for result in observed
        for run in result.findings.beats
        for time_us, rr, code in zip(run.times_us.tolist(), run.rr_ms.tolist(), run.status.tolist(), strict=True)
    ]
    _insert_new(connection, beats, rows)


def _store_means(connection: Connection, observed: list[Observed]) -> None:
    rows = [{"stay": result.stay.id, **vars(mean)} for result in observed for mean in result.findings.means]
    _insert_new(connection, means, [row for row in rows if not row["supplied"]])
    if supplied := [row for row in rows if row["supplied"]]:
        new = insert(connection, means)
        replacement = {"value": new.excluded.value, "supplied": True}
        keys = list(means.primary_key)
        connection.execute(
            new.on_conflict_do_update(index_elements=keys, set_=replacement, where=~means.c.supplied), supplied
        )
    seen = sorted({(row["stay"], row["channel"]) for row in rows})
    _insert_new(connection, channels, [{"stay": stay, "channel": channel} for stay, channel in seen])


def _store_alert(connection: Connection, stay_id: str, alert: Alert) -> None:
    new = insert(connection, alerts).values(id=alert_id(stay_id, alert), stay=stay_id, **asdict(alert))
    changes: dict[str, Any] = {field.name: new.excluded[field.name] for field in fields(Alert)}
    if alert.escalated_us and not alert.ended_us:
        # Whoever answered the milder alert has not seen this one.
        changes |= {"acknowledged_us": None, "acknowledged_by": None}
    newer = alerts.c.revision < alert.revision
    connection.execute(new.on_conflict_do_update(index_elements=[alerts.c.id], set_=changes, where=newer))


def _insert_new(connection: Connection, table: Table, rows: list[dict[str, Any]]) -> None:
    if rows:
        connection.execute(insert(connection, table).on_conflict_do_nothing(), rows)
