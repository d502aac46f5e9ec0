"""The one way in which this project compiles a kernel."""

import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import numba
from numba.extending import is_jitted

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


@overload
def compiled(function: Kernel, /) -> Kernel: ...
@overload
def compiled(**options: Any) -> Callable[[Kernel], Kernel]: ...
def compiled(function: Kernel | None = None, /, **options: Any) -> Kernel | Callable[[Kernel], Kernel]:
    """Compile with `numba.njit`, cached on disk and free of the GIL. Options go to numba."""

    def decorate(function: Kernel) -> Kernel:
        _name_after_callees(function)
        kernel = numba.njit(**{"nogil": True, **options})(function)
        if not numba.config.DISABLE_JIT:
            _cache_somewhere(kernel)
        return cast(Kernel, kernel)

    return decorate if function is None else decorate(function)


def vectorised(function: Kernel) -> Kernel:
    """Compile with the freedom to reorder sums, which loops need to use SIMD. NaN and infinity keep their meaning."""
    # A callee that is not inlined exists in several copies, each optimised anew and so rounding differently. Which one
    # runs would depend on the order of loading, and a process that compiled would disagree with a later one.
    freedoms = {"reassoc", "contract", "nsz"}
    return compiled(fastmath=freedoms, forceinline=True, error_model="numpy", no_cfunc_wrapper=True)(function)


def _name_after_callees(function: Callable[..., Any]) -> None:
    # numba builds callees into their caller, yet checks only the caller's file. The cache goes by this name.
    if sources := sorted(_imported_kernel_files(function)):
        digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources))
        function.__qualname__ += f"_{digest.hexdigest()[:8]}"


def _imported_kernel_files(function: Callable[..., Any]) -> set[Path]:
    kernels = (value.py_func for value in function.__globals__.values() if is_jitted(value))
    imported = {Path(inspect.getfile(each)): each for each in kernels if each.__module__ != function.__module__}
    return set(imported).union(*map(_imported_kernel_files, imported.values()))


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
