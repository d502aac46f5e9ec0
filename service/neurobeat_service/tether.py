"""Run as `python tether.py PARENT_ID COMMAND...`: becomes the command, which is killed if the parent dies."""

import ctypes
import os
import signal
import sys
import time

_PR_SET_PDEATHSIG = 1


def tether(parent: int) -> None:
    if sys.platform == "linux":
        tether_by_kernel()
    else:
        tether_by_watcher(parent)


def tether_by_kernel() -> None:
    if ctypes.CDLL(None, use_errno=True).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0):
        raise OSError(ctypes.get_errno(), "prctl failed")


def tether_by_watcher(parent: int) -> None:
    """Only Linux can tell a child of its parent's death, so elsewhere a forked process watches both."""
    child = os.getpid()
    if os.fork():
        return
    os.closerange(0, 1024)
    while os.getppid() == child:
        try:
            os.kill(parent, 0)
        except OSError:
            os.kill(child, signal.SIGKILL)
        time.sleep(0.2)
    os._exit(0)


if __name__ == "__main__":
    parent_id, command = int(sys.argv[1]), sys.argv[2:]
    tether(parent_id)
    # The parent may have died before the tether held.
    if os.getppid() == parent_id:
        os.execv(command[0], command)
