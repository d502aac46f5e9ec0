"""What the small request bodies share."""

import re
from typing import Annotated

from fastapi import HTTPException
from pydantic import AfterValidator, BaseModel, ConfigDict, Field
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from neurobeat_service.api.posts import MOST_BYTES

MOST_OTHER_BYTES = 64 * 2**10


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def _storable(text: str) -> str:
    if re.search("[\x00-\x08\x0b\x0c\x0e-\x1f]", text):
        raise ValueError("Text cannot hold control characters")
    return text


Note = Annotated[str, Field(max_length=2000), AfterValidator(_storable)]
Label = Annotated[
    str, Field(min_length=1, max_length=64, description="A pseudonym, never a name."), AfterValidator(_storable)
]


class BodyLimit:
    """Stops reading a body at its limit, whether or not its length was stated."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        most_bytes = MOST_BYTES if scope["path"].endswith("/samples") else MOST_OTHER_BYTES
        stated, seen = int(dict(scope["headers"]).get(b"content-length", 0)), 0

        async def limited() -> Message:
            nonlocal seen
            if stated <= most_bytes:
                message = await receive()
                seen += len(message.get("body", b""))
                if seen <= most_bytes:
                    return message
            size = f"{most_bytes // 2**20} MiB" if most_bytes >= 2**20 else f"{most_bytes // 2**10} KiB"
            raise HTTPException(413, f"The body of this request holds at most {size}.")

        return await self._app(scope, limited, send)
