"""A process pool for slow requests, such as reports, studies and exports.

In a thread, such work would hold the GIL and delay the samples of every bed.
"""

import os
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

import anyio
import anyio.to_process
from fastapi import HTTPException

from neurobeat_service.data_folder import database_url
from neurobeat_service.settings import Settings
from neurobeat_service.store.database import Database

MAX_RUNNING = 2
MAX_WAITING = 16

_NICENESS = 10

ArgsT = ParamSpec("ArgsT")
ResultT = TypeVar("ResultT")

# The databases that a child process has opened, by URL.
_databases: dict[str, Database] = {}


class ProcessPool:
    """Child processes of low priority, with a limited queue of calls."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._limiter = anyio.CapacityLimiter(MAX_RUNNING)

    async def run(
        self, function: Callable[Concatenate[Database, ArgsT], ResultT], *args: ArgsT.args, **kwargs: ArgsT.kwargs
    ) -> ResultT:
        """Call `function(database, *args, **kwargs)` in a child process, or raise status 429 if the queue is full.

        The function must be defined at module level. Its arguments, its result and its exceptions are pickled.
        """
        if self._limiter.statistics().tasks_waiting >= MAX_WAITING:
            raise HTTPException(429, "Many reports, studies and exports are waiting. Try again.", {"Retry-After": "5"})
        return await anyio.to_process.run_sync(
            _call_in_child, self._settings, function, args, kwargs, cancellable=True, limiter=self._limiter
        )


def _call_in_child(
    settings: Settings, function: Callable[..., ResultT], args: tuple[object, ...], kwargs: dict[str, object]
) -> ResultT:
    url = database_url(settings)
    key = str(url)
    if key not in _databases:
        os.nice(_NICENESS)
        _databases[key] = Database(url)
    return function(_databases[key], *args, **kwargs)
