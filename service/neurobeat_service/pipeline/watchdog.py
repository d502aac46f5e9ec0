"""The watchdog: timer-driven checks that no arriving data would trigger.

The watchdog raises alerts on stalled or lagging feeds, on the backlog and on dead letters. It also sends reminders,
removes expired shelves, and releases the alerts that a backfill held back. It goes by the wall clock and runs in the
API process, so it still works when the workers are down.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import redis
from sqlalchemy import Connection

from neurobeat_service.pipeline.health import BEHIND_S, behind_message
from neurobeat_service.pipeline.notify import publish_alert_changes
from neurobeat_service.store import alerts, series, stays
from neurobeat_service.store.database import Database
from neurobeat_service.store.rows import AlertRow, StayRow
from neurobeat_service.times import format_duration
from neurobeat_streaming.core.alerts.alert import Alert
from neurobeat_streaming.core.alerts.kinds import ALERT_KINDS
from neurobeat_streaming.core.alerts.thresholds import Thresholds
from neurobeat_streaming.core.chunks import MINUTE_US, SECOND_US
from neurobeat_streaming.core.stays.ledger import Ledger
from neurobeat_streaming.transport.client import Partition
from neurobeat_streaming.transport.dead_letters import newest_dead_letters
from neurobeat_streaming.transport.health import read_backlogs
from neurobeat_streaming.transport.live import LiveStream
from neurobeat_streaming.transport.metrics import flush_metrics
from neurobeat_streaming.transport.producer import SampleProducer

# The kinds of alert that the watchdog raises and ends.
KINDS = {name for name, kind in ALERT_KINDS.items() if kind.source == "clock"}

# `pipeline_behind` ends when the longest wait is below this.
CAUGHT_UP_S = 10
# How long the alert on a dead letter lasts.
DEAD_LETTER_ALERT_US = 15 * MINUTE_US

# A feed can lag only after it has sent for this long. A single upload of an old file is not a lagging feed.
_MIN_FEED_DURATION_US = MINUTE_US
# `feed_lagging` ends when the lag has fallen to this fraction of its threshold.
_LAG_HYSTERESIS = 0.8
# A backfill is over when the bed's signal time has advanced by at most _MAX_LIVE_ADVANCE_US in _BACKFILL_QUIET_US.
_BACKFILL_QUIET_US = 3 * SECOND_US
_MAX_LIVE_ADVANCE_US = MINUTE_US
# Checking the beds takes longer with each bed, so a large ward is checked less often.
_CHECK_INTERVAL_PER_BED_US = 10_000
_MAX_CHECK_INTERVAL_US = 5 * SECOND_US


@dataclass(frozen=True)
class _BackfillProgress:
    """The signal time that a stay had reached at some time of the wall clock."""

    wall_us: int
    signal_us: int


class Watchdog:
    """Runs the checks that no arriving data would trigger. Several API processes may each run one."""

    def __init__(self, database: Database, client: redis.Redis, producer: SampleProducer) -> None:
        self._database = database
        self._client = client
        self._producer = producer
        self._live_stream = LiveStream(client)
        # By the id of the held alert.
        self._backfill_progress: dict[str, _BackfillProgress] = {}
        self._outage_start_us: int | None = None
        self._next_bed_check_us = 0

    def run_checks(self, now_us: int) -> None:
        """Run all the checks that are due, flush the metrics, and publish the changes of alerts."""
        self.remind(now_us)
        try:
            if now_us >= self._next_bed_check_us:
                self._check_beds(now_us)
            flush_metrics(self._client)
            self._outage_start_us = None
        except redis.RedisError:
            self._outage_start_us = self._outage_start_us or now_us
            self._report_outage((now_us - self._outage_start_us) / SECOND_US, now_us)
        publish_alert_changes(self._database, self._live_stream)

    def remind(self, now_us: int) -> None:
        """Make alerts active again when their acknowledgement or their shelf has expired."""
        with self._database.reading() as connection:
            due_alerts = alerts.due_for_reminder(connection, now_us)
            expired_shelves = [shelf for shelf in alerts.all_shelves(connection) if shelf.until_us <= now_us]
        if due_alerts or expired_shelves:
            with self._database.writing() as connection:
                for row in due_alerts:
                    alerts.remind(connection, row)
                for shelf in expired_shelves:
                    alerts.unshelve(connection, shelf.stay, shelf.kind, now_us)

    def _report_outage(self, outage_s: float, now_us: int) -> None:
        """Raise an alert on every current stay once Redis has been down for long enough."""
        if outage_s < BEHIND_S:
            return
        with self._database.writing() as connection:
            for row in stays.current(connection):
                if stay := stays.get(connection, row.id, lock=True):
                    _raise_unless_open(connection, stay, [_outage_alert(outage_s, now_us)], now_us)

    def _check_beds(self, now_us: int) -> None:
        with self._database.reading() as connection:
            joined_ids = stays.joined_ids(connection)
            held_alerts = alerts.all_held(connection, now_us)
            technical_alerts = alerts.newest(connection, now_us, state="open", technical=True)
        # The ledgers of the occupied beds, by the id under which their stay is stored.
        ledgers = {
            joined_ids.get(ledger.stay.id, ledger.stay.id): ledger for ledger in self._producer.ledgers() if ledger.stay
        }
        self._next_bed_check_us = now_us + min(len(ledgers) * _CHECK_INTERVAL_PER_BED_US, _MAX_CHECK_INTERVAL_US)
        self._release_held_alerts(ledgers, held_alerts, now_us)
        self._check_feeds(ledgers, [row for row in technical_alerts if row.kind in KINDS], now_us)

    def _release_held_alerts(self, ledgers: dict[str, Ledger], held_alerts: Sequence[AlertRow], now_us: int) -> None:
        """Show the held alerts that still go on at the end of their stay's backfill."""
        progress = self._backfill_progress
        self._backfill_progress = {row.id: progress[row.id] for row in held_alerts if row.id in progress}
        ready = [row for row in held_alerts if self._is_backfill_over(row, ledgers.get(row.stay), now_us)]
        if ready:
            with self._database.writing() as connection:
                for row in ready:
                    alerts.release_held(connection, row.id)

    def _is_backfill_over(self, alert: AlertRow, ledger: Ledger | None, now_us: int) -> bool:
        """Note the progress of a held alert's stay, and return whether it has caught up with its input."""
        with self._database.reading() as connection:
            stay = stays.get(connection, alert.stay)
            if stay is None:
                return False
            # Windows may be further behind than the stay's other data.
            is_from_windows = ALERT_KINDS[alert.kind].source == "windows"
            reached_us = series.last_window_us(connection, stay.id) if is_from_windows else stay.latest_us
        current = _BackfillProgress(now_us, reached_us or 0)
        previous = self._backfill_progress.setdefault(alert.id, current)
        if current.signal_us - previous.signal_us > _MAX_LIVE_ADVANCE_US:
            self._backfill_progress[alert.id] = current
            return False
        ingested_us = ledger.require_stay().latest_us if ledger else None
        queued_us = (ingested_us or 0) - (stay.latest_us or 0)
        return now_us - previous.wall_us >= _BACKFILL_QUIET_US and queued_us <= _MAX_LIVE_ADVANCE_US

    def _check_feeds(self, ledgers: dict[str, Ledger], open_alerts: Sequence[AlertRow], now_us: int) -> None:
        """Raise and end the watchdog's own alerts on each occupied bed."""
        backlogs = read_backlogs(self._client)
        open_kinds_by_stay = defaultdict(set)
        for row in open_alerts:
            open_kinds_by_stay[row.stay].add(row.kind)
        stays_with_dead_letters = set()
        if any(backlog.set_aside for backlog in backlogs.values()):
            recent = newest_dead_letters(self._client, now_us - DEAD_LETTER_ALERT_US)
            stays_with_dead_letters = {entry.failure.stay for entry in recent}

        for stay_id, ledger in ledgers.items():
            open_kinds = open_kinds_by_stay[stay_id]
            waited_s = backlogs[Partition.of(ledger.bed)].longest_wait_s
            due_alerts = feed_alerts(ledger, self._producer.thresholds(ledger), waited_s, open_kinds, now_us)
            if ledger.require_stay().id in stays_with_dead_letters:
                due_alerts.append(_dead_letter_alert(now_us))
            if {alert.kind for alert in due_alerts} != open_kinds:
                self._reconcile_alerts(ledger, due_alerts, now_us)

    def _reconcile_alerts(self, ledger: Ledger, due_alerts: list[Alert], now_us: int) -> None:
        """Raise those of the alerts that are not open yet, and end the watchdog's other alerts on this stay."""
        with self._database.writing() as connection:
            # This locks the stay, so that two API processes do not both raise an alert.
            record = stays.sync_from_ledger(connection, ledger.require_stay())
            if record is None:
                return
            _raise_unless_open(connection, record, due_alerts, now_us)
            for kind in KINDS - {alert.kind for alert in due_alerts}:
                alerts.end_kind(connection, record.id, kind, now_us)


def feed_alerts(
    ledger: Ledger, thresholds: Thresholds, waited_s: int, open_kinds: set[str], now_us: int
) -> list[Alert]:
    """Return the alerts on a bed's feed and backlog whose condition is met now.

    `waited_s` is the longest wait in the bed's partition. There is hysteresis: an alert whose kind is in `open_kinds`
    needs less to go on than it needed to start.
    """
    due_alerts = []
    max_wait_s = CAUGHT_UP_S if "pipeline_behind" in open_kinds else BEHIND_S
    if waited_s >= max_wait_s:
        due_alerts.append(_timed_alert("pipeline_behind", behind_message(waited_s), waited_s, BEHIND_S, now_us))
    if ledger.received_us is None:
        return due_alerts

    silent_s = (now_us - ledger.received_us) / SECOND_US
    lag_s = (ledger.received_us - (ledger.newest_us or 0)) / SECOND_US
    feed_duration_us = ledger.received_us - (ledger.feeding_since_us or now_us)
    max_lag_s = thresholds.feed_lagging_s * (_LAG_HYSTERESIS if "feed_lagging" in open_kinds else 1)
    if silent_s >= thresholds.feed_stalled_s:
        message = f"No data has come for {format_duration(silent_s)}. Check the monitor's connection."
        due_alerts.append(_timed_alert("feed_stalled", message, silent_s, thresholds.feed_stalled_s, now_us))
    elif feed_duration_us >= _MIN_FEED_DURATION_US and lag_s > max_lag_s:
        message = f"Data comes stamped {format_duration(lag_s)} ago. Check the export's delay and its time zone."
        due_alerts.append(_timed_alert("feed_lagging", message, lag_s, thresholds.feed_lagging_s, now_us))
    return due_alerts


def _raise_unless_open(
    connection: Connection, stay: StayRow | stays.StayRecord, due_alerts: list[Alert], now_us: int
) -> None:
    """Store each alert, unless the stay has ended or has an open alert of that kind. The stay must be locked."""
    open_kinds = {row.kind for row in alerts.newest(connection, now_us, stay_id=stay.id, state="open")}
    for alert in due_alerts:
        if alert.kind not in open_kinds and stay.ended_us is None:
            alerts.upsert(connection, alerts.alert_id(stay.id, alert), stay.id, alert, None, now_us)


def _dead_letter_alert(now_us: int) -> Alert:
    message = "neurobeat failed on some of this bed's data and set it aside. The status page says where."
    return Alert("input_set_aside", "technical", now_us, now_us, message)


def _outage_alert(outage_s: float, now_us: int) -> Alert:
    message = (
        f"Redis has not answered for {format_duration(outage_s)}, so no data is taken and no other alert can be raised."
    )
    return _timed_alert("pipeline_behind", message, outage_s, BEHIND_S, now_us)


def _timed_alert(kind: str, message: str, value_s: float, threshold_s: int, now_us: int) -> Alert:
    """Build a technical alert whose value is a time. Except for a lag, that is also how long the fault has lasted."""
    duration_us = _MIN_FEED_DURATION_US if kind == "feed_lagging" else round(value_s * SECOND_US)
    return Alert(
        kind,
        "technical",
        onset_us=now_us - duration_us,
        raised_us=now_us,
        message=message,
        value=round(value_s),
        threshold=threshold_s,
        duration_s=duration_us // SECOND_US,
    )
