"""How a command starts processes that share its work."""

import os
import signal
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.context import ForkContext, SpawnContext

from neurobeat_service.supervision.tether import tether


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
