"""Does what no arriving data would prompt. It runs beside the API, so it still speaks when the workers are down."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import redis
from sqlalchemy import Connection

from neurobeat_service.alerting import feeds
from neurobeat_service.alerting.news import announce_news
from neurobeat_service.store import alerts, series, shelves, stays
from neurobeat_service.store.database import Database
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.stays.ledger import Ledger
from neurobeat_streaming.transport.aside import newest_set_aside
from neurobeat_streaming.transport.backlog import read_backlogs
from neurobeat_streaming.transport.intake import Intake
from neurobeat_streaming.transport.keys import Partition
from neurobeat_streaming.transport.live import Announcer
from neurobeat_streaming.transport.tallies import send_tallies

# A bed whose signal time gains less than this in so long is no backfill, but has caught up with its input.
_WATCHED_US = 3 * SECOND_US
_MOST_GAIN_US = 60 * SECOND_US
# A look takes longer with each bed, so a large ward is looked at less often.
_PAUSE_A_BED_US, _LONGEST_PAUSE_US = 10_000, 5 * SECOND_US
_FROM_WINDOWS = ("hrv_plateau_pattern", "hrv_shift", "volatility_loss")


@dataclass(frozen=True)
class _Sighting:
    wall_us: int
    signal_us: int


class Watchdog:
    def __init__(self, database: Database, client: redis.Redis, intake: Intake) -> None:
        self._database, self._client, self._intake, self._announcer = database, client, intake, Announcer(client)
        self._sightings: dict[str, _Sighting] = {}
        self._outage_us: int | None = None
        self._beds_due_us = 0

    def look(self, now_us: int) -> None:
        self.remind(now_us)
        try:
            if now_us >= self._beds_due_us:
                self._look_at_beds(now_us)
            send_tallies(self._client)
            self._outage_us = None
        except redis.RedisError:
            self._outage_us = self._outage_us or now_us
            self._report_outage((now_us - self._outage_us) / SECOND_US, now_us)
        announce_news(self._database, self._announcer)

    def _report_outage(self, silent_s: float, now_us: int) -> None:
        if silent_s < feeds.BEHIND_S:
            return
        with self._database.writing() as connection:
            for row in stays.current(connection):
                if stay := stays.get(connection, row.id, lock=True):
                    _raise_new(connection, stay, [feeds.outage_alert(silent_s, now_us)], now_us)

    def _look_at_beds(self, now_us: int) -> None:
        with self._database.reading() as connection:
            joined = stays.stored_ids(connection)
            held = alerts.held(connection, now_us)
            technical = alerts.newest(connection, now_us, state="open", technical=True)
        ledgers = {joined.get(item.stay.id, item.stay.id): item for item in self._intake.ledgers() if item.stay}
        self._beds_due_us = now_us + min(len(ledgers) * _PAUSE_A_BED_US, _LONGEST_PAUSE_US)
        self._sightings = {row.id: self._sightings[row.id] for row in held if row.id in self._sightings}
        current = [row for row in held if self._has_caught_up(row, ledgers.get(row.stay), now_us)]
        if current:
            with self._database.writing() as connection:
                for row in current:
                    alerts.release(connection, row.id)
        self._watch_feeds(ledgers, [row for row in technical if row.kind in feeds.KINDS], now_us)

    def remind(self, now_us: int) -> None:
        """Bring back the alerts whose acknowledgement or shelving has run out."""
        with self._database.reading() as connection:
            overdue = alerts.overdue(connection, now_us)
            run_out = [shelf for shelf in shelves.every(connection) if shelf.until_us <= now_us]
        if overdue or run_out:
            with self._database.writing() as connection:
                for row in overdue:
                    alerts.ask_again(connection, row)
                for shelf in run_out:
                    shelves.unshelve(connection, shelf.stay, shelf.kind, now_us)

    def _has_caught_up(self, alert: Any, ledger: Ledger | None, now_us: int) -> bool:
        with self._database.reading() as connection:
            stay = stays.get(connection, alert.stay)
            if stay is None:
                return False
            reached_us = series.last_window_us(connection, stay.id) if alert.kind in _FROM_WINDOWS else stay.latest_us
        received_us = ledger.occupant().latest_us if ledger else None
        before = self._sightings.setdefault(alert.id, _Sighting(now_us, reached_us or 0))
        if (reached_us or 0) - before.signal_us > _MOST_GAIN_US:
            self._sightings[alert.id] = _Sighting(now_us, reached_us or 0)
            return False
        return now_us - before.wall_us >= _WATCHED_US and (received_us or 0) - (stay.latest_us or 0) <= _MOST_GAIN_US

    def _watch_feeds(self, ledgers: dict[str, Ledger], open_alerts: list[Any], now_us: int) -> None:
        backlogs, kinds = read_backlogs(self._client), defaultdict(set)
        for row in open_alerts:
            kinds[row.stay].add(row.kind)
        troubled = set()
        if any(backlog.set_aside for backlog in backlogs.values()):
            since_us = now_us - feeds.SET_ASIDE_SHOWN_S * SECOND_US
            troubled = {item.failure.stay for item in newest_set_aside(self._client, since_us)}
        for stay_id, ledger in ledgers.items():
            in_force, waited_s = kinds[stay_id], backlogs[Partition.of(ledger.bed)].longest_wait_s
            holding = feeds.feed_alerts(ledger, self._intake.limits(ledger), waited_s, in_force, now_us)
            holding += [feeds.set_aside_alert(now_us)] if ledger.occupant().id in troubled else []
            if {alert.kind for alert in holding} != in_force:
                self._update(ledger, holding, now_us)

    def _update(self, ledger: Ledger, holding: list[Alert], now_us: int) -> None:
        with self._database.writing() as connection:
            # This locks the stay, so that two API processes do not both raise an alert.
            if (home := stays.follow(connection, ledger.occupant())) is None:
                return
            _raise_new(connection, home, holding, now_us)
            for kind in set(feeds.KINDS) - {alert.kind for alert in holding}:
                alerts.end_kind(connection, home.id, kind, now_us)


def _raise_new(connection: Connection, stay: Any, holding: list[Alert], now_us: int) -> None:
    in_force = {row.kind for row in alerts.newest(connection, now_us, stay_id=stay.id, state="open")}
    for alert in holding:
        if alert.kind not in in_force and stay.ended_us is None:
            alerts.store(connection, alerts.alert_id(stay.id, alert), stay.id, alert, None, now_us)
