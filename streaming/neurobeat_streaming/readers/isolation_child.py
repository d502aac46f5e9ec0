"""The child process that `run_isolated` starts. It runs pickled calls, with limits on CPU time and memory."""

import os
import pickle
import resource
import select
import signal
import sys
from contextlib import suppress
from pathlib import Path
from types import ModuleType

_IDLE_TIMEOUT_S = 60
_MAX_MEMORY_BYTES = 4 << 30


def _set_resource_limits() -> None:
    # A core dump would hold patient data.
    for kind, limit in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_AS, _MAX_MEMORY_BYTES)):
        with suppress(ValueError, OSError):
            resource.setrlimit(kind, (limit, limit))


def _skip_package_imports() -> None:
    """Register empty parent packages, because their `__init__` imports take a second and are not needed here."""
    readers = Path(__file__).parent
    for name, folder in (("neurobeat_streaming", readers.parent), ("neurobeat_streaming.readers", readers)):
        package = ModuleType(name)
        package.__path__ = [str(folder)]
        sys.modules[name] = package


def _serve() -> None:
    """Answer the requests on standard input, until none has come for `_IDLE_TIMEOUT_S`."""
    from neurobeat_streaming.readers.errors import ReadError

    # Send standard output to standard error, so that a library that prints cannot corrupt a response.
    responses = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    while select.select([sys.stdin], [], [], _IDLE_TIMEOUT_S)[0]:
        function, args, kwargs, working_directory, timeout_s = pickle.load(sys.stdin.buffer)
        signal.setitimer(signal.ITIMER_PROF, timeout_s)  # SIGPROF ends the process.
        try:
            os.chdir(working_directory)
            response = True, function(*args, **kwargs)
        except ReadError as error:
            response = False, error
        except Exception:
            response = False, None
        signal.setitimer(signal.ITIMER_PROF, 0)
        pickle.dump(response, responses, pickle.HIGHEST_PROTOCOL)
        responses.flush()


if __name__ == "__main__":
    _set_resource_limits()
    _skip_package_imports()
    with suppress(EOFError):
        _serve()
