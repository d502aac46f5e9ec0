"""Who is asking."""

import base64
import hmac
from typing import Annotated

from fastapi import Depends, HTTPException, WebSocket
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from neurobeat_service.api.context import Context, Parts

# A browser cannot set a header on a websocket, and an address ends up in logs. So it offers the token as a subprotocol.
SUBPROTOCOL = "neurobeat"
_TOKEN_PREFIX = "bearer."

_bearer = HTTPBearer(auto_error=False)


def identify(parts: Parts, token: str) -> str | None:
    return "admin" if any(hmac.compare_digest(token.encode(), known.encode()) for known in parts.tokens) else None


async def signed_in(parts: Context, bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]) -> str:
    if bearer and (name := identify(parts, bearer.credentials)):
        return name
    detail = "This token is not known." if bearer else "Send a token in the header `Authorization: Bearer TOKEN`."
    raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})


def websocket_token(websocket: WebSocket) -> str:
    scheme, _, token = websocket.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return token.strip()
    for offer in websocket.scope["subprotocols"]:
        if offer.startswith(_TOKEN_PREFIX):
            try:
                return base64.urlsafe_b64decode(offer.removeprefix(_TOKEN_PREFIX) + "==").decode()
            except ValueError:
                break
    return ""


User = Annotated[str, Depends(signed_in)]
