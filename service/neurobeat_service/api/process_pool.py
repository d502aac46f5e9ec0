"""Long work, done in another process: in a thread it would hold up the posts of every bed."""

import os
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

import anyio
import anyio.to_process
from fastapi import HTTPException

from neurobeat_service.data_folder import database_url
from neurobeat_service.settings import Settings
from neurobeat_service.store.database import Database

AT_ONCE = 2
MOST_WAITING = 16

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")

_databases: dict[str, Database] = {}


class ProcessPool:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._limiter = settings, anyio.CapacityLimiter(AT_ONCE)

    async def run(
        self,
        work: Callable[Concatenate[Database, Arguments], Outcome],
        *arguments: Arguments.args,
        **options: Arguments.kwargs,
    ) -> Outcome:
        """`work` is a module's function. Its arguments, its outcome and what it raises are pickled."""
        if self._limiter.statistics().tasks_waiting >= MOST_WAITING:
            raise HTTPException(429, "Many reports, studies and exports are waiting. Ask again.", {"Retry-After": "5"})
        return await anyio.to_process.run_sync(
            _work, self._settings, work, arguments, options, cancellable=True, limiter=self._limiter
        )


def _work(
    settings: Settings, work: Callable[..., Outcome], arguments: tuple[object, ...], options: dict[str, object]
) -> Outcome:
    if (key := str(database_url(settings))) not in _databases:
        os.nice(10)
        _databases[key] = Database(database_url(settings))
    return work(_databases[key], *arguments, **options)
