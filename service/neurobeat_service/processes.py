"""How a command starts processes that share its work.

Runs each task in a process of its own, so that one that dies takes no other with it.
"""

import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.connection import Connection, wait
from multiprocessing.context import ForkContext, SpawnContext
from multiprocessing.process import BaseProcess
from typing import Any

from neurobeat_service.tether import tether


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def process_context() -> ForkContext | SpawnContext:
    """A fork inherits the kernels that are already loaded, but only Linux forks safely."""
    return ForkContext() if sys.platform == "linux" else SpawnContext()


def follow_parent(parent: int) -> None:
    """In the child: leave Ctrl-C to the parent, and end when it does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tether(parent)


def process_pool(processes: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(processes, process_context(), follow_parent, (os.getpid(),))


# Returns None, or the reason why it failed.
Task = Callable[[], str | None]

_TRIES = 2


def run_tasks(tasks: Sequence[Task]) -> Generator[tuple[int, str | None]]:
    """Each task's index and answer, as it ends. Closing the generator ends those that still run."""
    waiting = deque((index, 1) for index in range(len(tasks)))
    running: dict[Any, tuple[BaseProcess, int, int]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < core_count():
                index, tries = waiting.popleft()
                answers, process = _started(tasks[index])
                running[answers] = process, index, tries
            for ready in wait(list(running)):
                process, index, tries = running.pop(ready)
                has_answered, answer = _answer(ready, process)
                if has_answered or tries == _TRIES:
                    yield index, answer
                else:
                    waiting.append((index, tries + 1))
    finally:
        for answers, (process, _, _) in running.items():
            process.kill()
            process.join()
            answers.close()


def _started(task: Task) -> tuple[Connection, BaseProcess]:
    context = process_context()
    answers, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(task, theirs, os.getpid()))
    # Ctrl-C reaches the whole process group, and must not find a child that does not yet ignore it.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        with theirs:
            process.start()
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
    return answers, process


def _work(task: Task, answers: Connection, parent: int) -> None:
    follow_parent(parent)
    answers.send(task())


def _answer(answers: Any, process: BaseProcess) -> tuple[bool, str | None]:
    try:
        return True, answers.recv()
    except EOFError:
        process.join()
        cause = f"signal {-code}" if (code := process.exitcode or 0) < 0 else f"status {code}"
        return False, f"Its process ended twice with no result, last with {cause}. Check that memory suffices."
    finally:
        answers.close()
        process.join()
