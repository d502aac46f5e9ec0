"""What one API process takes at most. docs/access.md states each of these.

The memory that large bodies and messages take while they are read and worked on.

Who may use which route. One that is not listed here is for admins.

Reads a body within its limits, whether or not its length was stated.
"""

import asyncio
import re
import time
from dataclasses import dataclass

from starlette.routing import compile_path
from starlette.types import Message, Receive

from neurobeat_service.api.errors import http_error
from neurobeat_service.store.tokens import Role

KIB, MIB, GIB = 2**10, 2**20, 2**30

MAX_POST_BYTES = 16 * MIB

CONNECTIONS = 4096
HANDSHAKES = 1024
IDLE_S = 75
UNREAD_S = 120
PIPELINED = 16

HEAD_BYTES = 32 * KIB
HEAD_S = 10.0
QUERY_PARAMETERS = 1000
QUERY_DAYS = 100

SMALL_BODY_BYTES = 64 * KIB
FILE_BYTES = 4 * GIB
HELD_BYTES = 128 * MIB
BODY_SILENCE_S = 30.0
SLOWEST_BYTES_PER_S = KIB

WEBSOCKETS = 3000
PING_S = 20.0
FEEDING_SOCKETS_PER_TOKEN = 1500
OTHER_SOCKETS_PER_TOKEN = 500

WRONG_TOKENS_PER_MINUTE = 20
ADDRESSES_REMEMBERED = 10_000


class Holding:
    """One request's or one websocket's part of the process's total."""

    _total_bytes = 0

    def __init__(self) -> None:
        self._bytes = 0

    def resize(self, size_bytes: int) -> bool:
        """False if there is no room. A small one always fits, so that backfills cannot crowd out live data."""
        counted = size_bytes if size_bytes > SMALL_BODY_BYTES else 0
        if counted > self._bytes and Holding._total_bytes + counted - self._bytes > HELD_BYTES:
            return False
        Holding._total_bytes += counted - self._bytes
        self._bytes = counted
        return True


PREFIX = "/api/v1"


@dataclass(frozen=True)
class Rule:
    """With no `roles`, it needs no token. `most_bytes` is for a body, or for a message on a websocket."""

    roles: tuple[Role, ...]
    most_bytes: int = SMALL_BODY_BYTES
    is_streamed: bool = False


_OPEN, _ADMINS = Rule(()), Rule(("admin",))

_TABLE = {
    # First, since it is asked for most.
    Rule(("feeder", "admin"), MAX_POST_BYTES): ["POST /beds/{bed}/samples", "WS /beds/{bed}/samples"],
    Rule(("clinician", "feeder", "admin"), FILE_BYTES, is_streamed=True): ["POST /beds/{bed}/files"],
    Rule(("viewer", "clinician", "admin")): [
        "GET /beds",
        "GET /beds/{bed}",
        "GET /beds/{bed}/beats",
        "GET /beds/{bed}/cppopt",
        "GET /beds/{bed}/events",
        "GET /beds/{bed}/studies",
        "GET /beds/{bed}/studies/{study:path}",
        "GET /beds/{bed}/summary",
        "GET /beds/{bed}/thresholds",
        "GET /beds/{bed}/trends",
        "GET /beds/{bed}/waveforms",
        "GET /beds/{bed}/windows",
        "GET /beds/{bed}/windows/detail",
        "GET /beds/{bed}/windows/trends",
        "GET /ward/trends",
        "GET /alerts",
        "GET /stays",
        "GET /stays/{id}",
        "GET /fhir/{resource:path}",
        "GET /feeds",
        "GET /status",
        "GET /metrics",
        "WS /live",
    ],
    Rule(("clinician", "admin")): [
        "POST /alerts/{id}/acknowledge",
        "POST /beds/{bed}/admit",
        "POST /beds/{bed}/discharge",
        "POST /beds/{bed}/move",
        "POST /beds/{bed}/events",
        "DELETE /events/{id}",
        "PUT /beds/{bed}/shelves/{kind}",
        "DELETE /beds/{bed}/shelves/{kind}",
        "PATCH /beds/{bed}/thresholds",
        "PATCH /stays/{id}",
        "POST /stays/{id}/join",
        "GET /beds/{bed}/export",
        "GET /beds/{bed}/report",
        "GET /feeds/files",
        "GET /audit",
    ],
    Rule(("viewer", "clinician", "feeder", "admin")): ["POST /session", "GET /session", "DELETE /session"],
    _OPEN: ["GET /healthz", "GET /readyz"],
}


def _by_method() -> dict[str, list[tuple[re.Pattern[str], Rule]]]:
    patterns: dict[str, list[tuple[re.Pattern[str], Rule]]] = {}
    for rule, routes in _TABLE.items():
        for method, path in map(str.split, routes):
            # The router's own patterns, so that the two cannot read a path differently.
            patterns.setdefault(method, []).append((compile_path(PREFIX + path)[0], rule))
    return patterns


_PATTERNS = _by_method()


def is_api(path: str) -> bool:
    """All else is pages and health checks, which hold no data."""
    return path.startswith(("/api/", "/metrics"))


def rule_for(method: str, path: str) -> tuple[Rule, str | None]:
    """The rule, and the bed that the path names. A websocket's method is WS."""
    if not is_api(path):
        return _OPEN if method != "WS" else _ADMINS, None
    path = PREFIX + path if path == "/metrics" else path
    for pattern, rule in _PATTERNS.get("GET" if method == "HEAD" else method, ()):
        if match := pattern.match(path):
            return rule, match.groupdict().get("bed")
    return _ADMINS, None


class MeteredBody:
    def __init__(self, receive: Receive, rule: Rule) -> None:
        self._receive, self._rule = receive, rule
        self._holding = Holding()
        self._seen_bytes = self._expected_bytes = 0
        self._patience_s = BODY_SILENCE_S
        self._is_whole = False

    def expect(self, size_bytes: int) -> None:
        if size_bytes <= self._expected_bytes:
            return
        self._expected_bytes = size_bytes
        if size_bytes > self._rule.most_bytes:
            raise http_error("body_size", f"The body of this request holds at most {_size(self._rule.most_bytes)}.")
        if not self._rule.is_streamed and not self._holding.resize(size_bytes):
            raise http_error("held_bytes", "Many large bodies are being read. Send the same request again.")

    async def receive(self) -> Message:
        # After the body, a route listens only to hear that the client has gone.
        if self._is_whole:
            return await self._receive()
        asked_s = time.monotonic()
        try:
            async with asyncio.timeout(self._patience_s):
                message = await self._receive()
        except TimeoutError:
            raise http_error("slow_body", "The body came too slowly. Send the same request again.") from None
        size_bytes, self._is_whole = len(message.get("body", b"")), not message.get("more_body")
        earned_s = size_bytes / SLOWEST_BYTES_PER_S - (time.monotonic() - asked_s)
        self._patience_s = min(self._patience_s + earned_s, BODY_SILENCE_S)
        self._seen_bytes += size_bytes
        self.expect(self._seen_bytes)
        return message

    def release(self) -> None:
        self._holding.resize(0)


def _size(size_bytes: int) -> str:
    units = {"GiB": GIB, "MiB": MIB, "KiB": KIB}
    return next(f"{size_bytes // unit} {name}" for name, unit in units.items() if size_bytes >= unit)
