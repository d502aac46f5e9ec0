"""Child processes that are started again when they die, and that die with us."""

import logging
import os
import subprocess
import sys
import time
from dataclasses import dataclass, field

from neurobeat_service.supervision import tether

log = logging.getLogger(__name__)

_STEADY_S = 10.0
_LONGEST_PAUSE_S = 5.0
_GRACE_S = 5.0


@dataclass
class Child:
    name: str
    command: list[str]
    environment: dict[str, str] = field(repr=False)
    pass_fds: tuple[int, ...] = ()
    _process: subprocess.Popen[bytes] | None = None
    _started_at: float = 0.0
    _due_at: float = 0.0
    _pause_s: float = 0.0

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def tend(self) -> None:
        """Start the child if it is due. Call from the main thread: the tether breaks when the starting thread ends."""
        now = time.monotonic()
        if self._process and not self.is_running:
            log.warning("The %s stopped with status %s. Starting it again.", self.name, self._process.returncode)
            crashes_at_once = now - self._started_at < _STEADY_S
            self._pause_s = min(2 * self._pause_s + 0.1, _LONGEST_PAUSE_S) if crashes_at_once else 0.0
            self._process, self._due_at = None, now + self._pause_s
        if self._process is None and now >= self._due_at:
            self._started_at = now
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", tether.__file__, str(os.getpid()), *self.command],
                env=self.environment,
                stdin=subprocess.DEVNULL,
                pass_fds=self.pass_fds,
                # Out of reach of Ctrl-C, so that we can stop them in order.
                start_new_session=True,
            )

    def ask_to_stop(self) -> None:
        if self._process:
            self._process.terminate()

    def wait_or_kill(self, deadline: float) -> None:
        if self._process:
            try:
                self._process.wait(max(deadline - time.monotonic(), 0))
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()


def stop_all(children: list[Child]) -> None:
    for child in children:
        child.ask_to_stop()
    deadline = time.monotonic() + _GRACE_S
    for child in children:
        child.wait_or_kill(deadline)
