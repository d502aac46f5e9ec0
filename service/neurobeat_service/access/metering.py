"""Reads a body within its limits, whether or not its length was stated."""

import asyncio
import time

from starlette.types import Message, Receive

from neurobeat_service.access import limits
from neurobeat_service.access.holding import Holding
from neurobeat_service.access.refusals import refusal
from neurobeat_service.access.rules import Rule


class MeteredBody:
    def __init__(self, receive: Receive, rule: Rule) -> None:
        self._receive, self._rule = receive, rule
        self._holding = Holding()
        self._seen_bytes = self._expected_bytes = 0
        self._patience_s = limits.BODY_SILENCE_S
        self._is_whole = False

    def expect(self, size_bytes: int) -> None:
        if size_bytes <= self._expected_bytes:
            return
        self._expected_bytes = size_bytes
        if size_bytes > self._rule.most_bytes:
            raise refusal("body_size", f"The body of this request holds at most {_size(self._rule.most_bytes)}.")
        if not self._rule.is_streamed and not self._holding.resize(size_bytes):
            raise refusal("held_bytes", "Many large bodies are being read. Send the same request again.")

    async def receive(self) -> Message:
        # After the body, a route listens only to hear that the client has gone.
        if self._is_whole:
            return await self._receive()
        asked_s = time.monotonic()
        try:
            async with asyncio.timeout(self._patience_s):
                message = await self._receive()
        except TimeoutError:
            raise refusal("slow_body", "The body came too slowly. Send the same request again.") from None
        size_bytes, self._is_whole = len(message.get("body", b"")), not message.get("more_body")
        earned_s = size_bytes / limits.SLOWEST_BYTES_PER_S - (time.monotonic() - asked_s)
        self._patience_s = min(self._patience_s + earned_s, limits.BODY_SILENCE_S)
        self._seen_bytes += size_bytes
        self.expect(self._seen_bytes)
        return message

    def release(self) -> None:
        self._holding.resize(0)


def _size(size_bytes: int) -> str:
    units = {"GiB": limits.GIB, "MiB": limits.MIB, "KiB": limits.KIB}
    return next(f"{size_bytes // unit} {name}" for name, unit in units.items() if size_bytes >= unit)
