"""Notifications of alert changes: the relay of the transactional outbox, and the delivery of webhooks.

Webhooks go only to the URLs that the operator lists, and are signed as the Standard Webhooks specification describes.
"""

import base64
import hashlib
import hmac
import logging

import httpx
import orjson
import redis

from neurobeat_service.schemas import Alert
from neurobeat_service.settings import Webhook
from neurobeat_service.store import alerts, webhook_outbox
from neurobeat_service.store.database import Database
from neurobeat_service.store.rows import BedAlertRow, WebhookMessageRow
from neurobeat_service.times import now_us, to_iso
from neurobeat_streaming.core.chunks import SECOND_US
from neurobeat_streaming.transport.live import LiveEvent, LiveStream

log = logging.getLogger(__name__)

WEBHOOK_TIMEOUT_S = 5
MAX_BACKOFF_S = 300

# How long other processes leave a claimed message alone.
_LEASE_US = 3 * WEBHOOK_TIMEOUT_S * SECOND_US
_MAX_BACKOFF_EXPONENT = 20


def publish_alert_changes(database: Database, live_stream: LiveStream) -> None:
    """Publish the queued changes of alerts to the live stream and the webhook outbox.

    Call it after a change has been committed. Delivery is at least once: a change is cleared only after it has been
    published, so a crash can repeat it but cannot lose it.
    """
    with database.reading() as connection:
        if not alerts.has_queued_changes(connection):
            return
    with database.writing() as connection:
        rows = alerts.take_queued_changes(connection, now_us())
        events = []
        for row in rows:
            document = Alert.from_row(row).model_dump_json()
            events.append(LiveEvent("alert", row.bed, row.stay, document))
            if _needs_webhook(row):
                body = {"type": f"alert.{row.news}", "timestamp": to_iso(now_us()), "data": orjson.Fragment(document)}
                webhook_outbox.enqueue(connection, row.stay, row.priority, orjson.dumps(body).decode(), now_us())
        try:
            live_stream.publish(events)
        except redis.RedisError:
            alerts.requeue_live_events(connection, [row.id for row in rows])


def fan_out_webhooks(database: Database, webhooks: list[Webhook]) -> None:
    """Copy each new message in the outbox for every webhook that wants it."""
    with database.reading() as connection:
        if not webhook_outbox.needs_fan_out(connection):
            return
    with database.writing() as connection:
        webhook_outbox.fan_out(connection, {_target_id(webhook): webhook.priorities for webhook in webhooks})


class WebhookSender:
    """Delivers one webhook's messages from the outbox, and retries with exponential backoff.

    Each webhook has its own sender, so that a dead one delays no other.
    """

    def __init__(self, database: Database, webhook: Webhook) -> None:
        self._database = database
        self._webhook = webhook
        # A redirect would lead to an address that the operator never listed.
        self._client = httpx.Client(timeout=WEBHOOK_TIMEOUT_S, follow_redirects=False)
        self._is_failing = False

    def deliver_next(self) -> bool:
        """Try to deliver one message, and return whether any was due."""
        with self._database.reading() as connection:
            message = webhook_outbox.next_due(connection, _target_id(self._webhook), now_us())
        if message is None:
            return False
        with self._database.writing() as connection:
            if not webhook_outbox.claim(connection, message, now_us() + _LEASE_US):
                return True

        failure = self._post(message)

        with self._database.writing() as connection:
            if failure:
                backoff_s = min(2 ** min(message.attempts, _MAX_BACKOFF_EXPONENT), MAX_BACKOFF_S)
                webhook_outbox.reschedule(connection, message.number, now_us() + backoff_s * SECOND_US)
            else:
                webhook_outbox.remove(connection, message.number)
        if failure and not self._is_failing:
            log.warning("The webhook at %s failed with %s. Will try again.", self._webhook.url.host, failure)
        self._is_failing = bool(failure)
        return True

    def _post(self, message: WebhookMessageRow) -> str | None:
        """Send a message. Return None if it was accepted, or else a few words on the failure."""
        timestamp = now_us() // SECOND_US
        headers = {
            "Content-Type": "application/json",
            "webhook-id": message.id,
            "webhook-timestamp": str(timestamp),
            "webhook-signature": _sign(self._webhook.key, message.id, timestamp, message.body),
        }
        try:
            # Streamed, so that the reply's body is never read.
            with self._client.stream("POST", str(self._webhook.url), content=message.body, headers=headers) as reply:
                return None if reply.is_success else f"status {reply.status_code}"
        except httpx.HTTPError as error:
            return type(error).__name__


def _needs_webhook(row: BedAlertRow) -> bool:
    """Return whether an alert's change goes to the webhooks. A shelved alert sends only its shelving and its end."""
    if row.news == alerts.LIVE_EVENT_PENDING:
        return False
    return row.shelved_us is None or row.news in ("shelved", "ended")


def _sign(key: bytes, message_id: str, timestamp: int, body: str) -> str:
    digest = hmac.digest(key, f"{message_id}.{timestamp}.{body}".encode(), "sha256")
    return f"v1,{base64.b64encode(digest).decode()}"


def _target_id(webhook: Webhook) -> str:
    # A URL may hold a secret, so the store keeps only its hash.
    return hashlib.sha256(str(webhook.url).encode()).hexdigest()[:16]
