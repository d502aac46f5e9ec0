"""The alerts on a bed's feed and on the pipeline, which go by the wall clock.

Does what no arriving data would prompt. It runs beside the API, so it still speaks when the workers are down.

Whether samples are getting through to the store.
"""

import time
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import redis
from sqlalchemy import Connection

from neurobeat_service.pipeline.notify import publish_alert_changes
from neurobeat_service.store import alerts, series, stays
from neurobeat_service.store.database import Database
from neurobeat_service.times import duration
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.core.stays.ledger import Ledger
from neurobeat_streaming.transport.client import Partition
from neurobeat_streaming.transport.dead_letters import newest_dead_letters
from neurobeat_streaming.transport.health import ROLES, Backlog, Membership, flush_metrics, read_backlog, read_backlogs
from neurobeat_streaming.transport.live import LiveStream
from neurobeat_streaming.transport.producer import SampleProducer

KINDS = ("feed_stalled", "feed_lagging", "pipeline_behind", "input_set_aside")
SET_ASIDE_SHOWN_S = 15 * 60
BEHIND_S = 30
CAUGHT_UP_S = 10
# One upload of an old file is no lagging feed.
_KEEPS_COMING_US = 60 * SECOND_US


def feed_alerts(ledger: Ledger, limits: Thresholds, waited_s: int, in_force: set[str], now_us: int) -> list[Alert]:
    """Those whose condition holds now. One in force needs less to go on than it took to start."""
    found = []
    if waited_s >= (CAUGHT_UP_S if "pipeline_behind" in in_force else BEHIND_S):
        found.append(_alert("pipeline_behind", behind_message(waited_s), waited_s, BEHIND_S, now_us))
    if ledger.received_us is None:
        return found
    silent_s = (now_us - ledger.received_us) / SECOND_US
    lag_s = (ledger.received_us - (ledger.newest_us or 0)) / SECOND_US
    keeps_coming = ledger.received_us - (ledger.feeding_since_us or now_us) >= _KEEPS_COMING_US
    if silent_s >= limits.feed_stalled_s:
        message = f"No data has come for {duration(silent_s)}. Check the monitor's connection."
        found.append(_alert("feed_stalled", message, silent_s, limits.feed_stalled_s, now_us))
    elif keeps_coming and lag_s > limits.feed_lagging_s * (0.8 if "feed_lagging" in in_force else 1):
        message = f"Data comes stamped {duration(lag_s)} ago. Check the export's delay and its time zone."
        found.append(_alert("feed_lagging", message, lag_s, limits.feed_lagging_s, now_us))
    return found


def behind_message(waited_s: float) -> str:
    return f"neurobeat is {duration(waited_s)} behind its input, so numbers and alerts come late."


def set_aside_alert(now_us: int) -> Alert:
    message = "neurobeat failed on some of this bed's data and set it aside. The status page says where."
    return Alert("input_set_aside", "technical", now_us, now_us, message)


def outage_alert(silent_s: float, now_us: int) -> Alert:
    message = f"Redis has not answered for {duration(silent_s)}, so no data is taken and no other alert can be raised."
    return _alert("pipeline_behind", message, silent_s, BEHIND_S, now_us)


def _alert(kind: str, message: str, value_s: float, threshold_s: int, now_us: int) -> Alert:
    onset_us = now_us - round(_KEEPS_COMING_US if kind == "feed_lagging" else value_s * SECOND_US)
    duration_s = (now_us - onset_us) // SECOND_US
    return Alert(kind, "technical", onset_us, now_us, message, None, round(value_s), threshold_s, duration_s)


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
    def __init__(self, database: Database, client: redis.Redis, intake: SampleProducer) -> None:
        self._database, self._client, self._intake, self._announcer = database, client, intake, LiveStream(client)
        self._sightings: dict[str, _Sighting] = {}
        self._outage_us: int | None = None
        self._beds_due_us = 0

    def look(self, now_us: int) -> None:
        self.remind(now_us)
        try:
            if now_us >= self._beds_due_us:
                self._look_at_beds(now_us)
            flush_metrics(self._client)
            self._outage_us = None
        except redis.RedisError:
            self._outage_us = self._outage_us or now_us
            self._report_outage((now_us - self._outage_us) / SECOND_US, now_us)
        publish_alert_changes(self._database, self._announcer)

    def _report_outage(self, silent_s: float, now_us: int) -> None:
        if silent_s < BEHIND_S:
            return
        with self._database.writing() as connection:
            for row in stays.current(connection):
                if stay := stays.get(connection, row.id, lock=True):
                    _raise_new(connection, stay, [outage_alert(silent_s, now_us)], now_us)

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
        self._watch_feeds(ledgers, [row for row in technical if row.kind in KINDS], now_us)

    def remind(self, now_us: int) -> None:
        """Bring back the alerts whose acknowledgement or shelving has run out."""
        with self._database.reading() as connection:
            overdue = alerts.overdue(connection, now_us)
            run_out = [shelf for shelf in alerts.all_shelves(connection) if shelf.until_us <= now_us]
        if overdue or run_out:
            with self._database.writing() as connection:
                for row in overdue:
                    alerts.ask_again(connection, row)
                for shelf in run_out:
                    alerts.unshelve(connection, shelf.stay, shelf.kind, now_us)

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
            since_us = now_us - SET_ASIDE_SHOWN_S * SECOND_US
            troubled = {item.failure.stay for item in newest_dead_letters(self._client, since_us)}
        for stay_id, ledger in ledgers.items():
            in_force, waited_s = kinds[stay_id], backlogs[Partition.of(ledger.bed)].longest_wait_s
            holding = feed_alerts(ledger, self._intake.limits(ledger), waited_s, in_force, now_us)
            holding += [set_aside_alert(now_us)] if ledger.occupant().id in troubled else []
            if {alert.kind for alert in holding} != in_force:
                self._update(ledger, holding, now_us)

    def _update(self, ledger: Ledger, holding: list[Alert], now_us: int) -> None:
        with self._database.writing() as connection:
            # This locks the stay, so that two API processes do not both raise an alert.
            if (home := stays.sync_from_ledger(connection, ledger.occupant())) is None:
                return
            _raise_new(connection, home, holding, now_us)
            for kind in set(KINDS) - {alert.kind for alert in holding}:
                alerts.end_kind(connection, home.id, kind, now_us)


def _raise_new(connection: Connection, stay: Any, holding: list[Alert], now_us: int) -> None:
    in_force = {row.kind for row in alerts.newest(connection, now_us, stay_id=stay.id, state="open")}
    for alert in holding:
        if alert.kind not in in_force and stay.ended_us is None:
            alerts.store(connection, alerts.alert_id(stay.id, alert), stay.id, alert, None, now_us)


_FRESH_S = 1.0
NO_REDIS = "Redis does not answer, so no data is taken and the numbers are not live."


@dataclass(frozen=True)
class Pipeline:
    ok: bool
    message: str


@dataclass(frozen=True)
class PipelineHealth:
    """Both are None if Redis did not answer."""

    workers: dict[str, list[str]] | None
    backlog: Backlog | None

    @property
    def pipeline(self) -> Pipeline:
        if self.workers is None or self.backlog is None:
            return Pipeline(False, NO_REDIS)
        if missing := [role for role, names in self.workers.items() if not names]:
            lacks = "no new window is fitted" if missing == ["fitter"] else "numbers and alerts are not live"
            return Pipeline(False, f"No {' or '.join(missing)} is running, so {lacks}.")
        if (waited_s := self.backlog.longest_wait_s) >= BEHIND_S:
            return Pipeline(False, behind_message(waited_s))
        return Pipeline(True, "Data is flowing.")


def check_health(client: redis.Redis) -> PipelineHealth:
    try:
        return PipelineHealth({role: Membership(client, role).alive() for role in ROLES}, read_backlog(client))
    except redis.RedisError:
        return PipelineHealth(None, None)


class PipelineWatch:
    """For the ward, which many screens poll."""

    def __init__(self, client: redis.Redis) -> None:
        self._client, self._stale_at, self._seen = client, 0.0, Pipeline(False, NO_REDIS)

    def now(self) -> Pipeline:
        if time.monotonic() >= self._stale_at or not self._seen.ok:
            self._seen, self._stale_at = check_health(self._client).pipeline, time.monotonic() + _FRESH_S
        return self._seen
