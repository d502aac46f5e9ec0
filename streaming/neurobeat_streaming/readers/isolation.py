"""Runs calls into libhdf5 and scipy.io in another process, as a damaged file can crash them or make them loop."""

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

_DAMAGED = "it is damaged, or was not saved whole. Save or copy it again."
# Processor time, so that a busy machine or a slow share fails no good file.
_LEAST_SECONDS, _BYTES_A_SECOND = 5, 5e6


class _Child:
    """One serves all files. It ends when it has been idle for a while, and is started again when needed."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def ask(self, request: object) -> tuple[bool, object]:
        with self._lock:
            for _ in range(2):
                try:
                    return self._exchange(request)
                except (EOFError, OSError, pickle.UnpicklingError):
                    if self.stop() != 0:
                        break
                except BaseException:
                    self.stop()  # Its answer would otherwise go to the next call.
                    raise
        return False, None

    def _exchange(self, request: object) -> tuple[bool, object]:
        if self._process is None:
            command = [sys.executable, "-P", str(Path(__file__).with_name("isolation_child.py"))]
            settings = {"OPENBLAS_NUM_THREADS": "1", "HDF5_PLUGIN_PRELOAD": "::"}
            pipe = subprocess.PIPE
            self._process = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=os.environ | settings
            )
        assert self._process.stdin
        assert self._process.stdout
        pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        return cast(tuple[bool, object], pickle.load(self._process.stdout))

    def stop(self) -> int | None:
        process, self._process = self._process, None
        if process is None:
            return None
        with suppress(OSError), process:
            pass
        return process.wait()


_child = _Child()
atexit.register(_child.stop)
os.register_at_fork(after_in_child=_child.__init__)  # type: ignore[misc]


def run_isolated(function: Callable[Concatenate[Path, _P], _T], path: Path, *args: _P.args, **kwargs: _P.kwargs) -> _T:
    """`function(path, ...)`. Whatever goes wrong in it is a ReadError."""
    seconds = _LEAST_SECONDS + path.stat().st_size / _BYTES_A_SECOND
    is_done, result = _child.ask((function, (path, *args), kwargs, Path.cwd(), seconds))
    if is_done:
        return cast(_T, result)
    raise result if isinstance(result, ReadError) else read_error(path, _DAMAGED)
