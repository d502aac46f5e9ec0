"""Who may use which route. One that is not listed here is for admins."""

import re
from dataclasses import dataclass

from starlette.routing import compile_path

from neurobeat_service.access import limits
from neurobeat_service.access.callers import Role
from neurobeat_service.access.limits import MAX_POST_BYTES

PREFIX = "/api/v1"


@dataclass(frozen=True)
class Rule:
    """With no `roles`, it needs no token. `most_bytes` is for a body, or for a message on a websocket."""

    roles: tuple[Role, ...]
    most_bytes: int = limits.SMALL_BODY_BYTES
    is_streamed: bool = False


_OPEN, _ADMINS = Rule(()), Rule(("admin",))

_TABLE = {
    # First, since it is asked for most.
    Rule(("feeder", "admin"), MAX_POST_BYTES): ["POST /beds/{bed}/samples", "WS /beds/{bed}/samples"],
    Rule(("clinician", "feeder", "admin"), limits.FILE_BYTES, is_streamed=True): ["POST /beds/{bed}/files"],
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
