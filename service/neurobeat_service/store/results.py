"""Stores a batch of results, and takes its windows through the HRV alert rules."""

from dataclasses import dataclass, field

from sqlalchemy import Connection, select

from neurobeat_service.store import alerts, points, stays
from neurobeat_service.store.database import insert
from neurobeat_service.store.series import NewRows
from neurobeat_service.store.tables import hrv_states
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.alerts.hrv import HrvAlerts
from neurobeat_streaming.core.heart.events import HeartStatus
from neurobeat_streaming.core.saving import dump, load
from neurobeat_streaming.core.stays.stay import Stay
from neurobeat_streaming.transport.messages import Fitted, Observed, Result


@dataclass(frozen=True)
class Stored:
    """What was stored of one stay in one bed."""

    home: stays.Home
    results: list[Result]
    rows: NewRows = field(default_factory=NewRows)

    @property
    def stay(self) -> Stay:
        return _newest(self.results)[0]

    @property
    def present(self) -> list[Result]:
        """The monitor in the new bed has the alerts of a patient who moved."""
        return [result for result in self.results if not result.stay.moved_on]


def store(connection: Connection, results: list[Result], now_us: int) -> list[Stored]:
    """Storing a result again changes nothing. One of an erased stay is dropped."""
    by_stay: dict[tuple[str, str], list[Result]] = {}
    for result in results:
        by_stay.setdefault((result.stay.id, result.stay.bed), []).append(result)
    homes = stays.follow_all(connection, [_newest(own) for own in by_stay.values()])
    stored = [_gathered(home, own) for home, own in zip(homes, by_stay.values(), strict=True) if home]
    NewRows.joined([item.rows for item in stored]).store(connection)
    for item, from_hrv in zip(stored, _judge_hrv(connection, stored), strict=True):
        _store_alerts(connection, item, from_hrv, now_us)
        _pack(connection, item)
    return stored


def _newest(results: list[Result]) -> tuple[Stay, HeartStatus | None]:
    last = next((result for result in reversed(results) if isinstance(result, Observed)), None)
    return (last.stay, last.status) if last else (results[-1].stay, None)


def _gathered(home: stays.Home, results: list[Result]) -> Stored:
    stored = Stored(home, results)
    for result in results:
        if isinstance(result, Fitted):
            stored.rows.add_fit(home.id, result.fit)
        else:
            stored.rows.add_findings(home.id, result.findings, home.earlier_dose)
    return stored


def _store_alerts(connection: Connection, item: Stored, from_hrv: list[Alert], now_us: int) -> None:
    found = [alert for result in item.present if isinstance(result, Observed) for alert in result.findings.alerts]
    for key, alert in {alerts.alert_id(item.stay.id, alert): alert for alert in found + from_hrv}.items():
        # After a join the row is current, while the earlier part's monitor gets no data that could end an alert.
        ended_us = item.stay.ended_us if item.home.ended_us is None else item.home.ended_us
        alerts.store(connection, key, item.home.id, alert, ended_us, now_us)


def _pack(connection: Connection, item: Stored) -> None:
    home = item.home
    if home.latest_us is None:
        return
    until_us = points.packed_until_us(home.id, home.latest_us)
    times_us = [item.rows.earliest_us, home.former_latest_us and points.packed_until_us(home.id, home.former_latest_us)]
    if any(time_us is not None and time_us < until_us for time_us in times_us):
        points.pack(connection, home.id, until_us)


def _judge_hrv(connection: Connection, stored: list[Stored]) -> list[list[Alert]]:
    heeded = [[result for result in item.present if _concerns_hrv(result)] for item in stored]
    homes = {own[0].stay.id: item.home.id for item, own in zip(stored, heeded, strict=True) if own}
    if not homes:
        return [[] for _ in stored]
    known = select(hrv_states.c.id, hrv_states.c.state).where(hrv_states.c.id.in_(homes))
    states: dict[str, bytes] = {row.id: row.state for row in connection.execute(known)}
    rules: dict[str, HrvAlerts] = {key: load(states[key]) if key in states else HrvAlerts() for key in homes}
    found = [[alert for result in own for alert in _push(rules[result.stay.id], result)] for own in heeded]
    new = insert(connection, hrv_states)
    connection.execute(
        new.on_conflict_do_update(index_elements=[hrv_states.c.id], set_={"state": new.excluded.state}),
        [{"id": key, "stay": home, "state": dump(rules[key])} for key, home in homes.items()],
    )
    return found


def _concerns_hrv(result: Result) -> bool:
    return isinstance(result, Fitted) or any(mean.channel == "icp" for mean in result.findings.means)


def _push(rules: HrvAlerts, result: Result) -> list[Alert]:
    if isinstance(result, Fitted):
        return rules.push_fit(result.fit, result.stay.limits)
    return rules.push_means(result.findings.means, result.stay.limits)
