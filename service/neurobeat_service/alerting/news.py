"""Announces the alerts that have changed."""

import orjson
import redis

from neurobeat_service.documents import Alert
from neurobeat_service.store import alerts, notices
from neurobeat_service.store.database import Database
from neurobeat_service.times import now_us, to_iso
from neurobeat_streaming.transport.live import Announcement, Announcer


def announce_news(database: Database, announcer: Announcer) -> None:
    """Call after the change is committed. News is cleared only once announced, so a crash repeats it at worst."""
    with database.reading() as connection:
        if not alerts.has_news(connection):
            return
    with database.writing() as connection:
        rows = alerts.take_news(connection, now_us())
        documents = [(row, Alert.of(row).model_dump_json()) for row in rows]
        for row, document in documents:
            if row.news != alerts.UNHEARD and (row.shelved_us is None or row.news in ("shelved", "ended")):
                body = {"type": f"alert.{row.news}", "timestamp": to_iso(now_us()), "data": orjson.Fragment(document)}
                notices.add(connection, row.stay, row.priority, orjson.dumps(body).decode(), now_us())
        try:
            announcer.announce([Announcement("alert", row.bed, row.stay, document) for row, document in documents])
        except redis.RedisError:
            alerts.mark_unheard(connection, [row.id for row in rows])
