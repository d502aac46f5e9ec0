"""The numba decorators of the heart stage.

They leave out the wrappers that are never called, which saves much of the compilation time.
"""

from neurobeat_models.jit import compiled

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}

kernel = compiled(**_OPTIONS)

# These two are for functions that only other kernels call. Python code must not call them.
inner = compiled(**_OPTIONS, no_cpython_wrapper=True)
inner_simd = compiled(**_OPTIONS, no_cpython_wrapper=True, fastmath=True)
