"""A FHIR client understands an OperationOutcome, and no problem document."""

import orjson
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from neurobeat_service.fhir.resources import MEDIA_TYPE, outcome


class Outcomes:
    """Rewrites each problem document under a path. It goes outside the guard, whose refusals are among them."""

    def __init__(self, app: ASGIApp, path: str) -> None:
        self._app, self._path = app, path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        held: list[Message] = []

        async def rewriting(message: Message) -> None:
            if (b"content-type", b"application/problem+json") in message.get("headers", ()):
                held.append(message)
            elif held:
                start = held.pop()
                body = orjson.dumps(outcome(start["status"], orjson.loads(message["body"])["detail"]))
                MutableHeaders(scope=start).update({"content-type": MEDIA_TYPE, "content-length": str(len(body))})
                await send(start)
                await send({**message, "body": body})
            else:
                await send(message)

        is_ours = scope["type"] == "http" and f"{scope['path']}/".startswith(f"{self._path}/")
        await self._app(scope, receive, rewriting if is_ours else send)
