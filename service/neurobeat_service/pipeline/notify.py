"""Announces the alerts that have changed.

Delivers alerts to the addresses that the operator lists, signed as Standard Webhooks.
"""

import base64
import hashlib
import hmac
import logging
from typing import Any

import httpx
import orjson
import redis

from neurobeat_service.schemas import Alert
from neurobeat_service.settings import Webhook
from neurobeat_service.store import alerts, webhook_outbox
from neurobeat_service.store.database import Database
from neurobeat_service.times import now_us, to_iso
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.transport.live import LiveEvent, LiveStream


def publish_alert_changes(database: Database, announcer: LiveStream) -> None:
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
                webhook_outbox.add(connection, row.stay, row.priority, orjson.dumps(body).decode(), now_us())
        try:
            announcer.announce([LiveEvent("alert", row.bed, row.stay, document) for row, document in documents])
        except redis.RedisError:
            alerts.mark_unheard(connection, [row.id for row in rows])


log = logging.getLogger(__name__)

TIMEOUT_S = 5
LONGEST_PAUSE_S = 300


def signature(key: bytes, message_id: str, timestamp: int, body: str) -> str:
    digest = hmac.digest(key, f"{message_id}.{timestamp}.{body}".encode(), "sha256")
    return f"v1,{base64.b64encode(digest).decode()}"


def address_notices(database: Database, webhooks: list[Webhook]) -> None:
    with database.reading() as connection:
        if not webhook_outbox.has_unaddressed(connection):
            return
    with database.writing() as connection:
        webhook_outbox.address(connection, {_target(webhook): webhook.priorities for webhook in webhooks})


class WebhookSender:
    """One for each address, so that a dead one delays no other."""

    def __init__(self, database: Database, webhook: Webhook) -> None:
        self._database, self._webhook = database, webhook
        # A redirect would lead to an address that the operator never listed.
        self._client = httpx.Client(timeout=TIMEOUT_S, follow_redirects=False)
        self._is_failing = False

    def deliver_next(self) -> bool:
        """Return whether there was anything to try."""
        with self._database.reading() as connection:
            notice = webhook_outbox.next_due(connection, _target(self._webhook), now_us())
        if notice is None:
            return False
        with self._database.writing() as connection:
            if not webhook_outbox.claim(connection, notice, now_us() + 3 * TIMEOUT_S * SECOND_US):
                return True
        failure = self._post(notice)
        with self._database.writing() as connection:
            if failure:
                webhook_outbox.put_off(
                    connection,
                    notice.number,
                    now_us() + min(2 ** min(notice.attempts, 20), LONGEST_PAUSE_S) * SECOND_US,
                )
            else:
                webhook_outbox.remove(connection, notice.number)
        if failure and not self._is_failing:
            log.warning("The webhook at %s failed with %s. Will try again.", self._webhook.url.host, failure)
        self._is_failing = bool(failure)
        return True

    def _post(self, notice: Any) -> str | None:
        timestamp = now_us() // SECOND_US
        headers = {
            "Content-Type": "application/json",
            "webhook-id": notice.id,
            "webhook-timestamp": str(timestamp),
            "webhook-signature": signature(self._webhook.key, notice.id, timestamp, notice.body),
        }
        try:
            # Streamed, so that the reply's body is never read.
            with self._client.stream("POST", str(self._webhook.url), content=notice.body, headers=headers) as reply:
                return None if reply.is_success else f"status {reply.status_code}"
        except httpx.HTTPError as error:
            return type(error).__name__


def _target(webhook: Webhook) -> str:
    # An address may hold a secret, so the store keeps only its hash.
    return hashlib.sha256(str(webhook.url).encode()).hexdigest()[:16]
