"""Process isolation for calls into libhdf5 and scipy.io, which a damaged file can crash or send into a loop."""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar, cast

from neurobeat_streaming.readers.errors import ReadError, read_error

_P = ParamSpec("_P")
_T = TypeVar("_T")

# The timeout grows with the file's size. It is in CPU time, so that a busy machine or a slow share fails no good file.
_MIN_CPU_TIMEOUT_S = 5
_BYTES_PER_CPU_S = 5e6
_CHILD_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "HDF5_PLUGIN_PRELOAD": "::"}  # "::" turns HDF5 plug-ins off.


def run_isolated(function: Callable[Concatenate[Path, _P], _T], path: Path, *args: _P.args, **kwargs: _P.kwargs) -> _T:
    """Call `function(path, ...)` in the child process. Any error, crash or timeout is raised as a ReadError."""
    timeout_s = _MIN_CPU_TIMEOUT_S + path.stat().st_size / _BYTES_PER_CPU_S
    succeeded, result = _child.call((function, (path, *args), kwargs, Path.cwd(), timeout_s))
    if succeeded:
        return cast(_T, result)
    if isinstance(result, ReadError):
        raise result
    raise read_error(path, "it is damaged, or was not saved whole. Save or copy it again.")


class _ChildProcess:
    """The one child process that serves all files. It exits when idle, and is started again when needed."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget the process without stopping it. After a fork, it belongs to the parent."""
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def call(self, request: object) -> tuple[bool, object]:
        """Send a request, and return whether it succeeded, with its result or its ReadError."""
        with self._lock:
            for _attempt in range(2):
                try:
                    return self._send_and_receive(request)
                except (EOFError, OSError, pickle.UnpicklingError):
                    # Exit status 0 means that the child had exited because it was idle, so try a new one.
                    if self.stop() != 0:
                        break
                except BaseException:
                    self.stop()  # Its response would otherwise go to the next call.
                    raise
        return False, None

    def stop(self) -> int | None:
        """Close the pipes, and return the child's exit status, or None if there is no child."""
        process = self._process
        self._process = None
        if process is None:
            return None
        with suppress(OSError), process:
            pass  # Leaving the block closes the pipes.
        return process.wait()

    def _send_and_receive(self, request: object) -> tuple[bool, object]:
        if self._process is None:
            self._process = subprocess.Popen(
                [sys.executable, "-P", str(Path(__file__).with_name("isolation_child.py"))],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | _CHILD_ENVIRONMENT,
            )
        assert self._process.stdin
        assert self._process.stdout
        pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        response: tuple[bool, object] = pickle.load(self._process.stdout)
        return response


_child = _ChildProcess()
atexit.register(_child.stop)
os.register_at_fork(after_in_child=_child.reset)
