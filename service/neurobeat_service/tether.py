"""A tether between a child process and its parent: the child is killed when the parent dies.

Run as `python tether.py PARENT_PID COMMAND...`, it tethers itself and then becomes the command. The supervisor runs it
with `-I -S`, so it may import only the standard library.
"""

import ctypes
import os
import signal
import sys
import time

# From <linux/prctl.h>.
_PR_SET_PDEATHSIG = 1
_POLL_S = 0.2
_MAX_FD = 1024


def tether(parent_pid: int) -> None:
    """Arrange for this process to be killed when its parent dies."""
    if sys.platform == "linux":
        tether_by_kernel()
    else:
        tether_by_watcher(parent_pid)


def tether_by_kernel() -> None:
    """Ask Linux to send SIGKILL to this process when the thread that started it ends."""
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0) != 0:
        raise OSError(ctypes.get_errno(), "prctl failed")


def tether_by_watcher(parent_pid: int) -> None:
    """Fork a watcher that kills this process when the parent is gone. Only Linux has a signal for a parent's death."""
    tethered_pid = os.getpid()
    if os.fork() != 0:
        return
    # The rest runs in the watcher, which exits when the tethered process does.
    os.closerange(0, _MAX_FD)
    while os.getppid() == tethered_pid:
        try:
            os.kill(parent_pid, 0)  # Signal 0 only checks that the process exists.
        except OSError:
            os.kill(tethered_pid, signal.SIGKILL)
        time.sleep(_POLL_S)
    os._exit(0)


def _main() -> None:
    parent_pid = int(sys.argv[1])
    command = sys.argv[2:]
    tether(parent_pid)
    # The parent may have died before the tether was in place.
    if os.getppid() == parent_pid:
        os.execv(command[0], command)


if __name__ == "__main__":
    _main()
