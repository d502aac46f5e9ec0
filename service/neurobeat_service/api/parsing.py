"""Where a body of samples is parsed. Each value then takes some 60 bytes, so large bodies take turns."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from fastapi.exceptions import RequestValidationError

from neurobeat_service.access.limits import SMALL_BODY_BYTES
from neurobeat_service.api.posts import MOST_CHUNKS, MOST_VALUES, too_many_values

Parsed = TypeVar("Parsed")

_MOST_COMMAS = MOST_VALUES + 10 * MOST_CHUNKS
_thread = ThreadPoolExecutor(1, "parse")


async def parsed(body: str | bytes, parse: Callable[[], Parsed]) -> Parsed:
    # A small one is parsed sooner than a thread could be asked to.
    if len(body) <= SMALL_BODY_BYTES:
        return parse()
    if (body.count(",") if isinstance(body, str) else body.count(b",")) > _MOST_COMMAS:
        raise too_many_values()
    return await asyncio.get_running_loop().run_in_executor(_thread, _leaving_nothing, parse)


def _leaving_nothing(parse: Callable[[], Parsed]) -> Parsed:
    try:
        return parse()
    except RequestValidationError as error:
        errors = error.errors()
    # A new error, since the first one's traceback would keep all the values until the next collection.
    raise RequestValidationError(errors)
