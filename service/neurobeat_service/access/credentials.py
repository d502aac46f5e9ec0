"""What a request offers to be let in, and which page sent it."""

import base64
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

from starlette.requests import cookie_parser
from starlette.types import Scope

from neurobeat_service.access.callers import digest

# A browser cannot set a header on a websocket, and an address ends up in logs. So it offers the token as a subprotocol.
SUBPROTOCOL = "neurobeat"
_TOKEN_PREFIX = "bearer."
COOKIE_PREFIX = "neurobeat-session-"

RawHeaders = dict[bytes, bytes]


@dataclass(frozen=True)
class Credentials:
    """A token's digest, or else cookies: a browser sends those of every service on the host."""

    token_digest: str | None = None
    cookies: tuple[str, ...] = ()


def offered(scope: Scope, headers: RawHeaders) -> Credentials:
    scheme, _, token = headers.get(b"authorization", b"").decode("latin-1").partition(" ")
    token = token.strip() if scheme.lower() == "bearer" else _in_subprotocols(scope.get("subprotocols", ()))
    return Credentials(digest(token)) if token else Credentials(cookies=session_cookies(scope))


def session_cookies(scope: Scope) -> tuple[str, ...]:
    jar = cookie_parser(b"; ".join(value for name, value in scope["headers"] if name == b"cookie").decode("latin-1"))
    return tuple(value for name, value in jar.items() if name.startswith(COOKIE_PREFIX))


def address_of(scope: Scope) -> str:
    # A proxy may pass on any text.
    return str((scope.get("client") or ("",))[0][:64])


def is_from_elsewhere(scope: Scope, headers: RawHeaders, origins: Collection[str]) -> bool:
    """Whether a page of an unlisted site sent it. Browsers name the origin of every write and every websocket."""
    origin = headers.get(b"origin", b"").decode("latin-1").lower()
    # The browser's own word, which holds even where a proxy has rewritten Host.
    if not origin or origin in origins or headers.get(b"sec-fetch-site") == b"same-origin":
        return False
    host = headers.get(b"host", b"").decode("latin-1").lower()
    return origin != f"https://{host}" and (scope["scheme"] in ("https", "wss") or origin != f"http://{host}")


def _in_subprotocols(offers: Collection[str]) -> str:
    for offer in offers:
        if offer.startswith(_TOKEN_PREFIX):
            with suppress(ValueError):
                return base64.urlsafe_b64decode(offer.removeprefix(_TOKEN_PREFIX) + "==").decode()
    return ""
