"""The process that `apart` starts. It answers one pickled call after another."""

import os
import pickle
import resource
import select
import signal
import sys
from contextlib import suppress
from pathlib import Path
from types import ModuleType

_IDLE_S = 60
_MOST_BYTES = 4 << 30


def _skip_package_imports() -> None:
    """The packages' own imports take a second, and nothing here needs them."""
    readers = Path(__file__).parent
    for name, folder in (("neurobeat_streaming", readers.parent), ("neurobeat_streaming.readers", readers)):
        sys.modules[name] = package = ModuleType(name)
        package.__path__ = [str(folder)]


def _serve() -> None:
    from neurobeat_streaming.readers.errors import ReadError

    # A library that prints must not break into an answer.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    while select.select([sys.stdin], [], [], _IDLE_S)[0]:
        function, args, kwargs, folder, seconds = pickle.load(sys.stdin.buffer)
        signal.setitimer(signal.ITIMER_PROF, seconds)
        try:
            os.chdir(folder)
            answer = True, function(*args, **kwargs)
        except Exception as error:
            answer = False, error if isinstance(error, ReadError) else None
        signal.setitimer(signal.ITIMER_PROF, 0)
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()


if __name__ == "__main__":
    # A core dump would hold patient data.
    for limit, most in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_AS, _MOST_BYTES)):
        with suppress(ValueError, OSError):
            resource.setrlimit(limit, (most, most))
    _skip_package_imports()
    with suppress(EOFError):
        _serve()
