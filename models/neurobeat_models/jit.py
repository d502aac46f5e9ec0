"""Just-in-time (JIT) compilation with numba: the decorators for all kernels of the project, and their disk cache."""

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

_GROUP_AND_OTHER_PERMISSIONS = 0o077


@overload
def compiled(function: Kernel, /) -> Kernel: ...
@overload
def compiled(**options: Any) -> Callable[[Kernel], Kernel]: ...
def compiled(function: Kernel | None = None, /, **options: Any) -> Kernel | Callable[[Kernel], Kernel]:
    """Compile a function with `numba.njit`, so that it is cached on disk and releases the GIL. Options go to numba."""

    def decorate(function: Kernel) -> Kernel:
        _add_callee_hash_to_name(function)
        kernel = numba.njit(**{"nogil": True, **options})(function)
        if not numba.config.DISABLE_JIT:
            _enable_caching(kernel)
        return cast(Kernel, kernel)

    return decorate if function is None else decorate(function)


def compiled_simd(function: Kernel) -> Kernel:
    """Compile a function with the fastmath flags that let its loops use SIMD instructions.

    The compiler may reorder sums, so a change to the form of an expression or a loop can change the last bits of a
    result. NaN and infinity keep their meaning.
    """
    fastmath = {"reassoc", "contract", "nsz"}
    # Inlining keeps results reproducible. A callee that is not inlined exists in several copies, which are optimised
    # separately and so round differently. The order of loading would decide which copy runs, and the process that
    # compiled the kernels would disagree with a process that loads them from the cache.
    return compiled(fastmath=fastmath, forceinline=True, error_model="numpy", no_cfunc_wrapper=True)(function)


def _add_callee_hash_to_name(function: Callable[..., Any]) -> None:
    """Invalidate a kernel's cache entry whenever a module that it imports kernels from changes.

    numba builds callees into their caller, but checks only the caller's file for changes. The qualified name is part
    of the cache key, so a hash of the other files is appended to it.
    """
    sources = sorted(_imported_kernel_files(function))
    if sources:
        digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources))
        function.__qualname__ += f"_{digest.hexdigest()[:8]}"


def _imported_kernel_files(function: Callable[..., Any]) -> set[Path]:
    """Return the source files of the kernels that the function's module imports, directly or indirectly."""
    kernels = (value.py_func for value in function.__globals__.values() if is_jitted(value))
    imported = {Path(inspect.getfile(kernel)): kernel for kernel in kernels if kernel.__module__ != function.__module__}
    return set(imported).union(*map(_imported_kernel_files, imported.values()))


def _enable_caching(kernel: Any) -> None:
    """Cache the kernel in one of numba's usual folders, or else in a private temporary folder."""
    try:
        kernel.enable_caching()
    except RuntimeError:  # Neither the installation nor the home folder is writable.
        folder = _private_temporary_folder()
        if folder is None:
            return
        default_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            kernel.enable_caching()
        except RuntimeError:
            pass  # Each process then compiles for itself.
        finally:
            numba.config.CACHE_DIR = default_folder


def _private_temporary_folder() -> Path | None:
    """Return a temporary folder that only this user can access, or None if there is none."""
    try:
        folder = Path(tempfile.gettempdir()) / f"neurobeat-kernels-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    # Cached kernels are executed, so no other user may be able to put one there.
    is_private = status.st_uid == os.getuid() and not status.st_mode & _GROUP_AND_OTHER_PERMISSIONS
    return folder if is_private else None
