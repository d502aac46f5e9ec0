"""Fits windows on every core, and returns the results in order."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor

from neurobeat_models import warm_up
from neurobeat_service.analysis.forking import core_count, process_pool
from neurobeat_service.analysis.packing import packed
from neurobeat_streaming.core.fitting import WindowFit, fit_window
from neurobeat_streaming.core.heart import Window

_WINDOWS_A_TASK = 16
# Each holds its windows' intervals, so the reader must not run far ahead of the fits.
_WAITING_TASKS_A_CORE = 6


class Fitters:
    """Processes, started at the first full task. Threads would queue for the interpreter's lock."""

    def __init__(self, engine: str, cores: int | None = None) -> None:
        self._engine, self._cores = engine, cores or core_count()
        self._pool: ProcessPoolExecutor | None = None
        self._unsent: list[Window] = []
        self._tasks: deque[Future[list[WindowFit]]] = deque()

    def push(self, windows: list[Window]) -> Iterator[WindowFit]:
        if self._cores == 1:
            yield from _fit_all(windows, self._engine)
            return
        self._unsent += windows
        while len(self._unsent) >= _WINDOWS_A_TASK:
            task, self._unsent = self._unsent[:_WINDOWS_A_TASK], self._unsent[_WINDOWS_A_TASK:]
            self._tasks.append(self._started().submit(_fit_all, task, self._engine))
        while len(self._tasks) > _WAITING_TASKS_A_CORE * self._cores:
            yield from self._tasks.popleft().result()

    def finish(self) -> Iterator[WindowFit]:
        last = _fit_all(self._unsent, self._engine)
        while self._tasks:
            yield from self._tasks.popleft().result()
        yield from last

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def _started(self) -> ProcessPoolExecutor:
        if self._pool is None:
            # Here, so that the kernels compile once and a fork inherits them.
            warm_up()
            self._pool = process_pool(self._cores)
        return self._pool


def _fit_all(windows: list[Window], engine: str) -> list[WindowFit]:
    return [packed(fit_window(window, engine)) for window in windows]
