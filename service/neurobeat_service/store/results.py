"""Stores a batch of results, and takes its windows through the HRV alert rules."""

from dataclasses import dataclass, field

from sqlalchemy import Connection, select

from neurobeat_service.store import alerts, stays
from neurobeat_service.store.database import insert
from neurobeat_service.store.series import NewRows
from neurobeat_service.store.tables import hrv_states
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.alerts.hrv import HrvAlerts
from neurobeat_streaming.core.saving import dump, load
from neurobeat_streaming.transport.messages import Fitted, Observed, Result


@dataclass(frozen=True)
class Stored:
    """What was stored of one stay."""

    home: stays.Home
    rows: NewRows = field(default_factory=NewRows)


def store(connection: Connection, results: list[Result], now_us: int) -> list[Stored]:
    """Storing a result again changes nothing. One of an erased stay is dropped."""
    by_stay: dict[str, list[Result]] = {}
    for result in results:
        by_stay.setdefault(result.stay.id, []).append(result)
    stored = [item for own in by_stay.values() if (item := _store_stay(connection, own, now_us))]
    NewRows.joined([item.rows for item in stored]).store(connection)
    return stored


def _store_stay(connection: Connection, results: list[Result], now_us: int) -> Stored | None:
    observed = [result for result in results if isinstance(result, Observed)]
    stay = (observed or results)[-1].stay
    home = stays.follow(connection, stay, observed[-1].status if observed else None)
    if home is None:
        return None
    stored = Stored(home)
    for result in results:
        if isinstance(result, Fitted):
            stored.rows.add_fit(home.id, result.fit)
        else:
            stored.rows.add_findings(home.id, result.findings, home.earlier_dose)
    # The monitor in the new bed has the alerts of a patient who moved.
    present = [result for result in results if not result.stay.moved_on]
    found = [alert for result in present if isinstance(result, Observed) for alert in result.findings.alerts]
    changed = {alerts.alert_id(stay.id, alert): alert for alert in found + _judge_hrv(connection, home.id, present)}
    # After a join the row is current, while the earlier part's monitor gets no data that could end an alert.
    ended_us = stay.ended_us if home.ended_us is None else home.ended_us
    for key, alert in changed.items():
        alerts.store(connection, key, home.id, alert, ended_us, now_us)
    return stored


def _judge_hrv(connection: Connection, stay_id: str, results: list[Result]) -> list[Alert]:
    results = [result for result in results if isinstance(result, Fitted) or result.findings.means]
    if not results:
        return []
    key = results[0].stay.id
    state = connection.scalar(select(hrv_states.c.state).filter_by(id=key))
    rules: HrvAlerts = load(state) if state else HrvAlerts()
    found = []
    for result in results:
        if isinstance(result, Fitted):
            found += rules.push_fit(result.fit, result.stay.limits)
        else:
            found += rules.push_means(result.findings.means, result.stay.limits)
    if (new_state := dump(rules)) != state:
        new = insert(connection, hrv_states).values(id=key, stay=stay_id, state=new_state)
        connection.execute(new.on_conflict_do_update(index_elements=[hrv_states.c.id], set_={"state": new_state}))
    return found
