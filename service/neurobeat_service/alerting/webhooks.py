"""Delivers alerts to the addresses that the operator lists, signed as Standard Webhooks."""

import base64
import hashlib
import hmac
import logging
from typing import Any

import httpx

from neurobeat_service.settings import Webhook
from neurobeat_service.store import notices
from neurobeat_service.store.database import Database
from neurobeat_service.times import now_us
from neurobeat_streaming.core.chunks import SECOND_US

log = logging.getLogger(__name__)

TIMEOUT_S = 5
LONGEST_PAUSE_S = 300


def signature(key: bytes, message_id: str, timestamp: int, body: str) -> str:
    digest = hmac.digest(key, f"{message_id}.{timestamp}.{body}".encode(), "sha256")
    return f"v1,{base64.b64encode(digest).decode()}"


def address_notices(database: Database, webhooks: list[Webhook]) -> None:
    with database.reading() as connection:
        if not notices.has_unaddressed(connection):
            return
    with database.writing() as connection:
        notices.address(connection, {_target(webhook): webhook.priorities for webhook in webhooks})


class Courier:
    """One for each address, so that a dead one delays no other."""

    def __init__(self, database: Database, webhook: Webhook) -> None:
        self._database, self._webhook = database, webhook
        # A redirect would lead to an address that the operator never listed.
        self._client = httpx.Client(timeout=TIMEOUT_S, follow_redirects=False)
        self._is_failing = False

    def deliver_next(self) -> bool:
        """Return whether there was anything to try."""
        with self._database.reading() as connection:
            notice = notices.next_due(connection, _target(self._webhook), now_us())
        if notice is None:
            return False
        with self._database.writing() as connection:
            if not notices.claim(connection, notice, now_us() + 3 * TIMEOUT_S * SECOND_US):
                return True
        failure = self._post(notice)
        with self._database.writing() as connection:
            if failure:
                notices.put_off(
                    connection,
                    notice.number,
                    now_us() + min(2 ** min(notice.attempts, 20), LONGEST_PAUSE_S) * SECOND_US,
                )
            else:
                notices.remove(connection, notice.number)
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
