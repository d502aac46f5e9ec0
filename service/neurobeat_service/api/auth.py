"""Who is asking. The guard has found that out before any route runs."""

from typing import Annotated

from fastapi import Depends
from starlette.requests import HTTPConnection

from neurobeat_service.access.callers import Caller
from neurobeat_service.access.guard import CALLER


async def _caller(connection: HTTPConnection) -> Caller:
    caller: Caller = connection.scope[CALLER]
    return caller


SignedIn = Annotated[Caller, Depends(_caller)]


async def _name(caller: SignedIn) -> str:
    return caller.name


User = Annotated[str, Depends(_name)]
