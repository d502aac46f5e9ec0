"""Permissions: which roles may use each route, and how large its body may be.

A route that is not listed here is for admins only.
"""

import re
from dataclasses import dataclass

from starlette.routing import compile_path

from neurobeat_service.api.limits import MAX_POST_BYTES, MAX_SMALL_BODY_BYTES, MAX_UPLOAD_BYTES
from neurobeat_service.store.tokens import Role

API_PREFIX = "/api/v1"


@dataclass(frozen=True)
class RoutePolicy:
    """The roles and the size limit of a route."""

    # With no roles, the route needs no token.
    roles: tuple[Role, ...]
    # The limit for a request body, or for one message on a websocket.
    max_bytes: int = MAX_SMALL_BODY_BYTES
    # A streamed body goes to disk as it arrives, so it reserves no memory.
    is_streamed: bool = False


_PUBLIC = RoutePolicy(())
_ADMIN_ONLY = RoutePolicy(("admin",))

_ROUTES_BY_POLICY = {
    # This comes first because it is the most frequent request.
    RoutePolicy(("feeder", "admin"), MAX_POST_BYTES): ["POST /beds/{bed}/samples", "WS /beds/{bed}/samples"],
    RoutePolicy(("clinician", "feeder", "admin"), MAX_UPLOAD_BYTES, is_streamed=True): ["POST /beds/{bed}/files"],
    RoutePolicy(("viewer", "clinician", "admin")): [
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
    RoutePolicy(("clinician", "admin")): [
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
    RoutePolicy(("viewer", "clinician", "feeder", "admin")): ["POST /session", "GET /session", "DELETE /session"],
    _PUBLIC: ["GET /healthz", "GET /readyz"],
}


def match_route(method: str, path: str) -> tuple[RoutePolicy, str | None]:
    """Return the policy for a request, and the bed in its path if there is one. A websocket's method is `WS`."""
    if not is_api_path(path):
        policy = _ADMIN_ONLY if method == "WS" else _PUBLIC
        return policy, None
    if path == "/metrics":
        path = API_PREFIX + path
    if method == "HEAD":
        method = "GET"
    for pattern, policy in _PATTERNS_BY_METHOD.get(method, ()):
        if match := pattern.match(path):
            return policy, match.groupdict().get("bed")
    return _ADMIN_ONLY, None


def is_api_path(path: str) -> bool:
    """Return whether a path can serve data. All other paths are static pages and health checks."""
    return path.startswith(("/api/", "/metrics"))


def _compile_patterns() -> dict[str, list[tuple[re.Pattern[str], RoutePolicy]]]:
    patterns: dict[str, list[tuple[re.Pattern[str], RoutePolicy]]] = {}
    for policy, routes in _ROUTES_BY_POLICY.items():
        for route in routes:
            method, path = route.split()
            # The router compiles paths with the same function, so the two cannot read a path differently.
            pattern, _, _ = compile_path(API_PREFIX + path)
            patterns.setdefault(method, []).append((pattern, policy))
    return patterns


_PATTERNS_BY_METHOD = _compile_patterns()
