"""The one way in which this project compiles a kernel."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


@overload
def compiled(function: Kernel, /) -> Kernel: ...
@overload
def compiled(**options: Any) -> Callable[[Kernel], Kernel]: ...
def compiled(function: Kernel | None = None, /, **options: Any) -> Kernel | Callable[[Kernel], Kernel]:
    """Compile with `numba.njit`, cached on disk and free of the GIL. Options go to numba."""

    def decorate(function: Kernel) -> Kernel:
        kernel = numba.njit(**{"nogil": True, **options})(function)
        if not numba.config.DISABLE_JIT:
            _cache_somewhere(kernel)
        return cast(Kernel, kernel)

    return decorate if function is None else decorate(function)


def _cache_somewhere(kernel: Any) -> None:
    try:
        kernel.enable_caching()
    except RuntimeError:  # Neither the install nor the home folder can be written.
        if folder := _private_temporary_folder():
            usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
            try:
                kernel.enable_caching()
            except RuntimeError:
                pass  # Each process then compiles for itself.
            finally:
                numba.config.CACHE_DIR = usual


def _private_temporary_folder() -> Path | None:
    try:
        folder = Path(tempfile.gettempdir()) / f"neurobeat-kernels-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    # Cached kernels are executed, so nobody else may be able to put one there.
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None
