"""Multiprocessing for the offline commands: a process pool, and a runner that gives each task its own process."""

import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.connection import Connection, wait
from multiprocessing.context import ForkContext, SpawnContext
from multiprocessing.process import BaseProcess
from typing import NamedTuple

from neurobeat_service.tether import tether

# A task returns None if it succeeded, or the reason why it failed.
Task = Callable[[], str | None]

_MAX_ATTEMPTS = 2


class _RunningTask(NamedTuple):
    """One attempt at a task."""

    task_index: int
    attempt: int
    process: BaseProcess
    pipe: Connection  # The end from which the parent reads the result.


def core_count() -> int:
    """Return the number of CPU cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def process_pool(processes: int) -> ProcessPoolExecutor:
    """Make a process pool whose processes ignore Ctrl-C and die with this one."""
    return ProcessPoolExecutor(processes, _process_context(), _init_child, (os.getpid(),))


def run_tasks(tasks: Sequence[Task]) -> Generator[tuple[int, str | None]]:
    """Run tasks in parallel, one for each core, and yield each task's index and result when it ends.

    Each task has its own process, so a crash affects no other task. A task whose process dies is tried once more.
    Closing the generator kills the tasks that are still running.
    """
    waiting = deque((index, 1) for index in range(len(tasks)))
    running: dict[object, _RunningTask] = {}  # By pipe.
    try:
        while waiting or running:
            while waiting and len(running) < core_count():
                index, attempt = waiting.popleft()
                pipe, process = _start_task(tasks[index])
                running[pipe] = _RunningTask(index, attempt, process, pipe)
            for ready in wait([task.pipe for task in running.values()]):
                ended = running.pop(ready)
                has_result, result = _collect_result(ended.pipe, ended.process)
                if has_result or ended.attempt == _MAX_ATTEMPTS:
                    yield ended.task_index, result
                else:
                    waiting.append((ended.task_index, ended.attempt + 1))
    finally:
        for task in running.values():
            task.process.kill()
            task.process.join()
            task.pipe.close()


def _process_context() -> ForkContext | SpawnContext:
    """Choose how to start processes. A fork inherits the loaded numba kernels, but is safe only on Linux."""
    return ForkContext() if sys.platform == "linux" else SpawnContext()


def _init_child(parent_pid: int) -> None:
    """Make a child process leave Ctrl-C to its parent, and die with it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tether(parent_pid)


def _start_task(task: Task) -> tuple[Connection, BaseProcess]:
    """Start a task's process. Return the pipe that its result comes from, and the process."""
    context = _process_context()
    parent_end, child_end = context.Pipe(duplex=False)
    process = context.Process(target=_run_in_child, args=(task, child_end, os.getpid()))
    # Ctrl-C reaches the whole process group, so it is blocked for a child that does not yet ignore it.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        with child_end:
            process.start()
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
    return parent_end, process


def _run_in_child(task: Task, pipe: Connection, parent_pid: int) -> None:
    _init_child(parent_pid)
    pipe.send(task())


def _collect_result(pipe: Connection, process: BaseProcess) -> tuple[bool, str | None]:
    """Return True and the task's result or, if its process died, False and the reason for a final failure."""
    try:
        return True, pipe.recv()
    except EOFError:
        process.join()
        exit_code = process.exitcode or 0
        cause = f"signal {-exit_code}" if exit_code < 0 else f"status {exit_code}"
        return False, f"Its process died twice, the second time with {cause}. Check that there is enough memory."
    finally:
        pipe.close()
        process.join()
